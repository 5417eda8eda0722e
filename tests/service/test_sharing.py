"""Leases, jobs, and `safe` against everything that could get in its way."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq

from benchmarks.faults.access import plain_socket
from dmactl import Client
from dmactl.errors import BusyError, CancelledError, LeasedError
from dmactl.service.control.calls import Call
from tests.support import SMALL_APERTURE, raw_request, run_cli, users_at, wait_until

STATES = np.ones((16, 16), dtype=int)
LONG_PLAN = {"readings_per_element": 5000}
ENDLESS = {"users": users_at(-20, 20), "budget_ms": 500e3}


@pytest.fixture
def other(client):
    with Client(client.endpoint) as connected:
        yield connected


def test_a_lease_keeps_others_from_changing_but_not_from_reading_or_safe(client, other):
    with client.lease("ana"):
        applied = client.apply(STATES)
        for refused in (
            lambda: other.apply(STATES),
            lambda: other.apply_again(applied.generation),
            lambda: other.call("lease.acquire", holder="bo"),
            lambda: other.call("lease.release", lease="a guess"),
        ):
            with pytest.raises(LeasedError, match="'ana'"):
                refused()
        assert other.status()["lease"].keys() == {"holder", "expires_in_s"}
        assert other.plan(users_at(0)).states is not None
        assert other.safe().generation == applied.generation + 1
    assert other.apply(STATES).generation == applied.generation + 2


def test_a_lease_expires_and_its_token_is_then_refused(client):
    with client.events() as events:
        token = client.call("lease.acquire", holder="ana", ttl_s=0.05)["lease"]
        next(event for event in events if event.kind == "lease" and not event.data["lease"])
    with pytest.raises(LeasedError, match="has ended"):
        client.apply(STATES, lease=token)
    with pytest.raises(LeasedError, match="has ended"):
        client.call("lease.renew", lease=token)


def test_the_client_renews_its_lease_until_another_takes_over(client, other):
    left_s = []

    def has_been_renewed():
        left_s.append(other.status()["lease"]["expires_in_s"])
        return len(left_s) > 1 and left_s[-1] > left_s[-2]

    with client.lease("ana", ttl_s=6):
        wait_until(has_been_renewed)
        with other.lease("bo", take_over=True), pytest.raises(LeasedError, match="'bo'"):
            client.apply(STATES)


def test_the_command_line_takes_uses_and_releases_a_lease(client, monkeypatch):
    monkeypatch.setenv("DMACTL_CONNECT", client.endpoint)
    monkeypatch.setenv("DMACTL_LEASE", run_cli("lease", "acquire", "ana").stdout.strip())
    try:
        assert run_cli("lease", "show").stdout.startswith("Leased to ana")
        assert run_cli("reconfigure", "--user", "1,0,sinr_db=10").returncode == 0
        assert run_cli("lease", "renew", "--ttl-s", 7200).returncode == 0
        assert client.status()["lease"]["expires_in_s"] > 3600
    finally:
        run_cli("lease", "release")
    assert client.status()["lease"] is None


def test_safe_overtakes_a_solve_the_queue_and_the_rest_of_a_batch(client):
    apply = {"method": "apply", "params": {"states": STATES.tolist()}}
    batch = [{"jsonrpc": "2.0", "id": n} | apply for n in range(2)]
    before = client.status()["generation"]
    with ThreadPoolExecutor(4) as pool:  # threads share the client, and `safe` waits for none
        calls = [pool.submit(client.reconfigure, **ENDLESS)]
        wait_until(lambda: client.status()["queued"] == 1)
        calls.append(pool.submit(client.apply, STATES))
        wait_until(lambda: client.status()["queued"] == 2)
        batched = pool.submit(raw_request, client.endpoint, batch)
        wait_until(lambda: client.status()["queued"] == 3)
        safe = client.safe()
    for call in calls:
        with pytest.raises(CancelledError, match="cancelled by safe"):
            call.result()
    assert [reply["error"]["data"]["kind"] for reply in batched.result()] == ["cancelled"] * 2
    assert before + 1 == safe.generation == client.status()["generation"]


def test_a_batch_goes_on_after_its_own_safe(client):
    requests = [{"method": "safe"}, {"method": "apply", "params": {"states": STATES.tolist()}}] * 2
    replies = raw_request(client.endpoint, [{"jsonrpc": "2.0", "id": 1} | r for r in requests])
    assert np.diff([reply["result"]["generation"] for reply in replies]).tolist() == [1, 1, 1]


def test_a_job_keeps_the_antenna_until_cancelled_or_overtaken_by_safe(start_daemon):
    client = start_daemon(aperture=SMALL_APERTURE).client
    with plain_socket(zmq.DEALER, client.endpoint, None) as link:  # `safe` comes while it plans
        for method, params in (("calibration.measure", LONG_PLAN), ("safe", {})):
            link.send_json({"jsonrpc": "2.0", "id": method, "method": method, "params": params})
        replies = {reply["id"]: reply for reply in (link.recv_json(), link.recv_json())}
    assert replies["calibration.measure"]["error"]["message"] == "cancelled by safe"

    def start_job():
        job = client.call("calibration.measure", **LONG_PLAN)["job"]
        wait_until(lambda: client.current().states is None)
        return job

    job = start_job()
    with pytest.raises(BusyError, match="has the antenna"):
        client.reconfigure(users_at(0))
    client.safe()
    with pytest.raises(CancelledError, match="by safe"):
        client.wait_for_job(job)
    job = start_job()
    assert "cancelled" in run_cli("jobs", "cancel", job, "--connect", client.endpoint).stdout
    listed = json.loads(run_cli("jobs", "list", "--json", "--connect", client.endpoint).stdout)
    assert [entry["state"] for entry in listed["jobs"]] == ["cancelled"] * 2
    assert client.current().states is not None
    assert client.reconfigure(users_at(0)).generation == 7


def test_a_job_cancelled_in_one_write_still_finishes_the_next():
    """That next write is the safe pattern. Cut short, it would part the store from the daemon."""
    call, written = Call("job", "", is_job=True), []

    async def job():
        call.task = asyncio.current_task()
        for pattern in ("taken over", "safe"):
            with call.shield():
                call.cancel(CancelledError("cancelled"))
                await asyncio.to_thread(int)
                written.append(pattern)
        await asyncio.wait_for(asyncio.Event().wait(), 60)

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(job())
    assert written == ["taken over", "safe"]
