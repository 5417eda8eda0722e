"""A voltage source that knows just the commands which its configuration describes."""

import re

from dmactl_simulator.emulators.boards.base import BoardEmulator
from dmactl_simulator.emulators.device import LineDevice

_FIELD_FORMS = {"channel": r" *[0-9]+", "volts": r" *[-+]?[0-9]+\.?[0-9]*(?:e[-+]?[0-9]+)?"}


class ScpiEmulator(LineDevice, BoardEmulator):
    """With `enable` commands, an output stays at 0 V until it has had one.

    `no_error` and `reading` can take another maker's spelling.
    """

    no_error = '+0,"No error"'
    reading = "{volts:+.8E}"

    def power_on(self) -> None:
        self.line_end = self.keys["line_end"].encode()
        self.errors: list[str] = []
        self._set_v = [0.0] * len(self.outputs)
        self._enabled = [not self.keys["enable"]] * len(self.outputs)
        self._selected = 0
        roles = "identity_query", "error_query", "read_voltage", "set_voltage", "enable", "setup"
        self._commands = [
            (role, _pattern(template)) for role in roles for template in _listed(self.keys[role])
        ]

    def answer(self, line: str) -> str | None:
        for role, pattern in self._commands:
            if match := pattern.fullmatch(line):
                return self._obey(role, match.groupdict())
        self.errors.append('-113,"Undefined header"')
        return None

    def _obey(self, role: str, fields: dict[str, str]) -> str | None:
        if role == "identity_query":
            return f"dmactl,emulated source,{self.serial_number},1"
        if role == "error_query":
            return self.errors.pop(0) if self.errors else self.no_error
        # A command with no channel acts on the last one named, as after INST:NSEL.
        index = self._selected
        if "channel" in fields:
            index = int(fields["channel"]) - self.keys["first_channel"]
        low_v, high_v = self.keys["output_range_v"]
        in_range = low_v <= float(fields.get("volts", low_v)) <= high_v
        if not (in_range and 0 <= index < len(self.outputs)):
            self.errors.append('-222,"Data out of range"')
            return None
        self._selected = index
        if role == "read_voltage":
            return self.reading.format(volts=self._set_v[index])
        self._set_v[index] = float(fields.get("volts", self._set_v[index]))
        if role == "enable" and "{channel" in "".join(self.keys["enable"]):
            self._enabled[index] = True
        elif role == "enable":
            self._enabled = [True] * len(self.outputs)
        self.drive([volts * on for volts, on in zip(self._set_v, self._enabled, strict=True)])
        return None


def _listed(templates: str | list[str]) -> list[str]:
    return templates if isinstance(templates, list) else [templates] * bool(templates)


def _pattern(template: str) -> re.Pattern[str]:
    pieces = re.split(r"\{(channel|volts)[^{}]*\}", template.strip())
    pattern = ""
    for position, piece in enumerate(pieces):
        if position % 2 == 0:
            pattern += re.escape(piece.replace("{{", "{").replace("}}", "}"))
        elif piece in pieces[1:position:2]:
            pattern += _FIELD_FORMS[piece]
        else:
            pattern += f"(?P<{piece}>{_FIELD_FORMS[piece]})"
    return re.compile(pattern, re.IGNORECASE)
