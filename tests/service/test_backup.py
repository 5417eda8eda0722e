"""Backups, the store's version, and a state folder that is taken away."""

import json
import shutil
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import pytest
from typer.testing import CliRunner

from dmactl.cli import build_app
from dmactl.errors import DmactlError, InvalidError, LeasedError, StorageError
from dmactl.service.storage.backup import restore
from tests.support import FIXTURES, users_at

# `backup_v1.zip` and `generation_with_lease` are from a daemon with these sections.
SECTIONS = {
    "aperture": {"strips": 4, "elements_per_strip": 3, "feeds": 2},
    "calibration": {"ideal_states": 8},
    "backend": {"receivers": [{"name": "desk", "position_m": [0.1, 0, 0.5]}]},
}
DESK = [{"learnt": "desk", "sinr_db": 10}]


def dmactl(*words):
    result = CliRunner().invoke(build_app(), [*map(str, words), "--json"], catch_exceptions=False)
    return json.loads(result.output)


def run_sql(folder, statement):
    with closing(sqlite3.connect(folder / "dmactl.sqlite")) as database, database:
        return database.execute(statement).fetchall()


def everything(client):
    learnt = [(user["name"], user["error_db"]) for user in client.learnt_users().values()]
    return learnt, client.call("beams.export"), client.call("calibration.readings")


def test_a_backup_of_a_running_daemon_comes_back_whole_after_a_crash(start_daemon, tmp_path):
    restore(FIXTURES / "backup_v1.zip", tmp_path / "state")
    assert run_sql(tmp_path / "state", "PRAGMA user_version") == [(2,)]
    daemon = start_daemon(**SECTIONS)
    client, config = daemon.client, ("--config", daemon.config_path)
    # Nothing here shows that the backup's pattern was the last, so it waits in the history.
    assert client.current().precoders is None and "safe pattern" in client.status()["warnings"][0]
    assert client.apply_again(client.history(2)[1]["generation"]).tone_precoders.shape == (2, 2, 1)
    assert client.apply_beam("band").sinr_db == pytest.approx([10])
    client.reconfigure(DESK)
    client.save_beam("precious")
    client.measure_calibration(readings_per_element=4)
    kept, history = everything(client), client.history(None)
    contents = dmactl("backup", tmp_path / "copy.zip", *config)
    assert [contents[key] for key in ("beams", "learnt_users", "readings")] == [2, 1, 2]
    with pytest.raises(StorageError, match="another dmactl is using"):
        dmactl("restore", tmp_path / "copy.zip", *config)

    client.delete_beams("precious")
    client.delete_learnt_users("desk")
    last = client.reconfigure(users_at(0)).generation
    daemon.process.kill()
    daemon.stop()
    aside = dmactl("restore", tmp_path / "copy.zip", *config)["kept"]
    assert run_sql(tmp_path / aside, "SELECT max(generation) FROM changes") == [(last,)]

    client = start_daemon(**SECTIONS).client
    assert everything(client) == kept
    start, *older = client.history(None)
    assert older == history
    assert (start["generation"], start["missing_before"], start["streams"]) == (last + 1, 1, 0)
    with pytest.raises(InvalidError, match=f"lacks generations {last} to {last}"):
        client.history_entry(at_unix_s=start["time"] - 0.001)


@pytest.mark.parametrize(
    ("part", "content", "words"),
    [
        ("backup.json", '{"format": "dmactl-backup", "version": 2}', "upgrade dmactl"),
        ("backup.json", "[]", "not from dmactl backup"),
        ("dmactl.sqlite", "no database, though long enough to look for one", "damaged"),
        ("dmactl.sqlite", None, "damaged"),
    ],
)
def test_a_bad_backup_replaces_nothing(tmp_path, part, content, words):
    shutil.copytree(FIXTURES / "state_folder_v1" / "state", state := tmp_path / "state")
    before = {path: path.is_file() and path.read_bytes() for path in state.rglob("*")}
    with (
        zipfile.ZipFile(FIXTURES / "backup_v1.zip") as good,
        zipfile.ZipFile(tmp_path / "bad.zip", "w") as bad,
    ):
        parts = {name: good.read(name) for name in good.namelist()} | {part: content}
        for name in filter(parts.get, parts):
            bad.writestr(name, parts[name])
    with pytest.raises(DmactlError, match=words):
        restore(tmp_path / "bad.zip", state)
    assert {path: path.is_file() and path.read_bytes() for path in state.rglob("*")} == before


def test_a_first_store_moves_to_version_2_only_when_it_must_and_a_deleted_one_is_noticed(
    start_daemon, tmp_path
):
    shutil.copytree(FIXTURES / "state_folder_v1" / "state", state := tmp_path / "state")
    lease = json.loads((FIXTURES / "generation_with_lease").read_text().splitlines()[1])
    with (state / "generation").open("a") as marker:  # as it would be found after a reboot
        marker.write(json.dumps(lease | {"boot": "another", "expires_unix_s": 1e11}))
    client = start_daemon(
        aperture={"strips": 3, "elements_per_strip": 4},
        backend={"profile": "realistic", "levels": 8},
    ).client
    assert 0 < client.status()["lease"]["expires_in_s"] <= lease["ttl_s"]
    with pytest.raises(LeasedError, match="ana"):
        client.apply_beam("pair")
    client.call("lease.release", lease=lease["token"])

    client.reconfigure(users_at(0))
    client.save_beam("plain")
    assert run_sql(state, "PRAGMA user_version") == [(1,)]
    history, beams = client.history(None), client.call("beams.export")
    client.reconfigure(users_at(0), offsets_hz=[-1e6, 1e6])
    assert run_sql(state, "PRAGMA user_version") == [(2,)]
    assert (client.history(None)[1:], client.call("beams.export")) == (history, beams)

    # If its reply cannot be kept, neither is the beam, so a retry finds the name free.
    run_sql(state, "CREATE TRIGGER no BEFORE INSERT ON replies BEGIN SELECT raise(ABORT, ''); END")
    with pytest.raises(StorageError):
        client.save_beam("keyed", request_key="k")
    run_sql(state, "DROP TRIGGER no")
    for _ in range(2):
        client.save_beam("keyed", request_key="k")

    shutil.rmtree(state)
    assert "deleted or replaced" in client.status()["warnings"][0]
    for refused in (lambda: client.save_beam("late"), lambda: client.apply(np.ones((3, 4), int))):
        with pytest.raises(StorageError, match="deleted or replaced"):
            refused()
    assert "not saved" in client.safe().warnings[0]
    assert "deleted" in client.call("lease.acquire", holder="bo")["warnings"][0]
