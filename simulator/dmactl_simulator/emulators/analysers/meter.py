"""A power meter or spectrum analyser that takes whichever lines a configuration gives it."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

from dmactl_simulator.emulators.analysers.instrument import Instrument, Reply, short_header

_STARTS_A_MEASUREMENT = ("READ", "MEAS", "INIT")
_NOT_A_NUMBER = "9.91E+37"
_FLOOR_MW = 1e-15


class MeterEmulator(Instrument):
    """`keys` are those of `[meter]`, and `power_mw` gives what reaches it now.

    As on a real one, a query returns the last measurement that was waited for. With no trigger
    it runs freely, and a new power shows only after half of `settle_s`.
    """

    identity = "dmactl,Emulated meter,0,1"

    def __init__(self, keys: Mapping[str, Any], power_mw: Callable[[], float]) -> None:
        commands = [*keys["setup"], *(keys["restore"] or []), *keys["trigger"], keys["query"]]
        parts = [part.strip() for line in commands for part in line.split(";")]
        super().__init__({short_header(part.split()[0]): "0" for part in parts if " " in part})
        self.measurements = 0
        self._power_mw, self._unit = power_mw, keys["unit"]
        self._period_s = None if keys["trigger"] else keys["settle_s"] / 2
        self._held_mw: float | None = None
        self._measured_at, self._measuring = -math.inf, False
        for header in (short_header(part.split()[0]) for part in parts):
            if "?" in header:
                self.handlers[header] = self._read if _measures(header) else self._fetch
            elif header not in self.settings:
                self.handlers.setdefault(header, self._start if _measures(header) else _accept)
        if keys["trigger"] and not any(_measures(short_header(each)) for each in keys["trigger"]):
            self.handlers[short_header(keys["trigger"][0].split()[0])] = self._start
        if keys["error_query"]:
            self.handlers[short_header(keys["error_query"])] = self.handlers["SYST:ERR?"]
        self.handlers |= {"*OPC?": self._finish, "*WAI": lambda _: self._finish("") and None}

    def _start(self, _: str) -> None:
        self._measuring = True

    def _finish(self, _: str) -> str:
        if self._measuring:
            self._measuring, self._measured_at = False, time.monotonic()
            self._held_mw = self._power_mw()
            self.measurements += 1
        return "1"

    def _read(self, argument: str) -> Reply:
        self._measuring = True
        self._finish("")
        return self._spell()

    def _fetch(self, argument: str) -> Reply:
        if self._period_s and time.monotonic() - self._measured_at >= self._period_s:
            return self._read(argument)
        return self._spell()

    def _spell(self) -> str:
        if self._held_mw is None:
            return _NOT_A_NUMBER
        level_dbm = 10 * math.log10(max(self._held_mw, _FLOOR_MW))
        value = {"dBm": level_dbm, "mW": self._held_mw, "W": self._held_mw / 1000}[self._unit]
        return f"{value:+.8E}"


def _measures(header: str) -> bool:
    return header.startswith(_STARTS_A_MEASUREMENT)


def _accept(_: str) -> None:
    return None
