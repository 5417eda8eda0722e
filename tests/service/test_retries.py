"""Request keys, `if_generation`, deadlines, and subscribers that miss events."""

import asyncio
import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import zmq

from benchmarks.faults import load
from benchmarks.faults.access import plain_socket
from dmactl.errors import InvalidError, StaleError, StorageError
from dmactl.service.control import replies
from dmactl.service.control.calls import Call, ChangeParams
from dmactl.service.control.recording import Recorder
from dmactl.service.storage.store import Store
from tests.support import send, users_at

STATES = np.ones((16, 16), dtype=int)


def test_a_keyed_command_runs_once_however_many_send_it(client):
    before = client.status()["generation"]
    with ThreadPoolExecutor(6) as pool:
        calls = [pool.submit(client.reconfigure, users_at(5), request_key="k1") for _ in range(12)]
    assert {call.result().generation for call in calls} == {before + 1}
    client.safe()
    assert client.reconfigure(users_at(5), request_key="k1").generation == before + 1
    assert client.current().precoders is None
    with pytest.raises(InvalidError, match="different command"):
        client.reconfigure(users_at(6), request_key="k1")


def test_a_refused_command_does_not_use_up_its_key(client):
    before = client.status()["generation"]
    with pytest.raises(StaleError):
        client.apply(STATES, request_key="k2", deadline_unix_s=1.0)
    assert client.apply(STATES, request_key="k2").generation == before + 1


def test_a_retry_that_waits_on_the_first_try_is_cancelled_with_it(client):
    before = client.status()["generation"]
    with plain_socket(zmq.DEALER, client.endpoint, None) as link:  # so they arrive in this order
        send(link, "solve", "reconfigure", users=users_at(-20, 20), budget_ms=500e3)
        for identifier in ("first", "retry"):
            send(link, identifier, "apply", states=STATES.tolist(), request_key="k3")
        send(link, "safe", "safe")
        answers = {reply["id"]: reply for reply in (json.loads(link.recv()) for _ in range(4))}
    assert answers["retry"]["error"]["message"] == "cancelled by safe"
    assert client.status()["generation"] == before + 1


def test_of_clients_that_read_one_generation_just_one_gets_to_change_it(client):
    seen = client.status()["generation"]
    with ThreadPoolExecutor(6) as pool:
        calls = [pool.submit(client.apply, STATES, if_generation=seen) for _ in range(6)]
    assert sorted(type(call.exception()).__name__ for call in calls) == [
        "NoneType",
        *["StaleError"] * 5,
    ]
    assert client.status()["generation"] == seen + 1


def test_a_deadline_that_passes_during_the_solve_moves_nothing(client):
    before = client.status()["generation"]
    with pytest.raises(StaleError, match="deadline passed"):
        client.reconfigure(users_at(-20, 20), budget_ms=400, deadline_unix_s=time.time() + 0.1)
    assert client.status()["generation"] == before


def test_a_subscriber_that_misses_an_event_catches_up(client):
    with client.events() as events:
        assert events.next().kind == "snapshot"
        missed = client.apply(STATES)
        while json.loads(events._socket.recv())["kind"] != "applied":  # as a full queue would
            pass
        caught_up = events.next()
        assert (caught_up.kind, caught_up.solution.generation) == ("snapshot", missed.generation)
        latest = client.safe()
        assert next(e for e in events if e.solution).data["generation"] == latest.generation


def test_large_replies_are_dropped_before_their_keys_are(tmp_path, monkeypatch):
    monkeypatch.setattr(replies, "_RESULT_BYTES", 2500)
    runs = []

    async def run():
        runs.append("x" * 1000)
        return runs[-1]

    def once(store, key):
        call = Call("apply", "", guards=ChangeParams(request_key=key))
        return asyncio.run(replies.Replies(store, Recorder(store)).once(call, run))

    with closing(Store(tmp_path, fsync=False)) as store:
        assert {once(store, key) for key in "abcdee"} == {"x" * 1000}
        with pytest.raises(StorageError, match="was carried out"):
            once(store, "a")
    assert len(runs) == 5


def test_eight_clients_at_once_leave_no_gap_in_the_events(tmp_path):
    figures, faults = load.run(tmp_path, count=200, seed=1)
    assert faults == []
    assert figures["events heard"] == 200
