"""The basic commands, through the real daemon and its sockets."""

import json
import signal
import socket

import numpy as np
import psutil
import pytest
import zmq

from dmactl import Aperture, CalibrationTable, Client, User
from dmactl.errors import InvalidError, LimitError, NoReplyError, StaleError
from tests.scenes import complex_normal, delivered
from tests.support import SMALL_APERTURE, raw_request, users_at

USERS = users_at(-30, 10, 45)


def rpc(method, **params):
    return {"jsonrpc": "2.0", "id": "a", "method": method, "params": params}


def test_a_first_start_is_safe_and_uses_the_configured_method(start_daemon):
    client = start_daemon(aperture=SMALL_APERTURE, solver={"method": "lceh"}).client
    first = client.current()
    assert (first.states == 128).all()
    assert (first.precoders, first.sinr_db) == (None, None)
    assert client.plan(users_at(5)).method == "lceh"
    assert client.plan(users_at(5), method="direct").method == "direct"


@pytest.mark.parametrize("method", ["direct", "arlch", "lcph"])
def test_the_simulator_receives_what_reconfigure_predicts(client, method):
    before = client.status()["generation"]
    solution = client.reconfigure(USERS, method=method)
    assert (solution.generation, solution.delivery) == (before + 1, "acknowledged")
    assert client.measure().measured_sinr_db == pytest.approx(20, abs=1e-5)
    weights = CalibrationTable.ideal(256).response[solution.states]
    users = [User(**keys) for keys in USERS]
    power_mw = delivered(Aperture(), users, weights, solution.precoders)[1]
    assert solution.radiated_power_mw == pytest.approx(power_mw)
    current = client.current()
    assert (current.precoders == solution.precoders).all()
    assert current.measured_sinr_db == pytest.approx(20, abs=1e-5)


def test_measure_sees_the_codes_and_not_the_plan(client):
    solution = client.reconfigure(USERS)
    client.apply(solution.states[::-1], solution.precoders)
    assert client.measure(USERS).measured_sinr_db.max() < 10
    assert client.current().sinr_db is None


def test_plan_touches_nothing_and_predicts_reconfigure(client):
    before = client.current()
    planned = client.plan(USERS)
    assert (planned.generation, client.current().generation) == (None, before.generation)
    assert (client.reconfigure(USERS).states == planned.states).all()


def test_the_bounds_can_be_planned_but_not_applied(client):
    digital = client.plan(USERS, method="digital")
    assert (digital.states, digital.weights, digital.precoders.shape) == (None, None, (256, 3))
    assert digital.radiated_power_mw == pytest.approx(digital.digital_bound_mw)
    for options in ({"method": "unrestricted"}, {"quantize": False}):
        assert client.plan(users_at(5), **options).states is None
        with pytest.raises(InvalidError, match="use plan"):
            client.reconfigure(users_at(5), **options)


def test_measured_channels_travel_as_complex_arrays(client):
    channels = 1e-3 * complex_normal(np.random.default_rng(0), 2, 16, 16)
    client.reconfigure(
        [User(channel=channels[0], sinr_db=5), {"channel": channels[1], "sinr_db": 9}]
    )
    assert client.measure().measured_sinr_db == pytest.approx([5, 9])


def test_tracking_starts_from_the_pattern_in_force(client):
    first = client.reconfigure(USERS, track=True)
    moved = client.reconfigure(users_at(-29, 11, 44), track=True, max_changes=5)
    assert 0 < (moved.states != first.states).sum() <= 5
    for before in (lambda: client.apply(first.states), client.safe):
        states = before().states
        moved = client.reconfigure(users_at(20), track=True, max_changes=3)
        assert 0 < (moved.states != states).sum() <= 3


def test_a_plain_subscriber_gets_numbered_events_with_the_precoders(shared_daemon, client):
    with zmq.Context.instance().socket(zmq.SUB) as listener:
        listener.linger, listener.rcvtimeo = 0, 60_000
        listener.subscribe(b"")
        listener.connect(client.status()["events"])
        events = [json.loads(listener.recv())]
        solution, safe = client.reconfigure(USERS), client.safe()
        while (events[-1]["kind"], events[-1].get("generation")) != ("applied", safe.generation):
            events.append(json.loads(listener.recv()))
    assert set(np.diff([event["sequence"] for event in events])) == {1}
    served, withdrawn = [event for event in events if event["kind"] == "applied"][-2:]
    assert served["states"] == solution.states.tolist()
    assert served["precoders"]["im"] == solution.precoders.imag.tolist()
    assert withdrawn["precoders"] is None


def test_json_as_matlab_writes_it(start_daemon):
    endpoint = start_daemon(aperture={"strips": 1, "elements_per_strip": 3}).endpoint
    bare_user = {"channel": {"re": [1, 0, 1], "im": [0, 1, 0]}, "sinr_db": 3, "range_m": []}
    for request in (
        rpc("reconfigure", users=bare_user),
        rpc("trim", received={"re": 2e-4, "im": 0}),
        rpc("apply", states=[1.0, 2, 3], precoders={"re": 0.1, "im": 0}),
        rpc("safe") | {"params": []},
    ):
        assert np.shape(raw_request(endpoint, request)["result"]["states"]) == (1, 3)


def test_discovery_describes_the_commands(client):
    methods = {entry["name"]: entry for entry in client.call("rpc.discover")["methods"]}
    assert {"status", "plan", "reconfigure", "current", "apply", "safe", "trim"} <= set(methods)
    assert [param["name"] for param in methods["plan"]["params"] if param["required"]] == ["users"]
    assert all(entry["description"] for entry in methods.values())


def test_trim_corrects_precoders_and_refuses_a_stale_measurement(client):
    planned = client.reconfigure(USERS)
    mixed = planned.precoders @ (np.eye(3) + 0.2 * complex_normal(np.random.default_rng(0), 3, 3))
    client.apply(planned.states, mixed)
    measurement = client.measure(USERS)
    assert measurement.measured_sinr_db.min() < 15
    trimmed = client.trim(measurement.received, generation=measurement.generation, users=USERS)
    assert (trimmed.states == planned.states).all()
    assert client.measure().measured_sinr_db == pytest.approx(20)
    with pytest.raises(StaleError):
        client.trim(measurement.received, generation=measurement.generation)
    with pytest.raises(InvalidError, match="singular"):
        client.trim(measurement.received[[0, 0, 0]])
    assert client.current().generation == trimmed.generation


def test_limits_hold_on_every_path_and_across_a_restart(start_daemon):
    generous = start_daemon(aperture=SMALL_APERTURE)
    free = generous.client.reconfigure(users_at(-20, 30))
    generous.stop()
    limit_mw = free.drive_power_mw / 10
    client = start_daemon(
        aperture=SMALL_APERTURE, amplifiers={"max_total_drive_mw": limit_mw}
    ).client
    assert client.current().precoders is None
    with pytest.raises(LimitError, match="max_total_drive_mw"):
        client.apply(free.states, free.precoders)
    served = client.reconfigure(users_at(-20, 30), best_effort=True)
    trimmed = client.trim(client.measure().received / 2)
    assert served.best_effort
    assert max(served.drive_power_mw, trimmed.drive_power_mw) <= limit_mw


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_the_daemon_and_its_worker_cleanly(start_daemon, number):
    running = start_daemon(aperture=SMALL_APERTURE)
    worker = psutil.Process(running.client.status()["solver_pid"])
    with pytest.raises(NoReplyError):
        running.client.plan(users_at(-10, 20), budget_ms=300_000, timeout_s=0.1)
    running.process.send_signal(number)
    assert running.process.wait(60) == 0
    assert not worker.is_running()
    assert "Traceback" not in running.log()


def test_a_request_that_timed_out_is_not_delivered_later(start_daemon):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        endpoint = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    with Client(endpoint) as client:
        with pytest.raises(NoReplyError):
            client.reconfigure(users_at(0), timeout_s=0.05)
        start_daemon(aperture=SMALL_APERTURE, service={"commands": endpoint})
        assert client.safe().generation == 1


def test_apply_with_users_predicts_what_they_then_measure(client):
    planned = client.plan(USERS)
    applied = client.apply(planned.states, planned.precoders / 2, users=USERS)
    assert applied.sinr_db == pytest.approx(client.measure().measured_sinr_db)
    assert applied.sinr_db == pytest.approx(14, abs=0.1)
    with pytest.raises(InvalidError, match="one stream for each"):
        client.apply(planned.states, planned.precoders, users=USERS[:2])


def test_a_range_in_millimetres_draws_a_warning(client):
    assert "W of drive" in client.plan(users_at(20, range_m=800, sinr_db=25)).warnings[0]


def test_a_loaded_table_outlives_a_start_with_the_wrong_configuration(start_daemon):
    table = CalibrationTable(CalibrationTable.ideal(256).response * 0.9)
    first = start_daemon(aperture=SMALL_APERTURE)
    first.client.load_table(table)
    first.stop()
    wrong = start_daemon(service={"history_entries": 1})
    assert "another configuration" in wrong.client.status()["warnings"][0]
    wrong.stop()
    assert start_daemon(aperture=SMALL_APERTURE).client.status()["table"]["id"] == table.identifier
