"""Each board's bytes, against worked examples and recordings rather than our own emulators."""

import re
from contextlib import contextmanager

import numpy as np
import pytest

from dmactl_drivers.boards.registry import find_driver
from dmactl_drivers.errors import ProtocolError
from dmactl_drivers.links import LinkSettings, make_link
from dmactl_simulator.emulators import Device, PtyPort
from dmactl_simulator.emulators.boards import find_emulator
from tests.support import SHARED, wait_until

DUKE_SHEET = SHARED / "hardware" / "duke-dma-arduino.md"


class Transcript(Device):
    """Answers each expected message in turn. Anything else stays in `heard`."""

    def __init__(self, exchanges, banner=b""):
        self.exchanges, self.banner, self.heard = list(exchanges), banner, b""

    def connected(self):
        return self.banner

    def receive(self, data):
        self.heard += data
        sent = b""
        while self.exchanges and self.heard.startswith(self.exchanges[0][0]):
            message, reply = self.exchanges.pop(0)
            self.heard, sent = self.heard[len(message) :], sent + reply
        return sent


@pytest.fixture
def talk(tmp_path):
    @contextmanager
    def connect(device, driver, **keys):
        board_type = find_driver(driver)
        settings = board_type.Settings(driver=driver, address="x", timeout_s=20, **keys)
        if device is None:
            device = find_emulator(driver)(settings.model_dump(), settings.output_count)
        line_end = board_type.line_end_for(settings)
        with (
            PtyPort(device, tmp_path / "tty") as port,
            make_link(LinkSettings(port.address, timeout_s=20, line_end=line_end)) as link,
        ):
            yield board_type(settings, link), device
            if isinstance(device, Transcript):
                wait_until(lambda: not device.exchanges, timeout_s=20)
                assert device.heard == b""

    return connect


@pytest.mark.skipif(
    not DUKE_SHEET.exists(), reason="the recording is in ../shared, which is absent"
)
def test_duke_firmware_a_replays_the_recorded_exchange(talk):
    recorded = re.findall(r"^\| ((?:\d+ ){12})\| `(.+)` \|$", DUKE_SHEET.read_text(), re.MULTILINE)
    assert len(recorded) == 8
    codes = np.zeros((12, 8))
    exchanges = [(b"s12e", b"<Received: 12 from serial.>")]
    for words, receipt in recorded:
        for chip, word in zip(range(11, -1, -1), map(int, words.split()), strict=True):
            codes[chip, word // 4096 - 1] = word % 4096 // 16
        # The recording holds only the receipts. Echo and debug text follow from the firmware.
        debug = "".join("here" * len(word) + " " for word in words.split())
        exchanges.append((f"<{words}>".encode(), f"<{words}>{debug}<{receipt}>".encode()))
    assert codes[::-1, 7].tolist() == [255, 25, 105, 140, 165, 255, 175, 145, 115, 55, 255, 180]
    keys = {"firmware": "a", "chips": 12, "connect_timeout_s": 20}
    with talk(Transcript(exchanges, b"<READY>\r\n"), "duke-dma", **keys) as (board, _):
        board.identify()
        board.write(codes.ravel())
    with talk(None, "duke-dma", **keys) as (board, emulator):
        board.link.read_line()
        for message, reply in exchanges:
            board.link.write(message)
            assert board.link.read_exactly(len(reply)) == reply
        assert (emulator.outputs == codes.ravel()).all()


@pytest.mark.parametrize(
    ("firmware", "exchanges"),
    [
        (
            "b",
            [
                (b"%d %d 999999999 " % (4096 * a + 15, 4096 * a + 15 + 16 * (a == 1)), b"Done\r\n")
                for a in range(1, 9)
            ]
            + [(b"0 0 999999999 ", b"Done\r\n")],
        ),
        (
            "c",
            [
                (b" %d %d " % (4096 * a + 15, 4096 * a + 15 + 16 * (a == 1)), b"")
                for a in range(1, 9)
            ]
            + [(b" 0 0 ", b"")],
        ),
        ("shift-register", [(b" 0 1 0 1", b"")]),
    ],
)
def test_duke_sends_the_last_chip_first_and_leaves_the_chain_harmless(talk, firmware, exchanges):
    keys = {"firmware": firmware, "chips": 2, "connect_timeout_s": 20}
    with talk(Transcript(exchanges, b"\xf0Ready\r\n"), "duke-dma", **keys) as (board, _):
        board.identify()
        board.write(np.eye(16)[0])


def test_the_duke_emulator_latches_late_without_a_final_space(talk):
    with talk(None, "duke-dma", firmware="shift-register", chips=2) as (_, emulator):
        pass
    emulator.receive(b" 128 0")
    assert not emulator.outputs.any()
    wait_until(lambda: emulator.idle() == b"" and emulator.outputs.any())
    assert np.flatnonzero(emulator.outputs).tolist() == [15]


@pytest.mark.parametrize(
    ("on", "digits"),
    [(0, b"8" + b"0" * 63), (255, b"0" * 63 + b"1"), (np.arange(256) % 16 < 8, b"FF00" * 16)],
)
def test_ris_bit_order_with_a_banner_waiting(talk, on, digits):
    banner = b"\nOpen Source RIS\nFirmware version: 1.1\nSerial no.:  12\n\n#READY!\n"
    exchanges = [
        (b"\n?SerialNo\n", b"#SerNo:  12\n"),
        (b"!0x" + digits + b"\n", b"#OK\n"),
        (b"?Pattern\n", b"#0X" + digits + b"\n"),
    ]
    values = np.zeros(256)
    values[on] = 1
    with talk(Transcript(exchanges, banner), "open-source-ris") as (board, _):
        assert board.identify() == "Open Source RIS, serial number 12"
        board.write(values)


def test_ris_recovers_from_half_a_message(talk):
    with talk(None, "open-source-ris") as (board, emulator):
        assert emulator.receive(b"!0x12?SerialNo\n") == b""
        assert emulator.receive(b"?SerialNo\r\n") == b""
        board.link.write(b"!0x12")
        assert board.identify().endswith("number 1")


def test_qdac2_commands_and_recorded_replies(talk):
    no_error = (b"syst:err:all?\n", b'0, "No error"\n')
    exchanges = [
        (b"*IDN?\n", b"QDevil, QDAC-II, 3, 10-1.4\n"),
        no_error,
        (b"sour3:rang high\n", b""),
        no_error,
        (b"sour3:volt:mode fix\nsour3:volt 1.250000\n", b""),
        no_error,
        (b"sour3:volt?\n", b"0.7\n"),  # still slewing
        (b"sour3:volt?\n", b"1.25\n"),
    ]
    with talk(Transcript(exchanges), "qdac2") as (board, _):
        board.identify()
        board.write(np.where(np.arange(24) == 2, 1.25, np.nan))


def test_qdac2_firmware_that_is_too_old_is_refused(talk):
    with talk(None, "qdac2") as (board, emulator):
        emulator.firmware = "7-0.17.0"
        with pytest.raises(ProtocolError, match="update it"):
            board.identify()


@pytest.mark.parametrize("variant", [{}, {"code_for_each_item": True, "value_separator": ","}])
def test_basel_codes_are_the_vendors_and_no_channel_is_on_before_it_is_set(talk, variant):
    volts = np.array([-2.5, 0, 1, 10] * 6)
    with talk(None, "basel-lnhr-dac2", synchronous=not variant) as (board, emulator):
        vars(emulator).update(variant, power_on_code=0)
        emulator.reboot()
        seen = []
        emulator.on_change = lambda: seen.append(emulator.outputs)
        assert board.identify() == "LNHR DAC II, SN 00000000001"
        board.write(volts)
        assert emulator.codes == [0x600000, 0x7FFFFF, 0x8CCCCC, 0xFFFFFF] * 6
        assert np.min(seen) == pytest.approx(-2.5, abs=1e-6)
        if not variant:
            seen.clear()
            board.stage(reverse := volts[::-1])
            assert np.allclose(seen, volts, atol=1e-6)
            seen.clear()
            board.write(reverse)
            assert np.allclose(seen, reverse, atol=1e-6)
