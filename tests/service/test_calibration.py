"""Calibration through the socket: on the simulator, and on emulated boards and analysers."""

import asyncio
import json
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from dmactl import Solution
from dmactl.config import Config
from dmactl.config.simulator import SimulatorSettings
from dmactl.errors import BusyError, CancelledError, HardwareError, InvalidError, LimitError
from dmactl.model import User
from dmactl.model.schema import parse
from dmactl.testbed.analyser_emulation import emulate_analyser
from dmactl.testbed.antenna import configured_table
from dmactl.testbed.backends.simulator import build_antenna
from dmactl.testbed.emulation import Emulation
from dmactl.testbed.receivers import AnalyserReceiver
from dmactl_calibration import CalibrationTable
from dmactl_calibration.readings import readings_from_bytes
from dmactl_drivers.links import LinkSettings, make_link
from tests.support import FIXTURES, RunningDaemon, run_cli, users_at, wait_until

APERTURE = {"strips": 3, "elements_per_strip": 8}
REALISTIC = {"aperture": APERTURE, "backend": {"profile": "realistic"}}
USERS = users_at(-20, 35, sinr_db=25, range_m=0.3)
SWITCH = {"address": "TCPIP0::127.0.0.1::1::SOCKET", "command": "CLOS {channel}", "settle_s": 0.0}
ANALYSER = {
    "driver": "keysight-pna",
    "address": "TCPIP0::127.0.0.1::1::SOCKET",
    "timeout_s": 30.0,
    "probes": [{"position_m": [0.05, 0.0, 0.6], "gain_db": 12.0}],
}


@pytest.fixture(scope="module")
def realistic(tmp_path_factory):
    running = RunningDaemon(tmp_path_factory.mktemp("realistic"), REALISTIC)
    yield running
    running.stop()


@contextmanager
def laboratory(folder, operator=True, aperture=APERTURE, **analyser):
    """Yields the emulation, its bench, and sections for a daemon. The addresses are replaced."""
    board = {"driver": "native", "address": "unused", "outputs": 24, "timeout_s": 10.0}
    backend = {"kind": "hardware", "boards": [board]}
    config = parse(
        Config, {"aperture": aperture, "backend": backend, "analyser": ANALYSER | analyser}
    )
    with Emulation(
        config.model_copy(update={"analyser": None}), folder, SimulatorSettings(profile="realistic")
    ) as emulation:
        keys, bench = emulate_analyser(
            config.analyser, emulation.antenna, emulation.serve, operator=operator
        )
        yield emulation, bench, emulation.keys | {"analyser": keys}


def delivered_db(antenna, solution):
    paths = np.array([antenna.layout.paths_to(User(**user).location_m) for user in USERS])
    power_mw = np.abs(antenna.receive(paths, solution.precoders)) ** 2
    wanted_mw = np.diag(power_mw)
    return 10 * np.log10(wanted_mw / (power_mw.sum(axis=1) - wanted_mw + 10**-7.5))


def test_measure_fit_load_and_reconfigure_on_an_emulated_board_and_analyser(start_daemon, tmp_path):
    with laboratory(tmp_path, switch=SWITCH) as (emulation, _, sections):
        client = start_daemon(**sections).client
        analyser = emulation.ports["analyser"].device
        set_up = dict(analyser.settings)
        assert delivered_db(emulation.antenna, client.reconfigure(USERS)).min() < 22
        measured = client.measure_calibration()
        assert (measured["taken"], measured["instrument"]) == (8 * 24, analyser.identity)
        assert analyser.settings == set_up
        assert client.current().precoders is None
        table = client.fit_calibration()
        assert table.notes["fit_error_db"] < -35
        client.load_table(table)
        solution = client.reconfigure(USERS)
        assert solution.table == table.identifier
        assert delivered_db(emulation.antenna, solution) == pytest.approx([25, 25], abs=0.5)

        emulation.ports["switch"].unplug()
        with pytest.raises(HardwareError):
            client.measure_calibration()
        assert client.current().generation == solution.generation
        assert analyser.settings == set_up


@pytest.mark.parametrize("selection", [{"switch": SWITCH}, {"strip_ports": [3, 1]}, {}])
def test_the_analyser_reads_one_gain_for_each_feed(tmp_path, selection):
    aperture = {"strips": 4, "elements_per_strip": 6, "feeds": 2}
    with laboratory(tmp_path, False, aperture, **selection) as (emulation, _, sections):
        config = parse(Config, sections)
        receiver = AnalyserReceiver(config.analyser, config.aperture, [0])

        async def read():
            async with receiver.opened():
                return await receiver.hear(Solution(precoders=np.eye(2)))

        antenna = emulation.antenna
        paths = antenna.layout.paths_to(ANALYSER["probes"][0]["position_m"])[None]
        assert asyncio.run(read()) == pytest.approx(antenna.sound(paths), rel=0.05)
    with pytest.raises(InvalidError, match="one entry for each feed, so 2, but has 4"):
        parse(Config, {"aperture": aperture, "analyser": ANALYSER | {"strip_ports": [1, 3, 4, 5]}})


@pytest.mark.slow
def test_an_operator_moves_the_cable_through_a_cancel_a_fault_and_a_crash(start_daemon, tmp_path):
    with laboratory(tmp_path) as (emulation, bench, sections):
        daemon = start_daemon(**sections)
        client, moves = daemon.client, []

        def waits_for(job, strip):
            wanted = f"waiting for strip {strip}"
            wait_until(lambda: client.call("job.status", job=job)["detail"].startswith(wanted))

        def move_cable(strip):
            moves.append(strip)
            bench.feeds[1] = strip

        def measure_strip(strip, **options):
            started = client.call("calibration.measure", **options)
            waits_for(started["job"], strip)
            move_cable(strip)
            client.call("calibration.continue", job=started["job"], strip=strip)
            waits_for(started["job"], strip + 1)
            return started["job"], started["readings"]

        job, name = measure_strip(0)
        assert client.call("job.status", job=job)["progress"] == pytest.approx(1 / 3)
        with pytest.raises(InvalidError, match="waiting for strip 1"):
            client.call("calibration.continue", job=job, strip=0)
        for refused in (lambda: client.reconfigure(USERS), client.measure_calibration):
            with pytest.raises(BusyError):
                refused()
        client.safe()
        with pytest.raises(CancelledError):
            client.wait_for_job(job)
        assert (emulation.antenna.codes == 128).all()
        with pytest.raises(InvalidError, match="feed 1 has too few readings"):
            client.fit_calibration()

        with pytest.raises(HardwareError, match=f"resume {name}"):
            client.measure_calibration(
                resume=name, move_cable=lambda _: emulation.ports["analyser"].unplug()
            )
        emulation.ports["analyser"].plug()

        measure_strip(1, resume=name)
        before = readings_from_bytes(client.call("calibration.readings")["content"].encode())
        daemon.process.kill()
        daemon.process.wait()
        client = start_daemon(**sections).client
        assert client.measure_calibration(resume=name, move_cable=move_cable)["taken"] == 192
        after = readings_from_bytes(client.call("calibration.readings")["content"].encode())
        assert moves == [0, 1, 2]
        assert (after.gains[..., :2] == before.gains[..., :2]).all()
        assert client.fit_calibration(name).notes["fit_error_db"] < -35


@pytest.mark.slow
def test_the_command_line_asks_for_the_cable_and_ports_need_no_operator(start_daemon, tmp_path):
    with laboratory(tmp_path, driver="rohde-schwarz-znb", strip_ports=[4, 1, 3]) as (
        _,
        _,
        sections,
    ):
        daemon = start_daemon(**sections)
        daemon.client.measure_calibration()
        assert daemon.client.fit_calibration().notes["fit_error_db"] < -35
        daemon.stop()
        del sections["analyser"]["strip_ports"]
        endpoint = start_daemon(**sections).endpoint
        arguments = ["calibration", "measure", "--readings-per-element", "2", "--connect", endpoint]
        run = subprocess.run(
            [sys.executable, "-m", "dmactl", *arguments],
            input="\n\n\n",
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert run.stderr.count("Connect the cable to feed") == 3
        assert "48 of 48" in run.stdout


def test_in_a_rehearsal_a_switch_stands_in_for_the_operator(tmp_path):
    with laboratory(tmp_path, operator=False) as (_, bench, sections):
        switch = parse(Config, sections).analyser.switch
        with make_link(LinkSettings(switch.address, timeout_s=30)) as link:
            link.write_line(switch.command.format(channel=3))
            link.query("*OPC?")
        assert bench.feeds == {1: 2}


def test_the_command_line_calibrates_the_simulator(realistic, tmp_path):
    def calibration(*arguments):
        run = run_cli(
            "calibration", *arguments, "--json", "--connect", realistic.endpoint, cwd=tmp_path
        )
        assert run.returncode == 0, run.stderr
        return json.loads(run.stdout)

    name = calibration("measure", "--probe-position-m", "0.1,0,0.5")["readings"]
    fitted = calibration("fit", "--output", "table.npz")
    assert calibration("readings", name, "--output", "raw.jsonl")["readings"][0]["taken"] == 192
    assert (
        calibration("fit", "--file", "raw.jsonl", "-o", "b.npz")["identifier"]
        == fitted["identifier"]
    )
    assert calibration("load", "table.npz")["table"] == fitted["identifier"]
    client = realistic.client
    assert client.table().identifier == client.reconfigure(USERS).table == fitted["identifier"]
    measured = [client.call("measure")["measured_sinr_db"] for _ in range(2)]
    assert measured[0] == pytest.approx([25, 25], abs=0.7)
    assert measured[0] != measured[1]  # receiver noise


def test_the_command_line_takes_several_probes_and_warns_of_a_table_that_is_no_better(realistic):
    def calibration(*arguments):
        places = "--probe-position-m=0,0,0.5", "--probe-position-m=0.2,0.1,0.5"
        run = run_cli("calibration", *arguments, *places, "--connect", realistic.endpoint)
        assert run.returncode == 0, run.stderr
        return run

    client = realistic.client
    client.measure_calibration(readings_per_element=24)
    client.load_table(client.fit_calibration())
    calibration("measure", "--readings-per-element=3", "--seed=1")
    run = calibration("fit", "--load", "--model=aperture")
    assert run.stderr.count("no better") == run.stderr.count("warning") == 1
    assert "every element couples" in run.stdout and "Starting table" in run.stdout
    assert client.table().network is not None


def test_an_estimate_touches_nothing(realistic):
    client = realistic.client
    before = client.status()["generation"], client.call("calibration.list")
    estimate = client.measure_calibration(estimate_only=True, readings_per_element=10)
    assert (estimate["job"], estimate["planned"]) == (None, 240)
    assert estimate["estimated_s"] > 0
    assert (client.status()["generation"], client.call("calibration.list")) == before


def test_a_job_cancelled_at_any_moment_leaves_the_antenna_safe(realistic):
    client = realistic.client
    safe = client.table().weakest_states((3, 8))
    client.safe()  # A job cancelled before it has the antenna leaves it as it was.
    for polls in range(6):
        job = client.call("calibration.measure", readings_per_element=300)["job"]
        for _ in range(polls):
            client.status()
        client.cancel_job(job)
        assert client.call("job.status", job=job)["state"] == "cancelled"
        assert (client.current().states == safe).all()


def test_a_bad_table_leaves_the_old_one_in_force(realistic):
    client = realistic.client
    good, solution = client.table(), client.reconfigure(USERS)
    for table, message in (
        (replace(good, frequency_hz=10e9), "frequency_hz"),
        (FIXTURES / "table_v1.npz", "1 strips of 2"),
        (FIXTURES / "readings_v1.jsonl", "not a dmactl calibration table"),
        (CalibrationTable.ideal(1000), "code 999"),
    ):
        with pytest.raises(InvalidError, match=message):
            client.load_table(table)
    for text, message in (("/etc/hostname", "base64"), ("AAAA", "not a dmactl"), ("é", "base64")):
        with pytest.raises(InvalidError, match=message):
            client.call("calibration.load", table=text)
    current = client.current()
    assert (current.generation, current.table) == (solution.generation, good.identifier)
    first, retry = (client.load_table(good, request_key="once") for _ in range(2))
    assert first == retry


@pytest.mark.parametrize(
    ("method", "params", "message"),
    [
        ("readings", {"readings": "../state"}, "pattern"),
        ("fit", {"readings": "absent"}, "no readings named"),
        ("measure", {"resume": "absent", "seed": 1}, "cannot go with resume"),
        ("measure", {"levels": 4}, "does not apply"),
        ("measure", {"probe_position_m": [0, 0, -1]}, "in front"),
        ("continue", {"job": "absent", "strip": 0}, "no job"),
    ],
)
def test_bad_requests_are_refused(realistic, method, params, message):
    with pytest.raises(InvalidError, match=message):
        realistic.client.call(f"calibration.{method}", **params)


def test_a_plan_too_large_to_keep_is_refused(client):
    with pytest.raises(LimitError, match="160000 patterns"):
        client.measure_calibration(readings_per_element=10_000)
    with pytest.raises(LimitError, match="at most 8192 can be kept"):
        client.measure_calibration(readings_per_element=1000, probes_m=[[0, 0, 1]] * 16)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"backend": {"kappa": 0.1}}, 'unless profile = "realistic"'),
        ({"analyser": ANALYSER | {"strip_ports": [1, 2]}}, "used twice"),
        ({"analyser": ANALYSER | {"switch": SWITCH | {"command": "CLOS 1"}}}, "must contain"),
        ({"analyser": ANALYSER | {"switch": SWITCH | {"command": "{channel}\n*RST"}}}, "command"),
        ({"analyser": ANALYSER | {"driver": "nanovna", "power_dbm": 0}}, "instrument itself"),
    ],
)
def test_bad_settings_are_refused(sections, message):
    with pytest.raises(InvalidError, match=message):
        parse(Config, sections)


@pytest.mark.parametrize("calibration", [{}, {"ideal_states": 16}, {"table": "curve.npz"}])
def test_the_realistic_antenna_is_a_mildly_imperfect_copy_of_its_table(tmp_path, calibration):
    CalibrationTable(np.exp(1j * np.linspace(0, 5, 20))).save(tmp_path / "curve.npz")
    config = parse(Config, REALISTIC | {"calibration": calibration}, folder=tmp_path)
    table, aperture = configured_table(config), config.aperture
    antenna, paths = build_antenna(config.backend, aperture, table), aperture.channel([0, 0, 1])
    predicted, true = [], []
    for states in np.random.default_rng(0).integers(table.state_count, size=(30, 3, 8)):
        antenna.set_codes(states)
        true.append(antenna.strip_gains(paths[None])[0])
        predicted.append((paths * aperture.guide() * table.weights(states)).sum(axis=1))
    assert 0.1 < np.linalg.norm(np.subtract(true, predicted)) / np.linalg.norm(predicted) < 0.75


def test_a_fitted_table_in_the_configuration_brings_back_the_same_antenna(realistic):
    config = parse(Config, REALISTIC)
    realistic.client.measure_calibration()
    fitted, aperture = realistic.client.fit_calibration(), config.aperture
    states, paths = np.arange(24).reshape(3, 8) * 9, aperture.channel([[0, 0, 1]])
    gains = []
    for settings, table in (
        (config.backend, configured_table(config)),
        (config.backend, fitted),
        (SimulatorSettings(), fitted),
    ):
        antenna = build_antenna(settings, aperture, table)
        antenna.set_codes(states)
        gains.append(antenna.strip_gains(paths))
    assert (gains[0] == gains[1]).all()
    predicted = (paths * aperture.guide() * fitted.weights(states)).sum(axis=-1)
    np.testing.assert_allclose(gains[2], predicted)
