"""What was acknowledged is there after a crash, and a store that cannot be trusted says so."""

import re
import resource
import shutil
import sqlite3
import subprocess
import sys
from base64 import b64encode
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest

from benchmarks.faults import kills
from dmactl import CalibrationTable, Client
from dmactl.config import Config
from dmactl.errors import InvalidError, LeasedError, StorageError
from dmactl.model.schema import parse
from dmactl.service.storage.store import FILE_NAME, Store
from dmactl.service.transport.sockets import Sockets
from dmactl.testbed.antenna import fingerprint
from tests.support import FIXTURES, FREE_PORTS, SMALL_APERTURE, run_cli, users_at, write_config
from tests.testbed.benches import native, sections

STATES = np.arange(24).reshape(4, 6) % 16


@pytest.mark.slow
def test_kills_under_load_lose_nothing(tmp_path):
    figures, faults = kills.run(tmp_path, count=2, seed=1)
    assert faults == []
    assert figures["kills"] == 2


def test_a_restart_keeps_the_table_the_lease_and_the_keys_but_not_on_another_antenna(start_daemon):
    first = start_daemon(aperture=SMALL_APERTURE)
    table = CalibrationTable.ideal(16)
    first.client.call("calibration.load", table=b64encode(table.to_bytes()).decode())
    token = first.client.call("lease.acquire", holder="ana", ttl_s=3600)["lease"]
    served = first.client.reconfigure(users_at(-20, 20), lease=token, request_key="once")
    first.process.kill()
    first.stop()

    second = start_daemon(aperture=SMALL_APERTURE)
    client = second.client
    assert client.status()["table"]["id"] == table.identifier
    assert (client.current().precoders == served.precoders).all()
    assert client.measure().measured_sinr_db.shape == (2,)
    with pytest.raises(LeasedError, match="ana"):
        client.apply(STATES)
    again = client.reconfigure(users_at(-20, 20), lease=token, request_key="once")
    assert again.generation == served.generation == client.status()["generation"]
    second.stop()

    third = start_daemon(aperture=SMALL_APERTURE | {"element_spacing_m": 0.004})
    assert third.client.current().generation == served.generation + 1
    assert third.client.current().precoders is None
    assert "old pattern is not restored" in third.log()
    with pytest.raises(InvalidError, match="another aperture"):
        third.client.apply_again(served.generation, lease=token)


def test_going_safe_at_stop_and_at_start_reaches_the_board(start_daemon, tmp_path):
    with kills.emulated_antenna(tmp_path, timeout_s=20.0) as emulation:
        board, keys = emulation.boards["board0"], emulation.keys
        keys["service"] |= {"on_start": "safe", "on_stop": "safe"}
        first = start_daemon(**keys)
        safe = board.outputs.tolist()
        first.client.apply(STATES)
        first.process.kill()
        first.stop()
        assert board.outputs.tolist() == STATES.ravel().tolist() != safe
        second = start_daemon(**keys)
        assert board.outputs.tolist() == safe
        assert second.client.apply(STATES).generation == 3
        assert second.stop() == 0
        assert board.outputs.tolist() == safe


def test_on_a_full_disk_changes_are_undone_but_safe_holds_even_after_a_restart(
    start_daemon, tmp_path
):
    with kills.emulated_antenna(tmp_path, timeout_s=20.0) as emulation:
        board, daemon = emulation.boards["board0"], start_daemon(**emulation.keys)
        safe = board.outputs.tolist()
        applied = daemon.client.apply(STATES, np.ones((4, 1)))
        size = (tmp_path / "state" / f"{FILE_NAME}-wal").stat().st_size
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, size))
        with pytest.raises(StorageError, match="free space"):
            daemon.client.apply(STATES + 1)
        assert board.outputs.tolist() == STATES.ravel().tolist()
        assert daemon.client.current().generation == applied.generation
        unsaved = daemon.client.safe()
        assert "not saved" in unsaved.warnings[0]
        daemon.process.kill()
        daemon.stop()

        client = start_daemon(**emulation.keys).client
        assert board.outputs.tolist() == safe
        assert client.current().generation > unsaved.generation
        assert any("lacks generations 2 to 2" in text for text in client.status()["warnings"])


_ON_A_FULL_DISK = """
mkdir state && mount -t tmpfs -o size=1m none state && cp saved/* state || exit
cat /dev/zero > state/filler
exec "$0" -m dmactl serve
"""


def test_it_starts_safe_on_a_full_disk_and_the_history_shows_the_gap(tmp_path):
    private = ["unshare", "-Urm"]  # the mount is seen by this daemon alone
    if subprocess.run(["env", *private, "true"], capture_output=True).returncode:
        pytest.skip("needs unshare and user namespaces")
    (saved := tmp_path / "saved").mkdir()
    shutil.copy(FIXTURES / "state_v1.sqlite", saved / FILE_NAME)  # generation 3 transmits
    (saved / "generation").write_text(f"{4:20}\n")  # as a `safe` on a full disk leaves it
    write_config(tmp_path, {"aperture": SMALL_APERTURE})
    command = [*private, "sh", "-c", _ON_A_FULL_DISK, sys.executable]
    with ExitStack() as stack:
        daemon = subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True)
        stack.enter_context(daemon)
        stack.callback(daemon.kill)
        client = stack.enter_context(Client(re.search("on (.*?),", daemon.stdout.readline())[1]))
        assert (client.current().generation, client.current().precoders) == (5, None)
        assert "lacks generations 4 to 4" in client.status()["warnings"][0]
        with client.lease("ana"), pytest.raises(StorageError, match="free space"):
            client.apply(STATES)
        with pytest.raises(InvalidError, match="history lacks"):
            client.history_entry(at_unix_s=2e10)
        Path(f"/proc/{daemon.pid}/cwd/state/filler").unlink()
        client.apply(STATES)
        listed = [(each["generation"], each["missing_before"]) for each in client.history(3)]
        assert listed == [(6, 0), (5, 1), (3, 0)]


def test_a_state_file_of_format_1_opens(start_daemon, tmp_path):
    (tmp_path / "state").mkdir()
    shutil.copy(FIXTURES / "state_v1.sqlite", tmp_path / "state" / FILE_NAME)
    client = start_daemon(aperture=SMALL_APERTURE).client
    current = client.current()
    assert (current.generation, client.status()["table"]["states"]) == (3, 16)
    assert current.states.tolist() == STATES.tolist()
    assert current.precoders.tolist() == [[0.5j]] * 4
    commands = [change["command"] for change in client.history()]
    assert commands == ["apply", "reconfigure", "calibration.load", "start"]
    assert client.history_entry(2)["request"]["users"] == users_at(-20, 20)
    assert client.apply(STATES, [[0.5j]] * 4, request_key="first").generation == 3
    assert client.call("beams.apply", name="first")["states"] == STATES.tolist()
    assert client.apply_again(2).sinr_db == pytest.approx([20, 20])


def run_sql(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(statement)


def overwrite_page(path):
    content = path.read_bytes()
    path.write_bytes(content[:4096] + b"\xff" * 4096 + content[8192:])


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (lambda path: path.write_bytes(b""), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:6000]), "is damaged"),
        (
            lambda path: path.write_text("not a database, but long enough to look for one"),
            "damaged",
        ),
        (overwrite_page, "is damaged"),
        (lambda path: run_sql(path, "DROP TABLE settings"), "is damaged"),
        (lambda path: run_sql(path, "PRAGMA user_version = 3"), "version 3.*upgrade dmactl"),
    ],
)
def test_a_damaged_or_newer_store_is_refused_and_left_as_it_is(tmp_path, harm, words):
    path = tmp_path / FILE_NAME
    shutil.copy(FIXTURES / "state_v1.sqlite", path)
    harm(path)
    before = path.read_bytes()
    with pytest.raises(StorageError, match=words), closing(Store(tmp_path, fsync=False)) as store:
        store.setting("lease")
    assert path.read_bytes() == before


def test_a_second_daemon_on_the_same_state_is_refused(shared_daemon, tmp_path):
    state_dir = str(shared_daemon.config_path.parent / "state")
    result = run_cli("serve", "-c", write_config(tmp_path, {"service": {"state_dir": state_dir}}))
    assert result.returncode == 1
    assert result.stderr.startswith("error: another dmactl is using")


@pytest.mark.parametrize("key", FREE_PORTS)
@pytest.mark.parametrize("endpoint", ["tcp://127.0.0.1:*", "ipc://socket"])
def test_a_second_daemon_on_the_same_endpoint_is_refused(tmp_path, monkeypatch, key, endpoint):
    monkeypatch.chdir(tmp_path)
    with closing(Sockets(parse(Config, {"service": FREE_PORTS | {key: endpoint}}))) as first:
        taken = {key: getattr(first, f"{key}_endpoint")}
        with pytest.raises(InvalidError, match=f"service.{key}: .* in use"):
            Sockets(parse(Config, {"service": FREE_PORTS | taken}))


def test_the_fingerprint_follows_what_decides_an_elements_bias(tmp_path):
    def of(board=(), **backend):
        return fingerprint(parse(Config, sections(native("a", 24) | dict(board), **backend)))

    wiring, copy = tmp_path / "wiring.txt", tmp_path / "moved.csv"
    wiring.write_text("strip,element,output\n0,0,0\n")
    shutil.copy(wiring, copy)
    wired = of(wiring=str(wiring))
    assert of(wiring=str(copy)) == wired
    wiring.write_text("strip,element,output\n0,0,1\n")
    changed = [of({"gain": 2.0}), of({"bits": 10}), of({"address": "/dev/b"}), of(shape=(6, 4))]
    assert len({of(), wired, of(wiring=str(wiring)), *changed}) == 7
    assert of({"timeout_s": 3, "baud_rate": 9600}, wire_log_dir="log.csv", settle_s=1) == of()
    assert (
        of() == "406f2c98eebcb05f"
    )  # it is stored, so a release that changes it loses saved patterns
