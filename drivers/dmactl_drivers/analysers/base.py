"""The base class of analysers: take a fresh reading, and restore the user's set-up afterwards."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmactl_drivers.errors import DriverError, LinkTimeoutError, ProtocolError
from dmactl_drivers.links import Link

# Several analysers refuse a single point or a span of zero, so a few points hug the carrier.
_HALF_SPAN_HZ = 1000
_CARRIER_TOLERANCE = 1e-6
# SCPI sends 9.9e37 and its like for "not a number".
_LARGEST_READING = 1e30

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SweepSettings:
    """What to measure. A setting that is None stays as the user left it."""

    frequency_hz: float
    averages: int = 1
    if_bandwidth_hz: float | None = None
    power_dbm: float | None = None

    @property
    def start_hz(self) -> int:
        return round(self.frequency_hz) - _HALF_SPAN_HZ

    @property
    def stop_hz(self) -> int:
        return round(self.frequency_hz) + _HALF_SPAN_HZ


class Analyser(ABC):
    """Constructing one touches no hardware. `close` puts back whatever `open` changed."""

    points: ClassVar[int] = 3

    def __init__(self, link: Link, sweep: SweepSettings) -> None:
        self.link = link
        self.sweep = sweep
        self.identity = ""

    def open(self) -> None:
        self.link.open()
        try:
            self._set_up()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        try:
            if self.link.is_open:
                self._restore()
        except DriverError as error:
            log.warning("the analyser's own set-up could not be restored: %s", error)
        finally:
            self.link.close()

    def read(self, receiver_port: int, source_port: int) -> complex:
        """S[receiver][source] at the carrier, from sweeps that start after this call.

        Sweeps are averaged here. An instrument's own average would remember the last pattern.
        """
        try:
            sweeps = [self._sweep(receiver_port, source_port) for _ in range(self.sweep.averages)]
        except LinkTimeoutError:
            self.link.resynchronise()
            raise
        for values in sweeps:
            if len(values) != self.points:
                raise self._fault(f"sent {len(values)} points, not {self.points}")
            if not (np.abs(values) < _LARGEST_READING).all():
                raise self._fault("sent a value that is not a number; is its receiver overloaded?")
        return complex(np.mean(sweeps))

    @abstractmethod
    def _set_up(self) -> None: ...

    @abstractmethod
    def _restore(self) -> None:
        """Undo `_set_up`, however far that got."""

    @abstractmethod
    def _sweep(self, receiver_port: int, source_port: int) -> NDArray[np.complex128]:
        """Trigger one sweep, wait for its end, and fetch it."""

    def _fault(self, text: str) -> ProtocolError:
        return ProtocolError(f"the analyser at {self.link.settings.address} {text}")

    def _numbers(self, words: Iterable[str]) -> NDArray[np.float64]:
        try:
            return np.array([float(word) for word in words])
        except ValueError as error:
            raise self._fault(f"sent something other than numbers ({error!s:.80})") from None

    def _whole_number(self, word: str) -> int:
        number = self._numbers([word])[0]
        if not 0 <= number < 256:
            raise self._fault(f"sent {word!r:.40} where a small whole number belongs")
        return int(number)

    def _check_frequencies(self, frequencies_hz: ArrayLike) -> None:
        """Instruments clamp a frequency beyond their range, and some do so without a word."""
        found_hz, wanted_hz = np.asarray(frequencies_hz), self.sweep.frequency_hz
        tolerance_hz = _HALF_SPAN_HZ + _CARRIER_TOLERANCE * wanted_hz
        if not found_hz.size or not (np.abs(found_hz - wanted_hz) <= tolerance_hz).all():
            instead = f", only {found_hz.mean() / 1e9:g} GHz" if found_hz.size else ""
            raise self._fault(f"cannot measure at {wanted_hz / 1e9:g} GHz{instead}")


class TextAnalyser(Analyser):
    """An analyser whose settings are set by `HEADER value` and read by `HEADER?`."""

    def __init__(self, link: Link, sweep: SweepSettings) -> None:
        super().__init__(link, sweep)
        self._borrowed: dict[str, str] = {}

    @abstractmethod
    def _check_errors(self, doing: str) -> None:
        """Raise `ProtocolError` if the instrument has refused anything since the last check."""

    def _ask(self, query: str, timeout_s: float | None = None) -> str:
        try:
            return self.link.query(query, timeout_s)
        except LinkTimeoutError:
            # A refused query gets no reply at all; the reason waits in the instrument.
            self.link.resynchronise()
            self._check_errors(query)
            raise

    def _borrow(self, settings: dict[str, object]) -> None:
        """Change the settings that are not None, and remember what they were."""
        wanted = {header: value for header, value in settings.items() if value is not None}
        # All are read before any is set, since setting one end of a sweep can push the other.
        self._borrowed |= {header: self._ask(f"{header}?") for header in wanted}
        for header, value in wanted.items():
            self.link.write_line(f"{header} {value}")
            self._check_errors(f"{header} {value}")

    def _restore(self) -> None:
        borrowed, self._borrowed = self._borrowed, {}
        for header, value in borrowed.items():
            self.link.write_line(f"{header} {value}")
        if borrowed:
            self._check_errors("its earlier settings")
