"""Tones, the time gate and the power meter, through real links, against closed forms."""

import asyncio
import re
import tomllib
from contextlib import contextmanager

import numpy as np
import pytest

from dmactl.config import Config
from dmactl.errors import HardwareError, InvalidError
from dmactl.model.schema import parse
from dmactl.testbed.band import Band
from dmactl.testbed.instruments import AnalyserProbes, PowerMeter
from dmactl_drivers.analysers import ANALYSERS
from dmactl_simulator.emulators import PtyPort, TcpPort
from dmactl_simulator.emulators.analysers import ANALYSER_EMULATORS, MeterEmulator
from tests.support import ROOT

CARRIER_HZ = 2.2e9
APERTURE = {"strips": 1, "frequency_hz": CARRIER_HZ, "element_coupling": 1.0}
APERTURE |= {"attenuation_per_m": 0.1, "propagation_rad_per_m": 70}
ANALYSER = {"driver": "keysight-pna", "address": "x", "probes": [{"position_m": [0, 0, 1]}]}
METER = {
    "address": "x",
    "setup": ["INIT:CONT OFF", "SENS:FREQ {frequency_hz}"],
    "trigger": "INIT:IMM",
    "query": "FETC?",
    "unit": "W",
}
UNEVEN_HZ = np.sort(np.random.default_rng(0).uniform(-20e6, 20e6, 256))


def direct(frequencies_hz):
    return 0.1j * np.exp(-2j * np.pi * frequencies_hz * 5e-9)


def with_echo(frequencies_hz):
    """A wall, 20 dB down and 6 m further."""
    return direct(frequencies_hz) + 0.01 * np.exp(-2j * np.pi * frequencies_hz * 25e-9)


class TwoPaths:
    feeds = ()

    def sweep(self, receiver_port, source_port, frequencies_hz):
        return with_echo(frequencies_hz)


def read(tmp_path, driver, offsets_hz, **keys):
    device = ANALYSER_EMULATORS[driver](TwoPaths())
    with PtyPort(device, tmp_path / "vna") if "nano" in driver else TcpPort(device) as port:
        analyser = ANALYSER | {"driver": driver, "address": port.address, "timeout_s": 30} | keys
        config = parse(Config, {"aperture": APERTURE, "analyser": analyser})
        probes = AnalyserProbes(config.analyser, config.aperture, [0], offsets_hz)

        async def run():
            async with probes.opened():
                return await probes.gains([0])

        return asyncio.run(run())[:, 0, 0], device


def error_db(found, wanted):
    return 20 * np.log10(np.abs(found / wanted - 1).max() + 1e-12)


@pytest.mark.parametrize("driver", ANALYSERS)
def test_one_sweep_gives_every_tone_and_a_gate_removes_an_echo(tmp_path, driver):
    found, device = read(tmp_path, driver, UNEVEN_HZ)
    assert error_db(found, with_echo(CARRIER_HZ + UNEVEN_HZ)) < -75
    assert getattr(device, "sweeps", 1) == 1
    assert error_db(found, direct(CARRIER_HZ + UNEVEN_HZ)) == pytest.approx(-20, abs=0.1)
    found, _ = read(tmp_path, driver, UNEVEN_HZ, gate_ns=[-4, 16])
    assert error_db(found, direct(CARRIER_HZ + UNEVEN_HZ)) < -60


@pytest.mark.parametrize("offsets_hz", [None, [7e6], [3e6, -5e6]])
def test_the_carrier_and_lone_tones_are_read_with_and_without_a_gate(tmp_path, offsets_hz):
    tones_hz = CARRIER_HZ + np.array(offsets_hz or [0])
    assert error_db(read(tmp_path, "keysight-ena", offsets_hz)[0], with_echo(tones_hz)) < -100
    gated, _ = read(tmp_path, "keysight-ena", offsets_hz, gate_ns=[0, 10])
    assert error_db(gated, direct(tones_hz)) < -70


def test_tones_on_a_grid_are_swept_exactly():
    settings = parse(Config, {"analyser": ANALYSER}).analyser
    subcarriers = np.array([-26, -21, -7, -1, 1, 7, 21, 26])
    assert Band(settings, 28e9, 312.5e3 * subcarriers).sweep.points == 53
    assert Band(settings, 28e9, np.linspace(-50e6, 50e6, 8)).sweep.points == 8


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"gate_ns": [5, 5]}, "gate_ns must be"),
        ({"gate_span_hz": 1e9}, "needs gate_ns"),
        ({"gate_ns": [0, 1]}, "below 0 Hz"),
        ({"gate_ns": [0, 10], "gate_span_hz": 1e8}, "widen the gate or the sweep"),
        ({"gate_ns": [0, 50], "gate_span_hz": 1e9, "sweep_points": 11}, "time repeats"),
        ({"driver": "nanovna", "sweep_points": 401}, "at most 101"),
    ],
)
def test_a_gate_that_cannot_work_is_refused(keys, message):
    with pytest.raises(InvalidError, match=message):
        Band(parse(Config, {"analyser": ANALYSER | keys}).analyser, CARRIER_HZ)


@contextmanager
def metering(**keys):
    """Gives `measure(*powers_mw)`, which reads each power in turn, and the emulator's port."""
    settings, level_mw = parse(Config, {"meter": METER | keys}).meter, [1.0]
    with TcpPort(MeterEmulator(settings.model_dump(), lambda: level_mw[0])) as port:
        meter = PowerMeter(settings.model_copy(update={"address": port.address}), 28e9)

        async def run(powers_mw):
            async with meter.opened():
                return [await meter.power_dbm() for level_mw[0] in powers_mw]

        yield (lambda *powers_mw: asyncio.run(run(powers_mw))), port


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"unit": "mw", "averages": 3},
        {"unit": "dBm", "trigger": [], "query": "READ?"},
        {"unit": "dBm", "trigger": ["INIT", "CALC:MARK1:MAX"], "query": "CALC:MARK1:Y?"},
        {"trigger": [], "settle_s": 0.02},
    ],
)
def test_a_meter_reads_the_present_power_and_gets_its_settings_back(keys):
    with metering(**keys) as (measure, port):
        port.device.settings |= {"INIT:CONT": "1", "SENS:FREQ": "+5.0E+07"}
        before = dict(port.device.settings)
        assert measure(1e-3, 10, 2e-7) == pytest.approx([-30, 10, -66.9897])
        assert (port.device.settings, port.device.errors) == (before, [])


def test_the_manuals_meters_run():
    blocks = re.findall(
        r"```toml\n(\[meter\].*?)```", (ROOT / "docs/hardware.md").read_text(), re.S
    )
    assert len(blocks) == 2
    for block in blocks:
        with metering(**{"trigger": []} | tomllib.loads(block)["meter"]) as (measure, _):
            assert measure(1e-3, 10) == pytest.approx([-30, 10])


def test_a_meter_that_refuses_clamps_or_has_another_unit_is_not_believed():
    with metering() as (measure, port):
        handlers = port.device.handlers
        handlers["FETC?"] = lambda _: "-43.2"
        with pytest.raises(HardwareError, match=r"no power in W; check meter\.unit"):
            measure(1)
        handlers["FETC?"] = lambda _: "-1.0E-12"  # noise
        assert measure(1) == [-200]
        del handlers["INIT:IMM"]
        with pytest.raises(HardwareError, match="refused a reading: -113"):
            measure(1)
        handlers["SENS:FREQ"] = lambda _: port.device.settings.update({"SENS:FREQ": "18E9"})
        with pytest.raises(HardwareError, match="cannot measure at 28 GHz, only 18 GHz"):
            measure(1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"setup": ["FREQ {frequency}"]}, r"meter\.setup.*takes \{frequency_hz\}"),
        ({"setup": ["FREQ {frequency_hz.real}"]}, r"meter\.setup"),
        ({"setup": ["FREQ {frequency_hz:,}"]}, r"meter\.setup.*plain number"),
        ({"setup": ["FREQ {"]}, r"meter\.setup"),
        ({"setup": ["*RST"]}, "setup.*restore"),
        ({"trigger": "INIT\n*RST"}, r"meter\.trigger.*one line"),
        ({"trigger": "INIT;*OPC?"}, r"meter\.trigger.*no answer"),
        ({"trigger": []}, "previous pattern"),
        ({"query": "FETC"}, r"meter\.query"),
        ({"unit": "V"}, r"meter\.unit"),
    ],
)
def test_a_mistake_in_a_meters_lines_is_refused_by_its_key(keys, message):
    with pytest.raises(InvalidError, match=message):
        parse(Config, {"meter": METER | keys})
