"""An Arduino program under simavr as an emulated device, with a chain of chips on its SPI.

    python -m benchmarks.drivers_avr [--patterns 100] [--chips 32]

runs dmactl's own sketch through the real driver. What the chips hold is taken from the SPI bytes
and the latch pin, never from the protocol.
"""

import argparse
import struct
import subprocess
import tempfile
from collections import deque
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.drivers_faults import build_firmware, native_antenna
from dmactl_simulator.emulators import Device, PtyPort

UNO_PIN_10 = ("atmega328p", 0x25, 2)  # PORTB
_STEP_US = 20_000


class AvrBoard(Device):
    """drivers/firmware/host/avr.c. As on an Arduino, opening the port resets it, not its chips."""

    def __init__(self, simulator: Path, program: Path, chips: int, bits: int, latch=UNO_PIN_10):
        command = [str(each) for each in (simulator, program, *latch)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self._process = subprocess.Popen(command, **pipes)
        self._chain = deque(bytes(size := chips * (1 if bits == 1 else 2)), maxlen=size)
        self._bits = bits
        self.outputs = np.zeros(8 * chips, dtype=int)
        self.latches = 0

    def connected(self) -> bytes:
        return self.run(b"", _STEP_US, reset=True)[0]

    reboot = connected

    def receive(self, data: bytes) -> bytes:
        sent, was_busy = self.run(data, _STEP_US)
        while was_busy:
            more, was_busy = self.run(b"", _STEP_US)
            sent += more
        return sent

    def run(self, data: bytes, for_us: int, reset: bool = False) -> tuple[bytes, bool]:
        """What the UART sent, and whether anything happened at all."""
        self._process.stdin.write(struct.pack("3I", reset, for_us, len(data)) + data)
        self._process.stdin.flush()
        events = self._process.stdout.read(struct.unpack("I", self._process.stdout.read(4))[0])
        sent = bytearray()
        for kind, value in struct.iter_unpack("cB", events):
            if kind == b"L":
                self._latch()
            else:
                (sent if kind == b"U" else self._chain).append(value)
        return bytes(sent), bool(events)

    def _latch(self) -> None:
        """The byte sent last lies in the nearest chip: a 74HC595, or half of an LTC1665."""
        self.latches += 1
        chain = np.array(self._chain, dtype=np.uint8)
        if self._bits == 1:
            self.outputs = np.unpackbits(chain[::-1], bitorder="little").astype(int)
            return
        for chip, word in enumerate(chain.view(">u2")[::-1].tolist()):
            if 1 <= word >> 12 <= 8:
                self.outputs[8 * chip + (word >> 12) - 1] = word >> 4 & 255

    def close(self) -> None:
        self._process.communicate()


def run_sketch(folder: Path, variant: str, chips: int, patterns: int) -> dict[str, int]:
    """Count the faults in random patterns, with the port reopened and noise sent after each."""
    bits, random = 1 if variant == "shift-registers" else 8, np.random.default_rng(0)
    counts = dict.fromkeys(["acknowledged", "wrong", "latched by reopening"], 0)
    with (
        closing(AvrBoard(folder / "avr", folder / f"{variant}.elf", chips, bits)) as board,
        PtyPort(board, folder / "tty") as port,
    ):
        for _ in range(patterns // 2):
            latches = board.latches
            antenna = native_antenna(port.address, (1, 8 * chips), bits=bits, timeout_s=20)
            with closing(antenna):
                antenna.open()
                counts["latched by reopening"] += board.latches - latches
                codes = random.integers(2**bits, size=(1, 8 * chips))
                for changed in (0, 1):  # a whole pattern, then one change
                    codes[0, random.integers(8 * chips)] ^= changed
                    counts["acknowledged"] += antenna.write(codes, None) == "acknowledged"
                    counts["wrong"] += bool((board.outputs != codes).any())
                    with port.lock:
                        board.receive(random.bytes(40))
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patterns", type=int, default=100)
    parser.add_argument("--chips", type=int, default=32)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        build_firmware(Path(folder), "sketch", "simulator", f"CHIPS={options.chips}")
        for variant in ("ltc1665", "shift-registers"):
            print(variant, run_sketch(Path(folder), variant, options.chips, options.patterns))


if __name__ == "__main__":
    main()
