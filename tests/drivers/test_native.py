"""The native protocol: the driver, the C firmware and the emulator, each against the others."""

import binascii
import re
import shutil
import subprocess
import zlib
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from benchmarks.drivers_avr import run_sketch
from benchmarks.drivers_faults import HostFirmware, build_firmware, fault_run, native_antenna
from dmactl_drivers.boards.native_frames import Command, Frame, Status, decode, encode
from dmactl_simulator.emulators import PtyPort
from dmactl_simulator.emulators.boards.native import NativeEmulator
from tests.support import ROOT

PATIENT = {"timeout_s": 20}
AVR_FOLDERS = ("/usr/share/arduino/hardware/arduino/avr", "/usr/include/simavr")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    if not all(map(shutil.which, ("make", "cc", "g++"))):
        pytest.skip("needs make and C and C++ compilers")
    folder = tmp_path_factory.mktemp("firmware")
    build_firmware(folder, "host", "CHIPS=3")
    return folder


def replies(sent):
    return [decode(frame) for frame in sent.split(b"\0") if frame]


def commit(sequence, pattern):
    return encode(Frame(sequence, Command.COMMIT, zlib.crc32(pattern).to_bytes(4, "little")))


@pytest.mark.parametrize(
    ("outputs", "bits"), [(256, 8), (253, 8), (13, 1), (300, 12), (5, 16), (7, 3)]
)
def test_the_driver_sets_and_reads_the_c_firmware(built, tmp_path, outputs, bits):
    random = np.random.default_rng(0)
    with (
        closing(HostFirmware(built / "harness", outputs, bits)) as firmware,
        PtyPort(firmware, tmp_path / "tty") as port,
        closing(native_antenna(port.address, (1, outputs), bits=bits, **PATIENT)) as antenna,
    ):
        antenna.open()
        connection = antenna.connections[0]
        codes = np.full((1, outputs), 2**bits - 1)
        for share in (0, 1, 0.1, 0, 0.5, 1):
            changed = random.random(outputs) < share
            codes = np.where(changed, random.integers(0, 2**bits, outputs), codes)
            assert antenna.write(codes, None) == "acknowledged"
            assert (firmware.outputs == codes).all()
            with connection.lock:
                assert (connection.board.read_back(np.ones(outputs, bool)) == codes).all()


def test_a_full_pattern_is_under_300_bytes_and_a_small_change_far_fewer(tmp_path):
    with (
        PtyPort(NativeEmulator({"bits": 8}, 256), tmp_path / "tty") as port,
        closing(native_antenna(port.address, **PATIENT)) as antenna,
    ):
        connection = antenna.connections[0]
        connection.connect()

        def cost(codes):
            before = connection.link.bytes_sent + connection.link.bytes_received
            antenna.write(codes, None)
            assert (port.device.outputs == codes.ravel()).all()
            return connection.link.bytes_sent + connection.link.bytes_received - before

        codes = np.full((16, 16), 255)  # With no zero in it, this is the worst case for COBS.
        assert 256 < cost(codes) < 300
        codes[3, 4] = 7
        assert cost(codes) == 43
        port.reboot()
        codes[3, 4] = 8
        assert cost(codes) > 300  # The changes are refused, and the whole pattern follows.


def test_no_acknowledged_pattern_differs_under_faults(built, tmp_path):
    counts = fault_run(built / "harness", tmp_path, patterns=200, seed=1, mishap_every=20)
    assert counts["acknowledged, and the firmware differs"] == 0
    assert counts["refused, and the firmware differs"] == 0
    assert counts["acknowledged"] > 50
    assert counts["refused"] >= 6  # two each of unplugging, silence and lost answers
    assert counts["bytes lost, corrupted, stray or late"] > 5


def test_only_a_commit_with_the_right_digest_moves_an_output(built):
    with closing(HostFirmware(built / "harness", 4, 7)) as firmware:
        for request, status in [
            (commit(1, b"\1\2\3\4"), Status.NO_PATTERN),
            (encode(Frame(2, Command.STAGE_CHANGES, b"\0\0\1")), Status.NO_PATTERN),
            (encode(Frame(3, Command.STAGE_ALL, b"\1\2\3")), Status.BAD_LENGTH),
            (encode(Frame(4, Command.STAGE_ALL, b"\1\2\3\x80")), Status.OUT_OF_RANGE),
            (encode(Frame(5, Command.STAGE_ALL, b"\1\2\3\4", version=2)), Status.BAD_VERSION),
            (encode(Frame(6, 77, b"")), Status.BAD_COMMAND),
            (encode(Frame(7, Command.STAGE_ALL, b"\1\2\3\4")), Status.OK),
            (commit(8, b"\1\2\3\5"), Status.MISMATCH),
        ]:
            assert [reply.kind for reply in replies(firmware.receive(request))] == [status]
            assert not firmware.outputs.any()
        firmware.receive(commit(9, b"\1\2\3\4"))
        assert firmware.outputs.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(("outputs", "bits"), [(5, 1), (4, 7), (3, 12)])
def test_firmware_and_emulator_agree_on_generated_traffic(built, outputs, bits):
    random = np.random.default_rng(bits)
    emulator = NativeEmulator({"bits": bits}, outputs)
    pattern, statuses = b"", set()
    with closing(HostFirmware(built / "harness", outputs, bits)) as firmware:
        for sequence in range(3000):
            payload = bytes(random.choice([0, 0, 0, 1, 2, 15, 255], random.integers(9)).tolist())
            kind = int(random.choice([0, 2, 2, 2, 3, 3, 4, 5, 6, 0x80]))
            request = encode(Frame(sequence, kind, payload, int(random.choice([1] * 20 + [2]))))
            if random.random() < 0.2:
                request = commit(sequence, pattern)
            elif random.random() < 0.1:
                request = request[: random.integers(len(request))] + random.bytes(300) + b"\0"
            answered = replies(firmware.receive(request))
            assert answered == replies(emulator.receive(request))
            assert (firmware.outputs == emulator.outputs).all()
            statuses |= {reply.kind for reply in answered}
            if kind == Command.STAGE_ALL:
                pattern = payload
    assert statuses == set(Status)


@given(st.binary(max_size=600), st.integers(0, 600))
@example(b"\1" * 248, 0)
@example(b"\1" * 250 + b"\0", 3)
def test_frames_come_back_whole_or_not_at_all(payload, position):
    frame = Frame(0x0101, Command.STAGE_ALL, payload)
    stuffed = bytearray(encode(frame)[1:-1])
    assert 0 not in stuffed
    assert decode(bytes(stuffed)) == frame
    stuffed[position % len(stuffed)] ^= 0x10
    assert decode(bytes(stuffed)) is None


def test_the_specifications_example_is_what_the_firmware_does(built):
    text = (ROOT / "docs" / "native-protocol.md").read_text()
    exchanges = re.findall(
        r"host: +([0-9A-F ]+?)(?:  .*)?\n +board: +([0-9A-F ]+?)(?:  .*)?\n", text
    )
    assert len(exchanges) == 3
    assert binascii.crc_hqx(b"123456789", 0xFFFF) == 0x29B1
    with closing(HostFirmware(built / "harness", 4, 8)) as firmware:
        for request, reply in exchanges:
            assert firmware.receive(bytes.fromhex(request)) == bytes.fromhex(reply)
        assert firmware.outputs.tolist() == [10, 0, 255, 40]


def latches(program, pattern):
    requests = encode(Frame(1, Command.STAGE_ALL, pattern)) + commit(2, pattern)
    done = subprocess.run([program], input=requests, capture_output=True, check=True)
    assert [reply.kind for reply in replies(done.stdout)] == [Status.OK] * 2
    return done.stderr.decode().split()


def test_the_sketch_shifts_out_the_farthest_chip_first(built):
    assert latches(built / "shift-registers.host", b"\x01\x02\x80") == ["800201"]
    # An LTC1665's word is address 1 to 8, code, and four bits that do not matter.
    assert latches(built / "ltc1665.host", bytes(range(24))) == [
        "".join(f"{channel + 1}{8 * chip + channel:02x}0" for chip in (2, 1, 0))
        for channel in range(8)
    ]


@pytest.mark.slow
@pytest.mark.skipif(
    not (shutil.which("avr-g++") and all(Path(each).exists() for each in AVR_FOLDERS)),
    reason="needs gcc-avr, arduino-core-avr, libsimavr-dev and libelf-dev",
)
def test_the_sketch_fits_an_uno_and_runs_under_simavr(tmp_path):
    build_firmware(tmp_path, "sketch", "simulator")
    for variant in ("ltc1665", "shift-registers"):
        sizes = subprocess.check_output(["avr-size", tmp_path / f"{variant}.elf"], text=True)
        text, data, bss = map(int, sizes.splitlines()[1].split()[:3])
        assert 2000 < text + data < 32256
        assert data + bss < 2048 - 512  # leaving room for the stack
        counts = run_sketch(tmp_path, variant, chips=32, patterns=4)
        assert counts == {"acknowledged": 4, "wrong": 0, "latched by reopening": 0}
