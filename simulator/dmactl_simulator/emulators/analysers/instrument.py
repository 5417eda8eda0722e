"""What emulated SCPI instruments share: headers, settings and the error queue."""

import re
from collections.abc import Callable

from dmactl_simulator.emulators.device import LineDevice

Reply = str | bytes | None
Handler = Callable[[str], Reply]

_ERROR_TEXTS = {
    0: "No error",
    -113: "Undefined header",
    -211: "Trigger ignored",
    -213: "Init ignored",
    -221: "Settings conflict",
    -222: "Data out of range",
    -224: "Illegal parameter value",
}


def short_header(header: str) -> str:
    return re.sub(r"(?<=[A-Z])1(?=[:?]|$)", "", header.upper().removeprefix(":"))


class RefusalError(Exception):
    """A command is refused, with this SCPI error code."""


class Instrument(LineDevice):
    """`settings` can be set and queried by header; `handlers` take everything else.

    Headers are in short form. A channel number of 1 means the same as none.
    """

    identity = ""

    def __init__(self, settings: dict[str, str]) -> None:
        self.settings = settings
        self.errors: list[int] = []
        self.handlers: dict[str, Handler] = {
            "*IDN?": lambda _: self.identity,
            "*OPC?": lambda _: "+1",
            "*CLS": lambda _: self.errors.clear(),
            "SYST:ERR?": self._next_error,
        }

    def answer(self, line: str) -> Reply:
        *earlier, last = line.split(";")
        for command in earlier:
            self.answer(command)
        header, _, argument = last.strip().partition(" ")
        header = short_header(header)
        try:
            return self.dispatch(header, argument.strip()) if header else None
        except RefusalError as refusal:
            self.errors.append(refusal.args[0])
        except ValueError:
            self.errors.append(-224)
        return None  # A refused query is never answered.

    def dispatch(self, header: str, argument: str) -> Reply:
        if header in self.handlers:
            return self.handlers[header](argument)
        if header.removesuffix("?") not in self.settings:
            raise RefusalError(-113)
        if header.endswith("?"):
            return self.settings[header[:-1]]
        self.settings[header] = argument.upper()
        return None

    def set_sweep_end(self, header: str, other: str, argument: str, highest_hz: float) -> None:
        """Like the real ones, clamp to the range in silence, and push the other end if need be."""
        value_hz = min(float(argument), highest_hz)
        keep = min if header.endswith("STOP") else max
        self.settings[header] = repr(value_hz)
        self.settings[other] = repr(keep(value_hz, float(self.settings[other])))

    def set_clamped(self, header: str, argument: str, lowest: float, highest: float) -> None:
        self.settings[header] = f"{min(max(float(argument), lowest), highest):g}"

    def _next_error(self, _: str) -> str:
        code = self.errors.pop(0) if self.errors else 0
        return f'{code:+d},"{_ERROR_TEXTS[code]}"'
