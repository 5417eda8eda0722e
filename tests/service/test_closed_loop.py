"""The closed loop through the socket: the simulator, a lab's receiver and an emulated analyser."""

import json

import numpy as np
import pytest
from scipy.io import savemat

from dmactl import Aperture, User
from dmactl.config import Config
from dmactl.config.simulator import SimulatorSettings
from dmactl.errors import InvalidError, LeasedError, LimitError, StaleError
from dmactl.files.measurements import read_received
from dmactl.model.schema import parse
from dmactl.testbed.emulation import Emulation
from dmactl_calibration.readings import readings_from_bytes
from tests.support import FIXTURES, RunningDaemon, run_cli, users_at, wait_until

USERS = users_at(-40, -10, 15, 45, sinr_db=30)
NOISE = 10 ** (-75 / 20)


@pytest.fixture(scope="module")
def drifting(tmp_path_factory):
    backend = {"profile": "realistic", "detuning_drift_per_hour": 30.0}
    sections = {"aperture": {"strips": 8, "elements_per_strip": 8}, "backend": backend}
    running = RunningDaemon(tmp_path_factory.mktemp("drifting"), sections)
    yield running.client
    running.stop()


@pytest.fixture(scope="module")
def realistic(tmp_path_factory):
    sections = {"backend": {"profile": "realistic"}, "amplifiers": {"max_total_drive_mw": 1000.0}}
    running = RunningDaemon(tmp_path_factory.mktemp("realistic"), sections)
    yield running.client
    running.stop()


def sinr_db(received):
    power = np.abs(received / NOISE) ** 2
    return 10 * np.log10(np.diag(power) / (power.sum(axis=1) - np.diag(power) + 1))


def lab_receiver(solution):
    """Users behind RF chains with errors that the daemon cannot know, each with its own phase."""
    aperture, turns = Aperture(), np.random.default_rng(0).normal(size=20)
    channels = aperture.channel([User(**user).location_m for user in USERS])
    gains = (channels * aperture.guide() * solution.weights).sum(axis=-1)
    chains = 0.8 * np.exp(0.3j * turns[:16])
    return np.exp(3j * turns[16:, None]) * (gains * chains) @ solution.precoders


def report_of(client, job):
    return client.call("job.status", job=job)["result"]


def test_eight_users_of_an_uncalibrated_antenna_get_their_targets_in_two_trims(realistic):
    first = realistic.reconfigure(users_at(*np.linspace(-55, 60, 8), sinr_db=30))
    report = realistic.close_loop(max_rounds=3, tolerance_db=0.7)
    assert (report.converged, report.outcome) == (True, "met")
    assert report.measured_sinr_db[0].min() < 20
    assert realistic.measure(pilots=10**9).measured_sinr_db.min() > 29.3
    last = realistic.current()
    assert (last.states == first.states).all()
    assert last.generation == report.generation == first.generation + report.trims
    assert {user["sinr_db"] for user in last.users} == {30}
    grown_db = 10 * np.log10(last.radiated_power_mw / first.radiated_power_mw)
    assert report.added_power_db[-1] == pytest.approx(grown_db)


@pytest.mark.parametrize("bound", [{"max_rounds": 1}, {"max_added_db": 0}])
def test_a_loop_that_meets_a_bound_says_so_and_changes_nothing(realistic, bound):
    generation = realistic.reconfigure(USERS).generation
    report = realistic.close_loop(**bound)
    assert (report.converged, [report.outcome], report.trims) == (False, [*bound], 0)
    assert "did not converge" in report.message
    assert report.measured_sinr_db.shape == (1, 4)
    assert realistic.current().generation == generation


def test_the_amplifiers_bound_the_loop(realistic):
    spare_db = 10 * np.log10(1000 / realistic.plan(users_at(20, sinr_db=0)).drive_power_mw)
    realistic.reconfigure(users_at(20, sinr_db=spare_db - 0.01))
    assert realistic.close_loop(tolerance_db=0.05).outcome == "infeasible"
    report = realistic.close_loop(tolerance_db=0.05, best_effort=True)
    assert (report.converged, report.outcome) == (False, "best_effort")
    assert 990 < realistic.current().drive_power_mw <= 1000


def test_a_watcher_corrects_drift_and_yields_to_another_change(drifting):
    drifting.reconfigure(USERS)
    job = drifting.call("close_loop", watch_s=0.02, max_rounds=100, max_added_db=60)["job"]

    def was_met_then_lost_then_met():
        rounds = report_of(drifting, job)["rounds"]
        return len({entry["generation"] for entry in rounds if entry["shortfall_db"] <= 0.5}) > 1

    wait_until(was_met_then_lost_then_met)
    taken = drifting.reconfigure(users_at(0))
    assert drifting.wait_for_job(job)["outcome"] == "superseded"
    assert drifting.current().generation == taken.generation


def test_the_loop_runs_on_a_labs_own_receiver(client):
    client.reconfigure(USERS)
    report = client.close_loop(lab_receiver)
    assert (report.outcome, report.source, report.trims) == ("met", "receiver", 1)
    assert report.measured_sinr_db[0].max() < 29
    assert sinr_db(lab_receiver(client.current())) == pytest.approx([30] * 4, abs=1e-4)


def test_a_follower_answers_a_watching_loop_and_a_sweep(client):
    client.reconfigure(USERS)
    job = client.call("close_loop", source="receiver", watch_s=3600)["job"]
    first = client.call("receiver.next", job=job, wait_s=60)["wanted"]
    received = lab_receiver(client.current())
    trimmed = client.trim(received)  # which takes the place of an answer
    wait_until(lambda: (client.call("receiver.next", job=job)["wanted"] or first)["reading"] == 2)
    with pytest.raises(StaleError):
        client.call("receiver.answer", job=job, reading=1, received=received)
    client.call("receiver.answer", job=job, reading=2, received=lab_receiver(trimmed), wait_s=0)
    wait_until(lambda: report_of(client, job)["converged"])
    assert client.call("receiver.next", job=job, wait_s=0.05)["wanted"] is None

    for state in (3, 5):
        client.save_beam(f"raw/{state}", states=np.full((16, 16), state), replace=True)
    job = client.call("beams.sweep", names="raw/", source="receiver")["job"]
    status = client.call("receiver.next", job=job, wait_s=60)
    while wanted := status["wanted"]:
        answer = {"reading": wanted["reading"], "power_dbm": -wanted["solution"]["states"][0][0]}
        status = client.call("receiver.answer", job=job, wait_s=60, **answer)
    assert (status["result"]["best"], status["result"]["power_dbm"]) == ("raw/3", [-3, -5])
    client.delete_beams("raw/")


def test_trim_calls_are_counted_and_bounded(client):
    received = lab_receiver(client.reconfigure(USERS))
    job = client.call("close_loop", source="receiver", max_rounds=2)["job"]
    with pytest.raises(InvalidError, match="singular"):
        client.trim(received[[0, 0, 1, 2]])
    assert report_of(client, job)["rounds"] == []
    untrimmed = client.current().precoders
    assert (client.trim(received).precoders != untrimmed).any()
    assert (client.trim(received / 2).precoders == untrimmed).all()  # the trim did harm
    report = client.wait_for_job(job)
    assert (report["outcome"], len(report["rounds"])) == ("max_rounds", 2)

    received = lab_receiver(client.reconfigure(USERS))
    job = client.call("close_loop", source="receiver", max_added_db=1)["job"]
    with pytest.raises(LimitError):
        client.trim(received, max_added_db=40)
    assert client.wait_for_job(job)["outcome"] == "max_added_db"
    assert client.close_loop(source="receiver", wait_s=0.01).outcome == "no_measurement"


def test_a_loop_needs_precoders_and_a_source_and_ends_with_safe(client):
    with pytest.raises(InvalidError, match="reconfigure first"):
        client.close_loop()
    client.reconfigure(USERS)
    with pytest.raises(InvalidError, match="no analyser"):
        client.close_loop(source="analyser")
    first, second = (client.call("close_loop", watch_s=3600)["job"] for _ in range(2))
    assert client.wait_for_job(first)["outcome"] == "superseded"
    client.safe()
    assert client.call("job.status", job=second, wait_s=60)["state"] == "cancelled"


def test_an_analyser_measures_closes_the_loop_and_sweeps(start_daemon, tmp_path):
    users = users_at(-20, 35, sinr_db=25, range_m=0.3)
    places_m = [User(**user).location_m for user in users]
    probes = [{"position_m": places_m[1], "port": 3}, {"position_m": places_m[0], "port": 2}]
    analyser = {"driver": "keysight-pna", "address": "TCPIP0::127.0.0.1::1::SOCKET"}
    board = {"driver": "native", "address": "unused", "outputs": 24, "timeout_s": 30.0}
    keys = {
        "aperture": {"strips": 3, "elements_per_strip": 8},
        "backend": {"kind": "hardware", "boards": [board]},
        "analyser": analyser | {"probes": probes, "timeout_s": 30.0},
    }
    flaws = SimulatorSettings(profile="realistic", background_db=-100)
    with Emulation(parse(Config, keys), tmp_path, flaws) as emulation:
        client, antenna = start_daemon(**emulation.keys).client, emulation.antenna
        paths = np.array([antenna.layout.paths_to(place) for place in places_m])
        truth_db = sinr_db(antenna.receive(paths, client.reconfigure(users).precoders))
        assert truth_db.min() < 22
        assert client.measure().measured_sinr_db == pytest.approx(truth_db, abs=0.5)
        report = client.close_loop()
        assert (report.outcome, report.source) == ("met", "analyser")
        assert sinr_db(antenna.receive(paths, client.current().precoders)).min() > 24.5
        with client.lease("a colleague"), pytest.raises(LeasedError):
            client.call("measure")

        client.build_codebook("scan", [-20, 5, 35], 0.3)
        assert client.sweep_beams("scan/").best == "scan/2"
        client.apply_beam("scan/1")
        with pytest.raises(InvalidError, match="no probe stands there"):
            client.close_loop()

        client.measure_calibration(probes=2, readings_per_element=2)
        readings = readings_from_bytes(client.call("calibration.readings")["content"].encode())
        antenna.set_codes(readings.plan.states[1])
        truth = antenna.strip_gains(paths[::-1])
        assert readings.gains[1] == pytest.approx(truth, abs=0.05 * np.abs(truth).max())


def test_the_command_line_trims_from_a_file_and_reports_failure(client, shared_daemon, tmp_path):
    solution, connect = client.reconfigure(USERS), ("--connect", shared_daemon.endpoint)
    savemat(tmp_path / "y.mat", {"received": lab_receiver(solution), "generation": 0.0})
    assert "measure again" in run_cli("trim", tmp_path / "y.mat", *connect).stderr
    run_cli("trim", tmp_path / "y.mat", "--generation", solution.generation, *connect)
    assert sinr_db(lab_receiver(client.current())) == pytest.approx([30] * 4, abs=1e-4)
    failed = run_cli("close-loop", "--max-rounds", 1, "--json", *connect)
    assert (failed.returncode, json.loads(failed.stdout)["outcome"]) == (1, "max_rounds")


def test_a_measurement_is_read_from_a_table(tmp_path):
    received, _ = read_received(FIXTURES / "received.csv")
    assert received.tolist() == [[0.002 + 0.0005j, 1e-4 - 2e-4j], [-3e-4 + 1e-4j, 0.0018j]]
    (tmp_path / "y.csv").write_text("user,stream,re,im\n1,1,0.5,0\n")
    with pytest.raises(InvalidError, match="counting from 0"):
        read_received(tmp_path / "y.csv")
    by_tone, _ = read_received(FIXTURES / "received_tones.csv")
    assert by_tone.tolist() == [received.tolist(), (2 * received).tolist()]
