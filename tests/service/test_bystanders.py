"""Nothing holds up `safe`, and no reader, large request or stalled client holds up a change."""

import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import psutil
import pytest
import zmq

from benchmarks.faults import kills
from benchmarks.faults.access import plain_socket
from dmactl import Client
from dmactl.errors import CancelledError, InfeasibleError, InvalidError, LimitError
from dmactl.files.keys import KeyFolder
from dmactl.service.transport.encoding import encoded
from dmactl.wire import to_json
from tests.support import SMALL_APERTURE, send, users_at, wait_until

STATES, PRECODERS = np.ones((4, 6), dtype=int), np.full((4, 1), 0.01)
USERS = users_at(0, sinr_db=5)


def band(streams):
    tones = np.linspace(-1e8, 1e8, 256)
    precoders = 1e-4 * np.exp(1j * np.arange(256 * 4 * streams)).reshape(256, 4, streams)
    return {"offsets_hz": tones, "tone_precoders": precoders}


def next_applied(events):
    return next(event for event in events if event.kind == "applied").data


def test_safe_and_leases_pass_a_locked_store_and_are_recorded_afterwards(lab, lab_daemon):
    before = lab.apply(STATES, PRECODERS).generation
    path = lab_daemon.config_path.parent / "state" / "dmactl.sqlite"
    with lab.events() as events, ThreadPoolExecutor(2) as pool:
        with closing(sqlite3.connect(path, isolation_level=None)) as browser:
            browser.execute("BEGIN IMMEDIATE")
            with lab.lease("ana"):
                pass
            stuck = pool.submit(lab.apply, STATES + 1, PRECODERS)
            wait_until(lambda: lab.status()["queued"])
            safe = lab.safe(request_key="under a lock")
            assert (safe.generation, next_applied(events)["precoders"]) == (before + 1, None)
            assert "not saved in the history yet" in safe.warnings[0]
            assert isinstance(stuck.exception(), CancelledError)
            assert lab.history(1)[0]["generation"] == before
            with pytest.raises(InvalidError, match="history lacks"):
                lab.history_entry(at_unix_s=2e10)
        wait_until(lambda: lab.history(1)[0]["command"] == "safe")
    assert lab.safe(request_key="under a lock").generation == safe.generation


def test_precoders_are_withdrawn_while_a_board_stalls_and_its_write_cannot_bring_them_back(
    start_daemon, tmp_path
):
    with kills.emulated_antenna(tmp_path, timeout_s=500.0) as emulation:
        client = start_daemon(**emulation.keys).client
        client.apply(STATES, PRECODERS)
        with client.events() as events, ThreadPoolExecutor(2) as pool:
            with emulation.ports["board0"].lock:  # the emulator can take no step meanwhile
                writing = pool.submit(client.apply, STATES + 1, PRECODERS)
                wait_until(lambda: client.status()["queued"])
                safe = pool.submit(client.safe)
                heard = [next_applied(events)]
                assert (heard[0]["command"], heard[0]["states"]) == ("safe", None)
                assert client.current().precoders is None
                assert not safe.done()
            while heard[-1]["states"] != safe.result().states.tolist():
                heard.append(next_applied(events))
        assert [event["precoders"] for event in heard] == [None] * len(heard)
        assert writing.exception() or "withdrawn" in writing.result().warnings[0]
        assert [change["streams"] for change in client.history(None)].count(1) == 1


def test_a_jobs_pilots_are_withdrawn_while_a_board_stalls(start_daemon, tmp_path):
    with kills.emulated_antenna(tmp_path, timeout_s=500.0) as emulation:
        client = start_daemon(**emulation.keys).client
        job = client.call("focus", source="receiver")["job"]
        assert client.call("receiver.next", job=job, wait_s=30)["wanted"]
        with client.events() as events, ThreadPoolExecutor(1) as pool:
            with emulation.ports["board0"].lock:
                safe = pool.submit(client.safe)
                heard = next_applied(events)
                assert (heard["command"], heard["precoders"], safe.done()) == ("safe", None, False)
            assert safe.result().generation >= heard["generation"]


def test_a_read_only_keys_plans_and_measurements_leave_the_holder_alone(start_daemon, tmp_path):
    for name, role in (("ana", "control"), ("bo", "read-only")):
        KeyFolder(tmp_path / "keys").add(name, role, tmp_path / f"{name}.key")
    keys = {"access": {"keys_dir": "keys"}, "limits": {"queue": 2}}
    endpoint = start_daemon(aperture=SMALL_APERTURE, **keys).endpoint
    with (
        Client(endpoint, key=tmp_path / "ana.key") as ana,
        Client(endpoint, key=tmp_path / "bo.key") as bo,
        ThreadPoolExecutor(2) as pool,
        ana.lease("ana"),
    ):
        ana.reconfigure(USERS)
        measured_db = ana.measure().measured_sinr_db
        bo.measure(pilots=1)
        assert ana.current().measured_sinr_db == pytest.approx(measured_db)
        plans = [pool.submit(bo.plan, users_at(-20, 20), budget_ms=500e3) for _ in range(2)]
        wait_until(lambda: len(ana.status()["plans"]) == 2)
        assert ana.plan(USERS).sinr_db == pytest.approx([5])
        ana.safe()
        assert all(isinstance(plan.exception(), CancelledError) for plan in plans)


def test_plans_show_in_status_hinder_no_change_and_end_with_their_client_or_safe(lab):
    def fill_the_queue(link):
        for number in range(129):
            send(link, number, "plan", users=users_at(-20, 20, sinr_db=5), budget_ms=590e3)
        assert link.recv_json()["error"]["data"]["limit"] == "queue"
        assert len(lab.status()["plans"]) == 128

    with plain_socket(zmq.DEALER, lab.endpoint, None) as link:
        fill_the_queue(link)
        with lab.lease("ana", take_over=True):
            assert lab.reconfigure(USERS).generation == lab.history(1)[0]["generation"]
        lab.safe()
        assert {link.recv_json()["error"]["message"] for _ in range(128)} == {"cancelled by safe"}
        fill_the_queue(link)
    wait_until(lambda: not lab.status()["plans"])


def test_safe_passes_a_large_request_but_other_requests_keep_their_order(lab):
    large = json.loads(to_json(band(40))) | {"states": STATES.tolist()}
    with plain_socket(zmq.DEALER, lab.endpoint, None) as link:
        send(link, "large", "apply", **large, request_key="large")
        send(link, "small", "apply", states=STATES.tolist())
        replies = {reply["id"]: reply["result"] for reply in (link.recv_json(), link.recv_json())}
        assert replies["large"]["generation"] + 1 == replies["small"]["generation"]
        assert replies["large"]["tone_precoders"] == large["tone_precoders"]

        send(link, "nulls", "beams.locate", names=["a"], power_dbm=[None] * 10**6)
        assert link.recv_json()["error"]["message"] == "power_dbm[0]: must be a valid number"

        send(link, "large", "apply", **large)
        send(link, "safe", "safe")
        ended = {reply["id"]: reply for reply in (link.recv_json(), link.recv_json())}
    assert ended["large"]["error"]["message"] == "cancelled by safe"
    again = lab.apply(STATES, **band(40), request_key="large")
    assert again.generation == replies["large"]["generation"]


def test_refused_requests_do_not_pile_up_in_their_decoder(lab, lab_daemon):
    def decoders_mb():
        workers = psutil.Process(lab_daemon.process.pid).children()
        return sum(w.memory_info().rss for w in workers if w.cmdline()[-1] == "decoder") / 1e6

    held_mb = []
    for _ in range(8):
        with pytest.raises(InvalidError, match="unknown key"):
            lab.call("beams.apply", name="a", extra="x" * 30_000_000)
        held_mb.append(decoders_mb())
    assert min(held_mb[-3:]) < held_mb[0] + 60


def test_small_requests_for_large_things_are_refused_by_name(lab):
    lab.save_beam("wide", states=STATES, **band(8))
    tones = np.linspace(-1e8, 1e8, 256)
    for limit, refused in {
        "beams_mb": lambda: lab.call("beams.export", names=["wide"] * 5000),
        "tones": lambda: lab.plan(USERS * 100, offsets_hz=tones),
        "users": lambda: lab.apply(STATES, np.zeros((4, 5000))),
    }.items():
        with pytest.raises(LimitError) as refusal:
            refused()
        assert refusal.value.data == {"limit": limit}
    lab.delete_beams("wide")


@pytest.mark.parametrize("kind", [zmq.SUB, zmq.DEALER])
def test_a_client_that_stops_reading_is_dropped_before_it_costs_much(lab, lab_daemon, kind):
    generation = lab.apply(STATES, **band(40)).generation  # 2 MB as JSON
    daemon, dropped = psutil.Process(lab_daemon.process.pid), lab_daemon.log().count("dropped a")
    before_mb, sent = daemon.memory_info().rss / 1e6, 0
    with zmq.Context.instance().socket(kind) as stalled:
        stalled.linger, stalled.rcvhwm, stalled.rcvbuf = 0, 1, 4096
        stalled.connect(lab_daemon.events_endpoint if kind == zmq.SUB else lab.endpoint)
        if kind == zmq.SUB:
            stalled.subscribe(b"")
        while lab_daemon.log().count("dropped a") == dropped:
            sent += 1
            assert sent < 100
            if kind == zmq.DEALER:
                send(stalled, sent, "history.apply", generation=generation)
            request = {"jsonrpc": "2.0", "id": 1, "method": "history.apply"}
            lab._exchange(to_json(request | {"params": {"generation": generation}}), 60)
    assert sent > 20
    assert daemon.memory_info().rss / 1e6 < before_mb + 200


def test_reads_wait_for_a_slow_client_and_all_arrive(lab):
    generation = lab.apply(STATES, **band(40)).generation
    with zmq.Context.instance().socket(zmq.DEALER) as slow:
        slow.linger, slow.rcvhwm, slow.rcvtimeo = 0, 1, 60_000
        slow.connect(lab.endpoint)
        for number in range(60):
            send(slow, number, "current")
        for _ in range(60):  # by when all of those could have been made
            lab.call("precoders", offsets_hz=np.zeros(100))
        assert all(b'"generation":%d,' % generation in slow.recv()[:99] for _ in range(60))


def test_reads_that_are_held_back_take_nobody_elses_room(lab):
    lab.apply(STATES, **band(40))
    with zmq.Context.instance().socket(zmq.DEALER) as stalled:
        stalled.linger, stalled.rcvhwm = 0, 1
        stalled.connect(lab.endpoint)
        for number in range(2 * lab.status()["limits"]["queue"]):
            send(stalled, number, "precoders", offsets_hz=[0.0] * 256)
            lab.status()
        assert lab.plan(USERS).sinr_db == pytest.approx([5])


def test_a_large_reply_is_the_same_json_in_pieces():
    random = np.random.default_rng(0)
    wide, tall = random.normal(size=(2, 9000)), random.normal(size=(900, 3, 4)).view(complex)
    value = {"wide": wide, "tall": [tall, None], "text": 'é"\n😀' * 40_000, "list": [*range(9000)]}
    assert encoded(value) == to_json(value)
    assert encoded({"none": (n for n in ()), "some": (n for n in (1, 2))}) == (
        b'{"none":[],"some":[1,2]}'
    )


def test_a_doomed_problem_for_cvxpy_is_refused_without_running_it(monkeypatch):
    from dmactl import Aperture, Solver
    from dmactl.beamforming.programs import reference

    monkeypatch.setattr(reference, "_solve", None)
    solver = Solver(Aperture(strips=4, elements_per_strip=6))
    with pytest.raises(InfeasibleError):
        solver.solve(users_at(-50, -30, -10, 10, 30, 50), method="lcph", engine="cvxpy")
