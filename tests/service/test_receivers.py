"""A lab's own receiver: the socket form, its faults, and calibration through it."""

import json

import numpy as np
import psutil
import pytest

from dmactl import Aperture, Client
from dmactl.errors import BusyError, CancelledError, HardwareError, InvalidError, LimitError
from dmactl_calibration.readings import readings_from_bytes
from tests.service.lab import APERTURE, DESK_M, DOOR_M, MOST_DRIVE_MW, Radios
from tests.support import raw_request, run_cli, users_at, wait_until

NAMES = ["desk", "door"]


def request(endpoint, method, **params):
    reply = raw_request(endpoint, {"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
    return reply.get("result") or reply["error"]["data"]


def assert_as_before(client, before, stored):
    now = client.current()
    assert (now.states == before.states).all()
    assert (now.precoders == before.precoders).all()
    assert client.measure().measured_sinr_db == pytest.approx(before.sinr_db)
    times = [
        {n: u["measured_unix_s"] for n, u in e.items()} for e in (client.learnt_users(), stored)
    ]
    assert times[0] == times[1]


def test_a_plain_socket_answers_each_reading_in_one_round_trip(lab):
    radios, endpoint = Radios([DESK_M]), lab.endpoint
    with lab.events() as events:
        job = request(endpoint, "sound", names="desk", source="receiver", patterns=12)["job"]
        status = request(endpoint, "receiver.next", job=job, wait_s=60)
        for number in range(1, 13):
            wanted = status["wanted"]
            assert (wanted["reading"], wanted["wants"], wanted["shape"]) == (
                number,
                "received",
                [1, 4],
            )
            solution = wanted["solution"]
            precoders = np.array(solution["precoders"]["re"])
            heard = (radios.gains(np.array(solution["states"])) @ precoders)[0]  # flat, as MATLAB's
            answer = {
                "job": job,
                "received": {"re": heard.real.tolist(), "im": heard.imag.tolist()},
            }
            for other in {number - 1, number + 1} - {0}:
                refusal = request(endpoint, "receiver.answer", reading=other, **answer)
                assert refusal == {"kind": "stale", "reading": number}
            assert lab.current().precoders is None
            status = request(endpoint, "receiver.answer", reading=number, wait_s=60, **answer)
        assert (status["state"], status["wanted"]) == ("done", None)
        assert status["result"]["users"][0]["error_db"] < -60

        seen = []
        while not seen or seen[-1].data.get("state") != "done":
            seen.append(events.next(60))
    asked = [event.data for event in seen if event.kind == "reading"]
    assert [(each["job"], each["reading"]) for each in asked] == [(job, n) for n in range(1, 13)]
    assert asked[-1]["solution"] == solution
    assert [event.data["precoders"] for event in seen if event.kind == "applied"] == [None, None]


def test_each_feed_has_one_stream_at_a_drive_that_the_amplifiers_allow(lab):
    for asked_mw, expected_mw in ((None, MOST_DRIVE_MW / 4), (0.01, 0.01)):
        radios = Radios([DESK_M])
        lab.sound(radios, "desk", drive_mw=asked_mw)
        drives_mw = np.abs(radios.solutions[0].precoders) ** 2 / Aperture().element_coupling
        assert drives_mw == pytest.approx(expected_mw * np.eye(4))
        assert drives_mw.sum() <= MOST_DRIVE_MW
    with pytest.raises(LimitError, match="max_total_drive_mw"):
        lab.sound(radios, "desk", drive_mw=MOST_DRIVE_MW / 3)


def unplugged(heard):
    raise OSError("the radio is unplugged")


FAULTS = {
    "raises": (unplugged, OSError, "the radio is unplugged"),
    "shape": (np.transpose, InvalidError, r"reading 4: has shape \[4, 2\].*\[2, 4\]"),
    "nan": (lambda heard: heard * [[1], [np.nan]], InvalidError, r"4 is NaN.*\[1, 0\]"),
    "nothing": (lambda heard: None, InvalidError, "returned None"),
    "text": (lambda heard: "busy", InvalidError, "must be numbers"),
    "constant": (lambda heard: heard * [[1], [0]], InvalidError, "receiver 1 returned a constant"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_receiver_ends_the_job_and_leaves_everything_as_it_was(lab, fault):
    spoil, kind, cause = FAULTS[fault]
    radios = Radios([DESK_M, DOOR_M])
    stored, before = lab.sound(radios, NAMES), lab.reconfigure(users_at(10, sinr_db=0))
    radios.solutions.clear()

    def receiver(solution):
        heard = radios(solution)
        return spoil(heard) if len(radios.solutions) > 3 else heard

    with pytest.raises(kind, match=cause) as raised:
        lab.sound(receiver, NAMES)
    assert str(raised.value) in lab.jobs()[-1]["error"]["message"]
    assert_as_before(lab, before, stored)


def test_silence_and_noise_end_the_job_too(lab):
    stored, before = lab.sound(Radios([DESK_M]), "desk"), lab.reconfigure(users_at(10, sinr_db=0))
    with pytest.raises(HardwareError, match="fell silent: reading 1"):
        lab.sound(names="desk", source="receiver", wait_s=0.01)
    noise = np.random.default_rng(0)
    with pytest.raises(InvalidError, match="desk: the readings do not follow the patterns"):
        lab.sound(lambda solution: noise.normal(size=8).view(complex), "desk", patterns=32)
    shuffled = noise.integers(2, size=(64, *before.states.shape))
    with pytest.raises(InvalidError, match=r"beside its own pattern.*No user was stored"):
        lab.learn("desk", shuffled, received=noise.normal(size=(64, 1, 8)).view(complex))
    for power_dbm, cause in ((-50.0, "constant -50 dBm"), (np.nan, "NaN"), ([1, 2], "one number")):
        with pytest.raises(InvalidError, match=cause):
            lab.focus(lambda solution, power_dbm=power_dbm: power_dbm, 12)
    assert_as_before(lab, before, stored)
    deaf = lab.focus(lambda solution: noise.normal(-70), 48)
    assert "did not clearly rise" in deaf.solution.warnings[-1]


def test_a_cancelled_sounding_restores_the_solution_but_not_after_safe(lab):
    before = lab.reconfigure(users_at(10, sinr_db=0))
    job = lab.call("sound", names="desk", source="receiver")["job"]
    assert lab.call("receiver.next", job=job, wait_s=60)["wanted"]["reading"] == 1
    with pytest.raises(BusyError):
        lab.sound(Radios([DESK_M]), "desk")
    lab.cancel_job(job)
    assert_as_before(lab, before, {})

    radios = Radios([DESK_M])
    with pytest.raises(CancelledError, match="by safe"):
        lab.sound(lambda solution: (lab.safe(), radios(solution))[1], "desk")
    assert [change["streams"] for change in lab.history(4)] == [0, 0, 0, 1]
    assert lab.learnt_users() == {}


def test_a_bystander_cannot_answer_for_the_lease_holder(lab):
    with lab.lease("owner"), Client(lab.endpoint) as other:
        job = lab._control("focus", source="receiver")["job"]
        assert other.call("receiver.next", job=job, wait_s=60)["wanted"]["wants"] == "power_dbm"
        assert (
            request(lab.endpoint, "receiver.answer", job=job, reading=1, error="x")["kind"]
            == "leased"
        )
        lab.cancel_job(job)


def test_calibration_keeps_its_readings_through_faults_and_within_its_budget(lab):
    radios = Radios([DESK_M, DOOR_M])
    options = {"probes_m": [DESK_M, DOOR_M], "readings_per_element": 8}
    with pytest.raises(InvalidError, match="probes_m: say where"):
        lab.measure_calibration(radios)

    def fails_at_the_sixth(solution):
        return radios(solution) if len(radios.solutions) < 5 else np.full((2, 4), np.nan)

    with pytest.raises(InvalidError, match=r"NaN.*kept; resume") as raised:
        lab.measure_calibration(fails_at_the_sixth, **options)
    name = str(raised.value).split()[-1]
    frozen = radios.gains(radios.solutions[-1].states)

    def freezes(solution):
        nonlocal frozen
        if len(radios.solutions) < 9:
            frozen = radios(solution)
        return frozen

    with pytest.raises(InvalidError, match="constant"):
        lab.measure_calibration(freezes, resume=name)
    with pytest.raises(InvalidError, match="begun with the receiver"):
        lab.measure_calibration(resume=name, source="simulator")
    done = lab.measure_calibration(radios, resume=name, drive_mw=0.02)
    assert done["taken"] == done["planned"] == 4 * len(radios.solutions)
    assert len(radios.solutions) == 8 * APERTURE["elements_per_strip"]

    readings = readings_from_bytes(lab.call("calibration.readings")["content"].encode())
    assert readings.probes_m == [DESK_M, DOOR_M]
    assert readings.gains == pytest.approx(np.array([*map(radios.gains, readings.plan.states)]))


def test_the_simulator_calibrates_from_several_probes(lab):
    lab.measure_calibration(probes_m=[DESK_M, DOOR_M], readings_per_element=2)
    content = lab.call("calibration.readings")["content"]
    assert json.loads(content.splitlines()[0])["version"] == 2
    readings, radios = readings_from_bytes(content.encode()), Radios([DESK_M, DOOR_M])
    assert readings.gains == pytest.approx(np.array([*map(radios.gains, readings.plan.states)]))


def test_a_fit_has_a_process_of_its_own_that_ends_with_it(lab, lab_daemon):
    def fitters():
        children = psutil.Process(lab_daemon.process.pid).children()
        return [child for child in children if child.cmdline()[-1:] == ["fit"]]

    radios = Radios([DESK_M], clocked=False)
    lab.measure_calibration(radios, probes_m=[DOOR_M], readings_per_element=16, shared_clock=False)
    job = lab.call("calibration.fit")["job"]
    (fitter,) = wait_until(fitters)
    fitter.suspend()
    assert lab.reconfigure(users_at(10, sinr_db=0)).sinr_db == pytest.approx([0], abs=1e-3)
    lab.cancel_job(job)
    assert not fitter.is_running()

    table = lab.fit_calibration(model="aperture", probes_m=[DESK_M])
    assert table.network is not None
    assert table.notes["fit_error_db"] < -30
    assert fitters() == []


def test_the_command_line_runs_a_program_for_each_reading(lab):
    counts = json.dumps({"re": [1, 2, 3, 4], "im": [0, 0, 0, 0]})
    words = "calibration measure --probe-position-m 0,0,1 --no-shared-clock --drive-mw 0.2"
    run = run_cli(*words.split(), "--run", f"echo '{counts}'", "--connect", lab.endpoint)
    assert "returned a constant for readings 1 to 12" in run.stderr
    readings = readings_from_bytes(lab.call("calibration.readings")["content"].encode())
    assert not readings.shared_clock
    assert readings.gains[0, 0] == pytest.approx([10, 20, 30, 40])  # over √(0.2 mW × 0.05)
