"""A power meter or spectrum analyser, described by lines of SCPI in the configuration."""

import math
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass

from dmactl_drivers.analysers.instrument import LARGEST_READING, TextInstrument
from dmactl_drivers.errors import LinkTimeoutError, ProtocolError
from dmactl_drivers.links import Link
from dmactl_drivers.scpi_text import check_error_queue, number_in, take_errors

# Noise can take a reading in watts to zero or below, where it has no value in dBm.
FLOOR_DBM = -200.0
_HIGHEST_DBM = 100.0
_FREQUENCY_TOLERANCE = 1e-4
_CARRIER = re.compile(r"\{frequency_hz[^}]*\} ?(HZ)?", re.IGNORECASE)


@dataclass(frozen=True)
class MeterLines:
    """Templates that may hold `{frequency_hz}`. With no `restore`, each setting is asked first."""

    setup: Sequence[str]
    trigger: Sequence[str]
    query: str
    unit: str
    restore: Sequence[str] | None = None
    error_query: str = "SYST:ERR?"
    settle_s: float = 0.0
    averages: int = 1


class Meter(TextInstrument):
    noun = "meter"

    def __init__(self, link: Link, lines: MeterLines, frequency_hz: float) -> None:
        super().__init__(link)
        self._lines, self._frequency_hz = lines, round(frequency_hz)

    def read_dbm(self) -> float:
        """The mean power of measurements that start `settle_s` after this call."""
        time.sleep(self._lines.settle_s)
        with self._exchange():
            total_mw = sum(self._read_mw() for _ in range(self._lines.averages))
        return 10 * math.log10(max(total_mw / self._lines.averages, 10 ** (FLOOR_DBM / 10)))

    def _read_mw(self) -> float:
        unit, query = self._lines.unit, self._filled(self._lines.query)
        for line in self._lines.trigger:
            self.link.write_line(self._filled(line))
            self._wait_until_done()
        reply = self._ask(query)
        # A refused trigger leaves the last reading to be fetched again.
        self._check_errors("a reading")
        value = number_in(reply, unit)
        if value is None:
            raise self._fault(f"answered {query} with {reply!r:.60}, not one number in {unit}")
        if not abs(value) < LARGEST_READING:
            raise self._fault(f"has no reading ({reply:.40}); is it overloaded, or not triggered?")
        if unit != "dBm":
            value *= 1000 if unit == "W" else 1
        if value > _HIGHEST_DBM if unit == "dBm" else not -1 < value < 10 ** (_HIGHEST_DBM / 10):
            raise self._fault(f"read {reply:.40}, which is no power in {unit}; check meter.unit")
        return 10 ** (value / 10) if unit == "dBm" else value

    def _check_errors(self, doing: str) -> None:
        if self._lines.error_query:
            check_error_queue(self.link, self.noun, doing, self._filled(self._lines.error_query))

    def _set_up(self) -> None:
        if self._lines.error_query:
            take_errors(self.link, self._filled(self._lines.error_query))  # an earlier user's
        if self._lines.restore is not None:
            self._undo = [self._filled(line) for line in self._lines.restore]
        else:
            self._undo = [undo for line in self._lines.setup if (undo := self._undoing(line))][::-1]
        for line in self._lines.setup:
            self._tell(self._filled(line))
        for line in self._lines.setup:
            header, _, value = line.partition(" ")
            if _CARRIER.fullmatch(value) and self._lines.restore is None:
                self._check_frequency(header)
        if self._lines.trigger:
            self._wait_until_done()

    def _undoing(self, line: str) -> str | None:
        header, _, value = self._filled(line).partition(" ")
        if not value:  # an action, such as ABOR
            return None
        try:
            return f"{header} {self._ask(f'{header}?')}"
        except (LinkTimeoutError, ProtocolError) as error:
            raise self._fault(
                f"does not answer {header}?, so that setting could not be put back; give "
                f"meter.restore, or correct meter.setup ({error})"
            ) from None

    def _check_frequency(self, header: str) -> None:
        """Some instruments clamp a frequency beyond their range without a word."""
        found_hz = number_in(self._ask(f"{header}?"), "Hz") or 0.0
        if not math.isclose(found_hz, self._frequency_hz, rel_tol=_FREQUENCY_TOLERANCE):
            raise self._fault(
                f"cannot measure at {self._frequency_hz / 1e9:g} GHz, only {found_hz / 1e9:g} GHz"
            )

    def _filled(self, template: str) -> str:
        return template.format(frequency_hz=self._frequency_hz)
