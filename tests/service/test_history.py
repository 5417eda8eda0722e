"""The history, through the client and the command line, and its retention."""

import csv
import json
from contextlib import closing
from datetime import datetime

import numpy as np
import pytest

from dmactl import Client, Solution
from dmactl.config.service import ServiceSettings
from dmactl.errors import InvalidError, StorageError
from dmactl.service.storage.history import Change, History
from dmactl.service.storage.store import Store
from tests.support import run_cli, users_at


def test_a_change_is_recorded_with_its_request_but_not_its_lease(client):
    channel = np.exp(1j * np.arange(256).reshape(16, 16)) * 1e-3
    with Client(client.endpoint, name="ana") as ana, ana.lease("ana"):
        served = ana.reconfigure([{"channel": channel, "sinr_db": 10.0}], seed=3)
    entry = client.history_entry(served.generation)
    assert (entry["command"], entry["client"]) == ("reconfigure", "ana (127.0.0.1)")
    assert entry["table"] == client.status()["table"]["id"]
    assert entry["request"].keys() == {"users", "seed", "client"}
    assert entry["request"]["users"][0]["channel"]["im"] == channel.imag.tolist()
    assert (entry["solution"].precoders == served.precoders).all()
    (summary,) = client.history(1)
    assert (summary["generation"], summary["streams"]) == (served.generation, 1)
    assert summary["radiated_power_mw"] == served.radiated_power_mw


def test_a_time_leads_to_the_pattern_then_in_force_and_it_can_be_applied_again(client):
    served = client.reconfigure(users_at(-25, 25))
    client.safe()
    after, during = (change["time"] for change in client.history(2))
    assert client.history_entry(at_unix_s=(after + during) / 2)["generation"] == served.generation
    again = client.apply_again(served.generation)
    assert again.generation == served.generation + 2
    assert (again.states == served.states).all()
    assert client.measure().measured_sinr_db == pytest.approx([20, 20])
    with pytest.raises(InvalidError, match="not in the history"):
        client.apply_again(again.generation + 1)
    with pytest.raises(InvalidError, match="does not go back"):
        client.history_entry(at_unix_s=1.0)


def test_listing_pages_back_without_gap_or_overlap(client, monkeypatch):
    monkeypatch.setattr("dmactl.client.history._PAGE", 2)
    newest = [client.safe().generation for _ in range(5)][::-1]
    assert [change["generation"] for change in client.history(5)] == newest


def test_the_command_line_lists_shows_exports_and_applies(client, tmp_path):
    def history(*arguments):
        result = run_cli("history", "--connect", client.endpoint, *arguments, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def rows(name):
        return list(csv.DictReader((tmp_path / name).read_text().splitlines()))

    served = client.reconfigure(users_at(10), client="=cmd()\x1b[2J")
    assert "=cmd()\\x1b[2J" in history("--limit", 1)
    history("export", "changes.csv", "--limit", 1)
    (row,) = rows("changes.csv")
    assert float(row["radiated_power_mw"]) == served.radiated_power_mw
    assert not row["client"].startswith("=")
    history("export", "states.csv", "--states", "--limit", 1)
    assert [int(row["state"]) for row in rows("states.csv")] == served.states.ravel().tolist()
    history("export", "all.jsonl", "--limit", 1)
    now = datetime.now().isoformat()
    entry = json.loads(history("show", "--at", now, "--json"))
    assert entry == json.loads((tmp_path / "all.jsonl").read_text())
    client.safe()
    history("apply", served.generation)
    assert (client.current().precoders == served.precoders).all()


def change(generation, size=0):
    return Change(generation, 0.0, "apply", "", "", "", {"x": "x" * size}, [], Solution())


def kept(history):
    return [summary["generation"] for summary in history.summaries(1000, None)]


def test_retention_is_bounded_by_count_and_by_the_historys_own_size(tmp_path):
    with closing(Store(tmp_path, fsync=False)) as store:
        store.set_setting("not history", b"x" * 2_000_000)
        history = History(store, ServiceSettings(history_entries=5, history_mb=1))
        for generation in range(8):
            history.record(change(generation))
        assert kept(history) == [7, 6, 5, 4, 3]
        for generation in range(8, 12):
            history.record(change(generation, 400_000))
        assert kept(history) == [11, 10]
        with pytest.raises(StorageError), store.transaction():
            history.record(change(12, 900_000))
            raise OSError("the disk is full")
        history.record(change(12))
        assert kept(history) == [12, 11, 10]
        history.record(change(13, 3_000_000))
        assert kept(history) == [13]  # the newest is the state, whatever its size
