"""The QDevil QDAC-II: constant voltages, ranges and the error queue."""

import re

from dmactl_simulator.emulators.boards.base import BoardEmulator
from dmactl_simulator.emulators.device import LineDevice

_LIMIT_V = {"low": 2.0, "high": 10.0}
_UNDEFINED = '-113, "Undefined header"'
_NO_ERROR = '0, "No error"'


class Qdac2Emulator(LineDevice, BoardEmulator):
    """It starts in the low range, the less forgiving of the two that the sources suggest."""

    firmware = "10-1.4"

    def power_on(self) -> None:
        self.errors: list[str] = []
        self.ranges = ["low"] * len(self.outputs)
        self.modes = ["fix"] * len(self.outputs)

    def answer(self, line: str) -> str | None:
        line = line.lower()
        if source := re.fullmatch(r"sour([1-9]|1[0-9]|2[0-4]):(\S+) ?(.*)", line):
            return self._source(int(source[1]) - 1, source[2], source[3])
        if line == "*idn?":
            return f"QDevil, QDAC-II, {self.serial_number}, {self.firmware}"
        if line == "syst:err?":
            return self.errors.pop(0) if self.errors else _NO_ERROR
        if line == "syst:err:all?":
            queued, self.errors = self.errors, []
            return ", ".join(queued) or _NO_ERROR
        if line == "syst:err:coun?":
            return str(len(self.errors))
        if line == "*rst":
            self.reboot()
        elif line:
            self.errors.append(_UNDEFINED)
        return None

    def _source(self, index: int, header: str, argument: str) -> str | None:
        if header in ("volt?", "volt:last?"):
            return f"{self.outputs[index]:.6g}"
        if header == "rang?":
            return self.ranges[index].upper()
        if header == "rang" and argument in _LIMIT_V:
            self.ranges[index] = argument
        elif header == "volt:mode" and argument in ("fix", "list", "sweep"):
            self.modes[index] = argument
        elif header == "volt" and re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", argument):
            if abs(float(argument)) > _LIMIT_V[self.ranges[index]]:
                self.errors.append('-222, "Data out of range"')
            elif self.modes[index] == "fix":
                self.drive(float(argument), index)
        else:
            self.errors.append(_UNDEFINED)
        return None
