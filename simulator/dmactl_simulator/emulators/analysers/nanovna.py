"""The NanoVNA's text shell, and the registers and queue of the V2."""

import numpy as np

from dmactl_simulator.emulators.analysers.bench import Bench
from dmactl_simulator.emulators.device import Device, LineDevice

_REFERENCE_WAVE = complex(6e8, -7e8)
_VALUE_BYTES = {0x20: 1, 0x21: 2, 0x22: 4, 0x23: 8}
_COMMAND_BYTES = {0x10: 2, 0x18: 3} | {code: 2 + count for code, count in _VALUE_BYTES.items()}


class NanoVnaEmulator(LineDevice):
    """After main.c in DiSlord/NanoVNA-D. Clear `has_mask` for firmware whose `scan` is silent."""

    line_end = b"\r"
    board, highest_hz = "NanoVNA-H 4", 2.7e9

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self.has_mask = True
        self.paused = False
        self.sweep = [50_000, 900_000_000, 101]

    def answer(self, line: str) -> bytes:
        return "\r\n".join([line, *self._run(line.split()), "ch> "]).encode("latin-1")

    def _run(self, words: list[str]) -> list[str]:
        match words:
            case []:
                return []
            case ["version"]:
                return ["1.2.00-emulated"]
            case ["info"]:
                return [f"Board: {self.board}", "Licensed under GPL."]
            case ["sweep"]:
                return [" ".join(map(str, self.sweep))]
            case ["sweep", *numbers] if len(numbers) <= 3 and "".join(numbers).isdecimal():
                self.sweep[: len(numbers)] = map(int, numbers)
                return []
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
        # cmd_scan keeps the number of points, and echoes frequencies that it cannot reach.
        self.paused, self.sweep[2] = True, points
        frequencies_hz = np.linspace(start_hz, stop_hz, points)
        columns = [[f"{f:.0f}" for f in frequencies_hz]] if mask & 1 else []
        for bit, receiver_port in ((2, 1), (4, 2)):
            if mask & bit:
                values = self.bench.sweep(
                    receiver_port, 1, np.minimum(frequencies_hz, self.highest_hz)
                )
                columns.append([f"{s.real:.9f} {s.imag:.9f}" for s in values])
        return [" ".join(row) for row in zip(*columns, strict=True)]


class NanoVnaV2Emulator(Device):
    """After main2.cpp in nanovna-v2/NanoVNA2-firmware.

    It sweeps without pause: a read starts at any point, and its first record is stale. It starts
    with two values for each frequency, as another program may leave it.
    """

    highest_hz = 4.4e9

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self.registers = {0x00: 100_000_000, 0x10: 1_000_000, 0x20: 101, 0x22: 2}
        self.registers |= {0xF0: 2, 0xF1: 1, 0xF2: 3, 0xF3: 1, 0xF4: 3}
        self.screen_is_live = True
        self._pending = b""
        self._count = 0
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
        if command[0] in _COMMAND_BYTES:
            self.screen_is_live = command == b"\x20\x26\x02"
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
        self._count += 1
        point = self._count // max(self.registers[0x22], 1) % max(self.registers[0x20], 1)
        frequency_hz = min(self.registers[0x00] + point * self.registers[0x10], self.highest_hz)
        through = self.bench.sweep(2, 1, np.array([frequency_hz], dtype=np.float64))[0]
        if point == 0 and (self.registers[0xF3], self.registers[0xF4]) <= (1, 1):
            through *= 0.5  # NanoVNA-Saver's "S21 hack"; the size of the error is made up
        waves = _REFERENCE_WAVE * np.array([1, 0, through])
        counts = waves.view(np.float64).round().astype("<i4")
        return bytes(counts.data) + point.to_bytes(2, "little") + bytes(6)
