"""The NanoVNA's text shell, and the registers and queue of the V2."""

import numpy as np

from dmactl_simulator.emulators.analysers.bench import Bench
from dmactl_simulator.emulators.device import Device, LineDevice

_REFERENCE_WAVE = complex(6e8, -7e8)
_VALUE_BYTES = {0x20: 1, 0x21: 2, 0x22: 4, 0x23: 8}
_COMMAND_BYTES = {0x10: 2, 0x18: 3} | {code: 2 + count for code, count in _VALUE_BYTES.items()}


class NanoVnaEmulator(LineDevice):
    """Clear `has_mask` for the older firmware, whose `scan` prints nothing."""

    line_end = b"\r"
    highest_hz = 2.7e9

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self.has_mask = True
        self.paused = False

    def answer(self, line: str) -> bytes:
        return "\r\n".join([line, *self._run(line.split()), "ch> "]).encode("latin-1")

    def _run(self, words: list[str]) -> list[str]:
        match words:
            case []:
                return []
            case ["version"]:
                return ["1.2.00-emulated"]
            case ["resume"]:
                self.paused = False
                return []
            case ["scan", start, stop, points, mask] if self.has_mask:
                try:
                    return self._scan(int(start), int(stop), int(points), int(mask, 0))
                except ValueError:
                    return ["frequency range is invalid"]
            case ["scan", *_]:
                return ["usage: scan {start(Hz)} {stop(Hz)} [points]"]
        return [f"{words[0]}?"]

    def _scan(self, start_hz: int, stop_hz: int, points: int, mask: int) -> list[str]:
        self.paused = True
        frequencies_hz = np.minimum(np.linspace(start_hz, stop_hz, points), self.highest_hz)
        columns = [[f"{f:.0f}" for f in frequencies_hz]] if mask & 1 else []
        for bit, receiver_port in ((2, 1), (4, 2)):
            if mask & bit:
                values = self.bench.sweep(receiver_port, 1, frequencies_hz)
                columns.append([f"{s.real:.9f} {s.imag:.9f}" for s in values])
        return [" ".join(row) for row in zip(*columns, strict=True)]


class NanoVnaV2Emulator(Device):
    """It sweeps without pause: a read starts at any point, and its first record is stale."""

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self.registers = {0x00: 100_000_000, 0x10: 1_000_000, 0x20: 101, 0xF0: 2, 0xF1: 1}
        self._pending = b""
        self._point = 0
        self._stale = [self._measure() for _ in range(3)]

    def receive(self, data: bytes) -> bytes:
        self._pending += data
        sent = b""
        while self._pending:
            length = _COMMAND_BYTES.get(self._pending[0], 1)
            if len(self._pending) < length:
                break
            command, self._pending = self._pending[:length], self._pending[length:]
            sent += self._run(command)
        return sent

    def _run(self, command: bytes) -> bytes:
        if command[0] == 0x10:
            return bytes([self.registers.get(command[1], 0) & 0xFF])
        if command[0] == 0x18:
            stale = self._stale[: command[2]]
            records = stale + [self._measure() for _ in range(command[2] - len(stale))]
            self._stale = [self._measure() for _ in range(3)]
            return b"".join(records)
        if command[0] in _VALUE_BYTES and command[1] == 0x30:
            self._stale = self._stale[-1:]  # the point that was under way
        elif command[0] in _VALUE_BYTES:
            self.registers[command[1]] = int.from_bytes(command[2:], "little")
        return b""

    def _measure(self) -> bytes:
        self._point = (self._point + 1) % max(self.registers[0x20], 1)
        frequency_hz = self.registers[0x00] + self._point * self.registers[0x10]
        through = self.bench.sweep(2, 1, np.array([frequency_hz], dtype=np.float64))[0]
        waves = _REFERENCE_WAVE * np.array([1, 0, through])
        counts = waves.view(np.float64).round().astype("<i4")
        return bytes(counts.data) + self._point.to_bytes(2, "little") + bytes(6)
