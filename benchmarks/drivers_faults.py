"""The native driver against the C firmware, over a pseudo-terminal that spoils bytes.

    python -m benchmarks.drivers_faults [--patterns 10000] [--seed 0]

What the firmware holds is taken from its output callback, never from the protocol.
"""

import argparse
import logging
import struct
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.report import machine
from dmactl_drivers.antenna import Antenna, PatternError
from dmactl_drivers.boards.native import NativeSettings
from dmactl_drivers.outputs import BiasRules
from dmactl_drivers.wiring import wire_in_order
from dmactl_simulator.emulators import Device, Faults, PtyPort

FIRMWARE = Path(__file__).parent.parent / "drivers" / "firmware"
SHAPE = (16, 16)
MISHAPS = ("reboot", "unplugging", "silence", "lost answers", "burst of noise")
HANG_S = 60


class HostFirmware(Device):
    """drivers/firmware/host/harness.c as a device."""

    def __init__(self, harness: Path, outputs: int, bits: int) -> None:
        command = [str(harness), str(outputs), str(bits)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.outputs = np.zeros(outputs, dtype=np.uint16)

    def receive(self, data: bytes) -> bytes:
        self._process.stdin.write(struct.pack("I", len(data)) + data)
        self._process.stdin.flush()
        answers = self._process.stdout
        sent = answers.read(struct.unpack("I", answers.read(4))[0])
        self.outputs = np.frombuffer(answers.read(self.outputs.nbytes), np.uint16)
        return sent

    def reboot(self) -> bytes:
        return self.receive(b"")

    def close(self) -> None:
        self._process.communicate()
        if self._process.returncode:
            raise RuntimeError("the firmware failed; the sanitizer's report is above")


def build_firmware(folder: Path, *targets: str) -> None:
    subprocess.run(["make", "-s", "-C", FIRMWARE, f"BUILD={folder}", *targets], check=True)


def native_antenna(address: str, shape=SHAPE, **keys) -> Antenna:
    outputs = shape[0] * shape[1]
    boards = {"board": NativeSettings(driver="native", address=address, outputs=outputs, **keys)}
    return Antenna(boards, wire_in_order(boards, shape), shape, BiasRules())


def fault_run(harness: Path, folder: Path, patterns: int, seed: int, mishap_every: int) -> Counter:
    random = np.random.default_rng(seed)
    faults = Faults(lose=1e-4, corrupt=1e-4, stray=1e-4, delay=3e-5, delay_s=0.05, seed=seed)
    counts = Counter()
    quick = {"timeout_s": 0.02, "connect_timeout_s": 0.05, "baud_rate": 1_000_000}
    with (
        closing(HostFirmware(harness, 256, 8)) as firmware,
        PtyPort(firmware, folder / "tty", faults) as port,
        closing(native_antenna(port.address, **quick)) as antenna,
    ):
        kept = np.ones(SHAPE, dtype=np.int64)
        antenna.open()
        antenna.resume(kept, None)
        for index in range(1, patterns + 1):
            changed = random.random(SHAPE) < random.choice([0.01, 0.2, 1.0])
            codes = np.where(changed, random.integers(0, 256, SHAPE), kept)
            if index % mishap_every == 0:
                mishap = MISHAPS[index // mishap_every % len(MISHAPS)]
                counts[mishap] += 1
                _begin(mishap, port)
            started = time.monotonic()
            try:
                antenna.write(codes, None)
                kept, outcome = codes, "acknowledged"
            except PatternError:
                outcome = "refused"
            counts["longest write, ms"] = max(
                counts["longest write, ms"], round(1e3 * (time.monotonic() - started))
            )
            port.plug()
            faults.silent, faults.mute, faults.corrupt = False, False, 1e-4
            if outcome == "refused":
                _await_recovery(antenna)
            with port.lock:
                counts[f"{outcome}, and the firmware differs"] += bool(
                    (firmware.outputs != kept.ravel()).any()
                )
            counts[outcome] += 1
        counts["bytes lost, corrupted, stray or late"] = faults.injected
    return counts


def _begin(mishap: str, port: PtyPort) -> None:
    port.faults.silent = mishap == "silence"
    port.faults.mute = mishap == "lost answers"
    if mishap == "burst of noise":
        port.faults.corrupt = 0.01
    elif mishap == "reboot":
        port.reboot()
    elif mishap == "unplugging":
        port.unplug()


def _await_recovery(antenna: Antenna) -> None:
    deadline = time.monotonic() + HANG_S
    while antenna.delivery() != "acknowledged":
        if time.monotonic() > deadline:
            raise TimeoutError("the board was not restored")
        time.sleep(0.005)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patterns", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable()  # Every injected fault would be reported.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        build_firmware(folder, f"{folder}/harness")
        counts = fault_run(folder / "harness", folder, options.patterns, options.seed, 50)
    print(f"{machine('pyserial')}, seed {options.seed}\n")
    print(f"| {options.patterns} patterns | Count |\n|---|---|")
    for what, count in sorted(counts.items()):
        print(f"| {what} | {count} |")
    sys.exit(any(count for what, count in counts.items() if what.endswith("differs")))


if __name__ == "__main__":
    main()
