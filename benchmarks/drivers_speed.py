"""Bytes and time for one pattern on each driver, against its emulator.

    python -m benchmarks.drivers_speed [--seconds 2]

Pseudo-terminals and loopback have no baud rate, so the measured time is what dmactl, the
operating system and the driver's required pauses add to the wire's. The time that the emulator
spends on the bytes is taken off. The wire's limit is computed, at 10 bits for each byte.
"""

import argparse
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.report import machine
from dmactl.config import Config
from dmactl.model.schema import parse
from dmactl.testbed.backends.hardware import HardwareBackend
from dmactl.testbed.emulation import Emulation

SERIAL = {"address": "/dev/ttyUSB0"}
SOURCE = {"address": "TCPIP::127.0.0.1::5025::SOCKET", "volts_per_code": 0.035}
NATIVE = SERIAL | {"driver": "native", "outputs": 256}
DUKE = SERIAL | {"driver": "duke-dma", "chips": 32}
BASEL = SOURCE | {"driver": "basel-lnhr-dac2"}
SCPI = SOURCE | {
    "driver": "scpi",
    "channels": 24,
    "output_range_v": [0, 10],
    "set_voltage": "SOUR{channel}:VOLT {volts:.4f}",
    "read_voltage": "SOUR{channel}:VOLT?",
}
# Name, keys, outputs, states, outputs changed by each pattern
CASES = [
    ("native", NATIVE, 256, 256, 256),
    ("native, 4 outputs change", NATIVE, 256, 256, 4),
    ("native, 1 bit", NATIVE | {"bits": 1}, 256, 2, 256),
    ("duke-dma a", DUKE | {"firmware": "a"}, 256, 256, 256),
    ("duke-dma b", DUKE | {"firmware": "b"}, 256, 256, 256),
    ("duke-dma c", DUKE | {"firmware": "c"}, 256, 256, 256),
    ("duke-dma shift-register", DUKE | {"firmware": "shift-register"}, 256, 2, 256),
    ("open-source-ris", SERIAL | {"driver": "open-source-ris"}, 256, 2, 256),
    ("qdac2", SOURCE | {"driver": "qdac2"}, 24, 256, 24),
    ("basel-lnhr-dac2", BASEL, 24, 256, 24),
    ("basel-lnhr-dac2, not synchronous", BASEL | {"synchronous": False}, 24, 256, 24),
    ("scpi", SCPI, 24, 256, 24),
]


def measure(folder: Path, keys: dict, outputs: int, states: int, changed: int, seconds: float):
    """Bytes sent and received, the baud rate, the wire's seconds and our own, as medians."""
    backend_keys = {"kind": "hardware", "boards": [keys], "bias_limits_v": [0, 10], "poll_s": 3600}
    if keys["driver"] == "native":
        del backend_keys["bias_limits_v"]
    aperture = {"strips": 1, "elements_per_strip": outputs}
    sections = {"aperture": aperture, "calibration": {"ideal_states": states}}
    config = parse(Config, sections | {"backend": backend_keys})
    random = np.random.default_rng(0)
    codes = np.zeros((1, outputs), dtype=np.int64)
    with (
        Emulation(config, folder) as emulation,
        closing(HardwareBackend(emulation.config)) as backend,
    ):
        busy_s = _time_spent_by(emulation.boards["board0"])
        link = backend.antenna.connections[0].link
        backend.open()
        backend.write(codes, None)
        rows = []
        ends = time.monotonic() + seconds
        while len(rows) < 5 or time.monotonic() < ends:
            codes = codes.copy()
            codes[0, :changed] = (codes[0, :changed] + random.integers(1, states, changed)) % states
            before = [link.bytes_sent, link.bytes_received, time.perf_counter() - busy_s[0]]
            backend.write(codes, None)
            after = [link.bytes_sent, link.bytes_received, time.perf_counter() - busy_s[0]]
            rows.append(np.subtract(after, before))
    sent, received, own_s = np.median(rows, axis=0)
    # Firmware a echoes while it listens, so what it sends covers what it is sent.
    on_the_wire = received if keys.get("firmware") == "a" else sent + received
    return sent, received, link.settings.baud_rate, link.transfer_time_s(on_the_wire), own_s


def _time_spent_by(board) -> list[float]:
    total_s, receive = [0.0], board.receive

    def timed(data: bytes) -> bytes:
        started = time.thread_time()
        reply = receive(data)
        total_s[0] += time.thread_time() - started
        return reply

    board.receive = timed
    return total_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=2.0, help="for each driver")
    seconds = parser.parse_args().seconds
    print(machine("pyserial", "pyvisa", "pyvisa-py"), end="\n\n")
    print("| Driver | Outputs | Sent, B | Received, B | Baud | Wire, ms | dmactl's own, ms |")
    print("|---|---|---|---|---|---|---|")
    for name, keys, outputs, states, changed in CASES:
        with tempfile.TemporaryDirectory() as folder:
            sent, received, baud, wire_s, own_s = measure(
                Path(folder), keys, outputs, states, changed, seconds
            )
        print(
            f"| {name} | {outputs} | {sent:.0f} | {received:.0f} | {baud} | {1e3 * wire_s:.1f} "
            f"| {1e3 * own_s:.2f} |"
        )


if __name__ == "__main__":
    main()
