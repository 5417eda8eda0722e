"""The Basel LNHR DAC II: set, query and synchronous-update commands."""

import string

from dmactl_simulator.emulators.boards.base import BoardEmulator
from dmactl_simulator.emulators.device import LineDevice

_ZERO_VOLTS = 0x7FFFFF
_BANKS = {"L": range(12), "H": range(12, 24)}


class BaselEmulator(LineDevice, BoardEmulator):
    """What the sources leave open is an attribute, so that a test can try it both ways."""

    line_end = b"\r\n"
    code_for_each_item = False
    value_separator = ";"
    power_on_code = _ZERO_VOLTS

    def power_on(self) -> None:
        count = len(self.outputs)
        self.codes = [self.power_on_code] * count
        self.registered = list(self.codes)
        self.is_on = [False] * count
        self.bandwidths = ["LBW"] * count
        self.holding = {"L": False, "H": False}

    def answer(self, line: str) -> str | bytes:
        line = line.upper()
        if line == "IDN?":
            return b"LNHR DAC II\r\nSN %011d\r\nRevision 3.4.9u\r\r" % self.serial_number
        if line.endswith("?"):
            return self._query(*line.partition(" ")[::2])
        if line.startswith("C "):
            results = [self._control(line[2:])]
        else:
            results = [self._set(*item.partition(" ")[::2]) for item in line.split(";")]
        pairs = zip(self.codes, self.is_on, strict=True)
        self.drive([code / 838860.74 - 10 if on else 0.0 for code, on in pairs])
        return ";".join(results) if self.code_for_each_item else max(results)

    def _channels(self, word: str) -> list[int]:
        return [each for each in range(len(self.codes)) if word in ("ALL", str(each + 1))]

    def _is_holding(self, channel: int) -> bool:
        return self.holding["L" if channel < 12 else "H"]

    def _query(self, target: str, what: str) -> str:
        if target == "C" and what in ("UM-L?", "UM-H?"):
            return str(int(self.holding[what[3]]))
        answers = [
            {
                "V?": f"{self.codes[channel]:06X}",
                "VR?": f"{self.registered[channel]:06X}",
                "S?": "ON" if self.is_on[channel] else "OFF",
                "BW?": self.bandwidths[channel],
                "M?": "SYN" if self._is_holding(channel) else "DAC",
            }.get(what, "?")
            for channel in self._channels(target)
        ]
        return (self.value_separator if what == "V?" else ";").join(answers) or "?"

    def _control(self, command: str) -> str:
        if command in ("UM-L 0", "UM-L 1", "UM-H 0", "UM-H 1"):
            self.holding[command[3]] = command[5] == "1"
        elif command in ("SYNC-L", "SYNC-H", "SYNC-LH"):
            for channel in self._channels("ALL"):
                if any(channel in _BANKS[bank] for bank in command[5:]):
                    self.codes[channel] = self.registered[channel]
        else:
            return "4"
        return "0"

    def _set(self, target: str, value: str) -> str:
        channels = self._channels(target)
        if not channels or not value:
            return "2" if channels else "1"
        for channel in channels:
            if value in ("ON", "OFF"):
                self.is_on[channel] = value == "ON"
            elif value in ("LBW", "HBW"):
                self.bandwidths[channel] = value
            elif not set(value) <= set(string.hexdigits):
                return "4"
            elif int(value, 16) > 0xFFFFFF:
                return "3"
            else:
                self.registered[channel] = int(value, 16)
                if not self._is_holding(channel):
                    self.codes[channel] = self.registered[channel]
        return "0"
