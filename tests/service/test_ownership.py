"""A job ends with its lease and with nobody else's, and `newest_only` keeps to its sender."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from xml.etree import ElementTree

import openpyxl
import pytest
import zmq
from typer.testing import CliRunner

from benchmarks.faults import sharing
from benchmarks.faults.access import plain_socket
from dmactl import Client, Solution
from dmactl.cli import build_app
from dmactl.errors import BusyError, CancelledError, LeasedError
from dmactl.wire import to_json
from dmactl_fileio.notices import FileWarning
from tests.service.lab import DESK_M, Radios
from tests.support import send, users_at, wait_until

USERS = users_at(0, sinr_db=5)
ENDLESS = {"users": users_at(-20, 20, sinr_db=5), "budget_ms": 500e3}
SOUND = {"names": ["desk"], "source": "receiver", "wait_s": 3600}


def test_clients_in_random_order_get_what_a_model_of_the_rules_says(tmp_path):
    figures, faults = sharing.run(tmp_path, count=130, seed=0)
    assert faults == []
    assert {"accepted", "leased", "busy", "forbidden", "restarts"} <= figures.keys()


@pytest.mark.parametrize("ending", ["take_over", "release", "expiry"])
def test_a_job_that_waits_for_its_receiver_ends_with_its_lease(lab, ending):
    token = lab.call("lease.acquire", holder="ana")["lease"]
    job = lab.call("sound", **SOUND, lease=token)["job"]
    if ending == "take_over":
        token = lab.call("lease.acquire", holder="bo", take_over=True)["lease"]
        assert lab.reconfigure(USERS, lease=token).precoders is not None
    if ending == "expiry":
        lab.call("lease.renew", lease=token, ttl_s=0.05)
    else:
        lab.call("lease.release", lease=token)
    assert lab.call("job.status", job=job, wait_s=30)["error"]["kind"] == "leased"


@pytest.mark.parametrize("is_leased", [True, False])
def test_a_solve_ends_when_another_takes_the_lease(lab, is_leased):
    token = lab.call("lease.acquire", holder="ana")["lease"] if is_leased else None
    with ThreadPoolExecutor(1) as pool:
        solving = pool.submit(lab.reconfigure, **ENDLESS, lease=token)
        wait_until(lambda: lab.status()["queued"])
        with lab.lease("bo", take_over=True), pytest.raises(LeasedError, match="'bo'"):
            solving.result()


def test_a_sounding_runs_to_its_end_though_another_takes_the_free_lease(lab):
    radios = Radios([DESK_M])
    with Client(lab.endpoint) as other, ExitStack() as later:

        def receiver(solution):
            if len(radios.solutions) == 3:
                later.enter_context(other.lease("bo"))
            return radios(solution)

        assert lab.sound(receiver, ["desk"])["desk"]["error_db"] < -30
        assert lab.status()["lease"]["holder"] == "bo"


def test_a_calibration_goes_on_though_another_takes_the_free_lease(lab):
    job = lab.call("calibration.measure", source="receiver", probes_m=[DESK_M])["job"]
    radios, status = Radios([DESK_M]), lab.call("receiver.next", job=job, wait_s=30)
    with Client(lab.endpoint) as other, other.lease("bo"):
        for _ in range(3):
            heard = radios(Solution.from_dict(status["wanted"]["solution"]))
            answer = {"reading": status["wanted"]["reading"], "received": heard, "wait_s": 30}
            status = lab.call("receiver.answer", job=job, **answer)
        assert (status["state"], status["wanted"]["reading"]) == ("running", 4)


def test_under_a_lease_a_third_client_on_the_same_host_cannot_cancel_a_job(lab):
    job = lab.call("sound", **SOUND, client="ana")["job"]
    with Client(lab.endpoint) as other, other.lease("bo"):
        with pytest.raises(LeasedError):
            lab.call("job.cancel", job=job, client="cy")
        assert lab.call("job.cancel", job=job, client="ana")["state"] == "cancelled"


def test_a_calibration_whose_readings_are_deleted_fails_and_says_so(lab, lab_daemon):
    begun = lab.call("calibration.measure", source="receiver", probes_m=[DESK_M])
    wanted = lab.call("receiver.next", job=begun["job"], wait_s=30)["wanted"]
    (path,) = lab_daemon.config_path.parent.glob(f"state/readings/{begun['readings']}.*")
    path.unlink()
    heard = Radios([DESK_M])(Solution.from_dict(wanted["solution"]))
    ended = lab.call("receiver.answer", job=begun["job"], reading=1, received=heard, wait_s=30)
    assert "have been deleted" in ended["error"]["message"] and not path.exists()


def test_a_job_that_cannot_have_the_antenna_is_refused_and_leaves_nothing(lab):
    before = lab.call("calibration.list"), {job["job"] for job in lab.jobs()}
    with plain_socket(zmq.DEALER, lab.endpoint, None) as link:
        send(link, "measure", "calibration.measure")  # it is still planning as the others start
        send(link, "first", "focus", source="receiver")
        send(link, "second", "sound", **SOUND)
        replies = {reply["id"]: reply for reply in (link.recv_json() for _ in range(3))}
    assert [replies[key]["error"]["data"]["kind"] for key in ("measure", "second")] == ["busy"] * 2
    with pytest.raises(BusyError):
        lab.call("calibration.measure")
    assert lab.call("calibration.list") == before[0]
    assert {job["job"] for job in lab.jobs()} - before[1] == {replies["first"]["result"]["job"]}


class FirstReleaseClient(Client):
    """As the first release sent its requests: numbered from 1, over all its sockets."""

    def _exchange(self, body, timeout_s):
        request = json.loads(body)
        number = int(request["id"].rpartition("-")[2])
        return super()._exchange(to_json(request | {"id": number}), timeout_s)


@pytest.mark.parametrize("kind", [Client, FirstReleaseClient])
@pytest.mark.parametrize("names", [(None, None), ("ana", "bo")])
def test_newest_only_cancels_its_own_threads_requests_and_nobody_elses(lab, kind, names):
    def queue(client):
        waiting = lab.status()["queued"]
        call = pool.submit(client.reconfigure, USERS, newest_only=True)
        wait_until(lambda: lab.status()["queued"] > waiting)
        return call

    with ExitStack() as stack, ThreadPoolExecutor(4) as pool:
        own, other = (stack.enter_context(kind(lab.endpoint, name=name)) for name in names)
        pool.submit(own.reconfigure, **ENDLESS)
        wait_until(lambda: lab.status()["queued"])
        older, others = queue(own), queue(other)
        pool.submit(own.reconfigure, USERS, newest_only=True)
        try:
            assert older.exception(30).data == {"superseded": True}
        finally:
            lab.safe()
        with pytest.raises(CancelledError, match="by safe"):
            others.result()


def test_a_newest_request_that_is_itself_refused_cancels_nothing(lab):
    with plain_socket(zmq.DEALER, lab.endpoint, None) as link:
        send(link, 1, "reconfigure", users=USERS)
        send(link, 2, "reconfigure", users=USERS, newest_only=True)
        send(link, 3, "reconfigure", users=USERS, newest_only=True, deadline_unix_s=1.0)
        assert ["result" in link.recv_json() for _ in range(3)] == [True, True, False]


@pytest.mark.parametrize("name", ["a\0b\x1b[0m", "\ufffe\r\n=1+1"])
def test_no_name_breaks_a_later_export(lab, tmp_path, name):
    lab.reconfigure([USERS[0] | {"name": name}], client=name)
    lab.save_beam("odd", replace=True)
    for suffix in ("xlsx", "csv", "mat"):
        lab.export_beams(tmp_path / f"beams.{suffix}", "odd")
        assert lab.import_beams(tmp_path / f"beams.{suffix}", replace=True)[0]["name"] == "odd"
    with pytest.warns(FileWarning, match="written as CSV"):
        lab.export_beams(tmp_path / "beams.npz", "odd")
    assert lab.import_beams(tmp_path / "beams.npz", replace=True)[0]["name"] == "odd"
    lab.delete_beams("odd")
    words = ["plot", "far-field", "--output", str(tmp_path / "a.svg"), "--connect", lab.endpoint]
    assert CliRunner().invoke(build_app(), words).exit_code == 0
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")
    words = ["history", "export", str(tmp_path / "history.xlsx"), "--connect", lab.endpoint]
    assert CliRunner().invoke(build_app(), [*words, "--limit", "1"]).exit_code == 0
    assert openpyxl.load_workbook(tmp_path / "history.xlsx").active["D2"].value == "reconfigure"
