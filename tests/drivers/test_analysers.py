"""Each driver, through real pyvisa or pyserial, against its emulator."""

import struct
from contextlib import ExitStack
from typing import get_args

import numpy as np
import pytest

from dmactl.config.analyser import AnalyserSettings
from dmactl.model import Aperture
from dmactl_drivers.analysers import ANALYSERS, SweepSettings, Switch
from dmactl_drivers.errors import LinkError, LinkTimeoutError, ProtocolError
from dmactl_drivers.links import LinkSettings, make_link
from dmactl_simulator import Layout, SimulatedAntenna
from dmactl_simulator.emulators import PtyPort, TcpPort
from dmactl_simulator.emulators.analysers import ANALYSER_EMULATORS, Bench, Probe, SwitchEmulator
from tests.support import wait_until

APERTURE = Aperture(
    strips=2,
    elements_per_strip=4,
    frequency_hz=2.4e9,
    attenuation_per_m=0.1,
    propagation_rad_per_m=70,
)
PROBE_M = (0.2, 0.1, 1.0)
BENCH_ANALYSERS = ["keysight-pna", "keysight-ena", "rohde-schwarz-znb", "copper-mountain"]


@pytest.fixture
def bench():
    return Bench(
        SimulatedAntenna(Layout(**APERTURE.model_dump()), 16), {1: 0, 3: 1}, {2: Probe(PROBE_M)}
    )


@pytest.fixture
def connect(bench, tmp_path):
    """`connect(driver)` gives an analyser, not yet open, and its emulator's port."""
    with ExitStack() as stack:

        def make(driver, emulator=None, timeout_s=30, frequency_hz=2.4e9, **sweep):
            device = ANALYSER_EMULATORS[emulator or driver](bench)
            port = PtyPort(device, tmp_path / "vna") if "nano" in driver else TcpPort(device)
            stack.enter_context(port)
            link = make_link(LinkSettings(port.address, timeout_s=timeout_s))
            analyser = ANALYSERS[driver](link, SweepSettings(frequency_hz, **sweep))
            stack.callback(analyser.close)
            return analyser, port

        yield make


def expected_s21(codes, strip):
    weights = (1j + np.exp(1j * (np.pi / 2 + 2 * np.pi * codes / 16))) / 2
    gains = (APERTURE.channel(PROBE_M) * APERTURE.guide() * weights).sum(axis=1)
    return pytest.approx(np.sqrt(APERTURE.element_coupling) * gains[strip], rel=1e-4)


def test_every_driver_can_be_configured_and_emulated():
    configurable = get_args(AnalyserSettings.model_fields["driver"].annotation)
    assert set(ANALYSERS) == set(ANALYSER_EMULATORS) == set(configurable)


@pytest.mark.parametrize("driver", ANALYSERS)
def test_each_reading_is_of_the_present_pattern_alone(connect, bench, driver):
    analyser, _ = connect(driver)
    analyser.open()
    for codes in np.random.default_rng(0).integers(16, size=(4, 2, 4)):
        bench.antenna.set_codes(codes)
        assert analyser.read(2, 1).mean() == expected_s21(codes, 0)


@pytest.mark.parametrize("driver", BENCH_ANALYSERS)
def test_ports_select_strips_and_sweeps_are_averaged(connect, bench, driver):
    analyser, port = connect(driver, averages=5)
    analyser.open()
    for source_port, strip in bench.feeds.items():
        assert analyser.read(2, source_port).mean() == expected_s21(bench.antenna.codes, strip)
    assert port.device.sweeps == 10
    with pytest.raises(ProtocolError, match="from port 7 to port 2: -224"):
        analyser.read(2, 7)
    assert analyser.read(2, 1).mean() == expected_s21(bench.antenna.codes, 0)


@pytest.mark.parametrize("driver", [*BENCH_ANALYSERS, "librevna"])
@pytest.mark.parametrize("frequency_hz", [2.4e9, 5e9, 500e9])
def test_the_users_set_up_comes_back(connect, driver, frequency_hz):
    analyser, port = connect(driver, frequency_hz=frequency_hz, if_bandwidth_hz=100, power_dbm=-20)

    def set_up():
        device = port.device
        return (
            dict(device.settings),
            dict(getattr(device, "traces", {})),
            getattr(device, "selected", ""),
        )

    before = set_up()
    if frequency_hz == 500e9:
        with pytest.raises(ProtocolError, match="cannot measure at 500 GHz"):
            analyser.open()
    else:
        analyser.open()
        analyser.read(2, 1)
        assert {"100", "-20"} <= set(port.device.settings.values())
        analyser.close()
    assert set_up() == before
    assert not port.device.errors


@pytest.mark.parametrize("driver", ["nanovna", "nanovna-v2"])
def test_a_nanovna_refuses_a_frequency_beyond_its_range(connect, driver):
    analyser, port = connect(driver, frequency_hz=5.8e9)
    with pytest.raises(ProtocolError, match=r"cannot measure at 5.8 GHz, only at (2.7|4.4) GHz"):
        analyser.open()
    port.device.board = "NanoVNA-F_V3"
    getattr(port.device, "registers", {}).update({0xF2: 2, 0xF3: 2, 0xF4: 2})  # a LiteVNA
    analyser.open()


def test_a_nanovna_v2_drops_a_bad_first_point_and_gives_its_screen_back(connect, bench):
    analyser, port = connect("nanovna-v2")
    port.device.registers[0xF4] = 1
    analyser.open()
    assert analyser.read(2, 1).mean() == expected_s21(bench.antenna.codes, 0)
    assert not port.device.screen_is_live
    analyser.close()
    assert port.device.screen_is_live


def test_a_librevna_that_is_too_old_clamps_or_is_paused_is_refused(connect):
    for keys, message in [
        ({"power_dbm": 10}, "cannot give 10 dBm, only 0 dBm"),
        ({"if_bandwidth_hz": 1}, "no IF bandwidth of 1 Hz"),
    ]:
        with pytest.raises(ProtocolError, match=message):
            connect("librevna", **keys)[0].open()
    analyser, port = connect("librevna")
    port.device.paused.add("S21")
    analyser.open()
    with pytest.raises(ProtocolError, match="S21 paused"):
        analyser.read(2, 1)
    analyser.close()
    port.device.identity = "LibreVNA,LibreVNA-GUI,dummy_serial,1.5.1-4d66a3f"
    del port.device.handlers["*ESR?"]
    with pytest.raises(ProtocolError, match=r"1\.5\.1.*1\.6\.0 or later"):
        analyser.open()


@pytest.mark.parametrize("driver", BENCH_ANALYSERS)
def test_a_users_sweep_type_and_processing_spoil_nothing_and_come_back(connect, bench, driver):
    analyser, port = connect(driver)
    device = port.device
    device.settings |= {"SENS:SWE:TYPE": "LOG", "CALC:FILT:TIME:STAT": "1", "CALC:SMO:STAT": "1"}
    device.traces["Trc2"], device.selected, device.after_block = (2, 2), "Trc2", b""
    if driver == "keysight-ena":
        del device.settings["CALC:TRAN:TIME:STAT"]  # an option that was not bought
    before = dict(device.settings)
    analyser.open()
    for _ in range(2):
        assert analyser.read(2, 1).mean() == expected_s21(bench.antenna.codes, 0)
    analyser.close()
    assert (device.settings, device.selected, device.errors) == (before, "Trc2", [])


def test_a_pna_is_refused_outside_its_calibration_and_keeps_it(connect):
    analyser, port = connect("keysight-pna", frequency_hz=5e9)
    port.device.calibrated_hz, port.device.selected = (10e6, 3e9), ""
    with pytest.raises(ProtocolError, match="error correction off"):
        analyser.open()
    assert port.device.settings["SENS:CORR:STAT"] == "1"


@pytest.mark.parametrize("driver", ANALYSERS)
def test_garbage_and_old_replies_are_never_a_reading(connect, bench, driver):
    analyser, port = connect(driver)
    port.faults.at_open = b"1.2340\n\xfe\x00"
    analyser.open()
    sent, receive = [], port.device.receive
    port.device.receive = lambda data: sent.append(receive(data)) or sent[-1]
    analyser.read(2, 1)
    sent.clear()
    analyser.read(2, 1)
    bench.antenna.set_codes(codes := np.full((2, 4), 3))
    port.send(b"".join(sent))
    wait_until(lambda: analyser.link._collect(1, None))  # They have arrived, and lie unread.
    assert analyser.read(2, 1).mean() == expected_s21(codes, 0)


def test_a_nanovna_runs_freely_again_afterwards_and_old_firmware_is_refused(connect):
    analyser, port = connect("nanovna")
    analyser.open()
    assert port.device.paused
    analyser.close()
    assert (port.device.paused, port.device.sweep[2]) == (False, 101)
    port.device.has_mask = False
    with pytest.raises(ProtocolError, match="firmware"):
        analyser.open()


def test_a_refused_setting_is_named_but_the_users_old_errors_are_not(connect):
    analyser, port = connect("keysight-pna", power_dbm=60)
    port.device.errors.append(-113)
    with pytest.raises(ProtocolError, match=r'refused SOUR1:POW 60: -222,"Data out of range"$'):
        analyser.open()


def test_an_instrument_of_another_family_is_left_untouched(connect):
    analyser, port = connect("keysight-pna", emulator="keysight-ena")
    before = dict(port.device.settings)
    with pytest.raises(ProtocolError, match="E5071C"):
        analyser.open()
    assert port.device.settings == before


def test_a_block_may_hold_newlines_and_an_overload_is_refused(connect, bench):
    analyser, _ = connect("keysight-pna")
    analyser.open()
    value = complex(*struct.unpack("<2d", b"\n\n\n\n\n\n\xe0?" * 2))
    bench.sweep = lambda *_: np.full(3, value)
    assert analyser.read(2, 1).mean() == pytest.approx(value, rel=1e-14)
    bench.sweep = lambda *_: np.full(3, 9.9e37 + 0j)
    with pytest.raises(ProtocolError, match="overloaded"):
        analyser.read(2, 1)


@pytest.mark.parametrize("driver", ["keysight-pna", "librevna", "nanovna", "nanovna-v2"])
def test_silence_is_an_error_and_never_an_old_reading(connect, bench, driver):
    analyser, port = connect(driver)
    analyser.open()
    analyser.read(2, 1)
    patient = analyser.link.settings
    analyser.link.settings = LinkSettings(port.address, timeout_s=0.2)
    vars(analyser)["_sweep_timeout_s"], port.faults.mute = 0.2, True
    with pytest.raises((LinkTimeoutError, LinkError)):
        analyser.read(2, 1)
    analyser.link.settings = patient
    port.unplug()
    with pytest.raises(LinkError):
        analyser.read(2, 1)


def test_the_emulator_punishes_a_read_without_a_sweep(bench):
    emulator = ANALYSER_EMULATORS["keysight-pna"](bench)
    emulator.receive(b"SENS:SWE:POIN 1\nCALC:PAR:DEF:EXT 'm','S21'\nCALC:PAR:SEL 'm'\n")
    stale = emulator.receive(b"CALC:DATA? SDATA\n")
    assert emulator.receive(b"SENS:SWE:MODE SING\nCALC:DATA? SDATA\n") == stale
    emulator.receive(b"*OPC?\n")
    assert emulator.receive(b"CALC:DATA? SDATA\n") != stale


@pytest.mark.parametrize("reply", [None, "1"])
def test_a_switch_is_set_by_its_template_and_checked(bench, reply):
    emulator = SwitchEmulator(bench, 1, ["ROUT:CLOS (@11)", "ROUT:CLOS (@12)"], reply)
    with TcpPort(emulator) as port:
        link = make_link(LinkSettings(port.address, timeout_s=30))
        switch = Switch(link, "ROUT:CLOS (@{channel})", [12, 11, 13], reply, settle_s=0)
        switch.open()
        for strip, connected in ((0, 1), (1, 0)):
            switch.select(strip)
            assert bench.feeds[1] == connected
        with pytest.raises(ProtocolError, match=r"ROUT:CLOS \(@13\)"):
            switch.select(2)
        switch.close()
