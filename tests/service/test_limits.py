"""Each limit refuses by name, real use fits inside them, and a failed solver costs one request."""

import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq

from benchmarks.faults import latency
from benchmarks.faults.access import plain_socket
from dmactl.errors import CancelledError, LimitError, SolverError
from tests.support import (
    SMALL_APERTURE,
    RunningDaemon,
    raw_request,
    users_at,
    wait_until,
    write_config,
)

LIMITS = {"message_mb": 0.1, "values": 5000, "structures": 500, "users": 3, "queue": 2, "batch": 4}
ENDLESS = {"users": users_at(-20, 20), "budget_ms": 500e3}


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    daemon = RunningDaemon(
        tmp_path_factory.mktemp("limited"), {"aperture": SMALL_APERTURE, "limits": LIMITS}
    )
    yield daemon
    daemon.stop()


def request(method="plan", **params):
    return {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}


def assert_names(limit, reply):
    assert reply["error"]["data"] == {"kind": "limit", "limit": limit}
    assert f"limits.{limit}" in reply["error"]["message"]


@pytest.mark.parametrize(
    ("limit", "body"),
    [
        ("message_mb", request(users="x" * 100_000)),
        ("values", request(users=[0] * 5000)),
        ("structures", request(users=[[]] * 500)),
        ("nesting", b"[" * 33 + b"]" * 33),
        ("batch", [request("status")] * 5),
        ("users", request(users=users_at(0, 10, 20, 30))),
        ("solve_s", request(users=users_at(0), budget_ms=700e3)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_request_past_a_limit_is_refused_by_name(limited, limit, body):
    assert_names(limit, raw_request(limited.endpoint, body))


def test_too_many_frames_are_refused(limited):
    with plain_socket(zmq.REQ, limited.endpoint, None) as link:
        link.send_multipart([b"{}"] * 9)
        assert_names("frames", json.loads(link.recv()))


def test_the_client_refuses_what_the_daemon_would_drop_without_a_word(limited):
    with pytest.raises(LimitError, match="message_mb"):
        limited.client.call("plan", users="x" * 3_000_000)


def test_a_full_queue_refuses_more_but_not_status_or_safe(limited):
    client = limited.client
    with ThreadPoolExecutor(2) as pool:
        waiting = [pool.submit(client.reconfigure, **ENDLESS) for _ in range(2)]
        wait_until(lambda: client.status()["queued"] == 2)
        assert_names("queue", raw_request(limited.endpoint, request(users=users_at(0))))
        client.safe()
    assert all(isinstance(call.exception(), CancelledError) for call in waiting)


def test_a_solver_that_crashes_fails_one_request(limited):
    client = limited.client
    before = client.reconfigure(users_at(0)).generation
    solver = client.status()["solver_pid"]
    with ThreadPoolExecutor(1) as pool:
        solving = pool.submit(client.reconfigure, **ENDLESS)
        wait_until(lambda: client.status()["queued"])
        os.kill(solver, signal.SIGKILL)
    assert isinstance(solving.exception(), SolverError)
    assert client.reconfigure(users_at(0)).generation == before + 1


@pytest.mark.slow
def test_the_largest_antenna_fits_and_a_solver_out_of_time_or_memory_fails_one_request(
    start_daemon, tmp_path
):
    def reload_with(**limits):
        with client.events() as events:
            write_config(tmp_path, {"aperture": aperture, "limits": limits})
            daemon.process.send_signal(signal.SIGHUP)
            assert next(e for e in events if e.kind == "reloaded").data["error"] is None

    aperture = {"strips": 128, "elements_per_strip": 128}
    daemon = start_daemon(aperture=aperture)
    client, random = daemon.client, np.random.default_rng(0)
    client.timeout_s = 600
    channels = 1e-4 * (random.normal(size=(32, 128, 128)) + 1j * random.normal(size=(32, 128, 128)))
    users = [{"channel": channel, "sinr_db": 10.0} for channel in channels]
    served = client.reconfigure(users, budget_ms=1)
    assert served.sinr_db == pytest.approx([10] * 32)

    reload_with(solver_memory_mb=512, users=2000)
    many = users_at(*np.linspace(-60, 60, 128), sinr_db=0.0)
    with pytest.raises(LimitError, match="solver_memory_mb"):
        client.plan(many * 15, method="digital")
    assert client.plan(users_at(0), method="digital").radiated_power_mw > 0

    reload_with(solve_s=0.2)
    with pytest.raises(LimitError, match=r"limits\.solve_s"):
        client.reconfigure(many, method="arlch")
    assert client.status()["generation"] == served.generation


@pytest.mark.slow
def test_status_is_answered_during_a_solve_a_calibration_and_a_stall(tmp_path):
    figures, faults = latency.run(tmp_path, count=10, seed=0)
    assert faults == []
    assert {"a long solve", "a calibration", "a stalled board"} < figures.keys()


def test_long_text_among_numbers_is_refused_without_padding_them_to_its_length(client):
    reply = raw_request(client.endpoint, request("apply", states=["x" * 10**7] + [0] * 10**6))
    assert reply["error"]["message"] == "states: must hold numbers only"
