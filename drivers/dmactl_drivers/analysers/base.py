"""The base class of network analysers: one fresh sweep, about a carrier or across a band."""

import logging
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmactl_drivers.analysers.instrument import LARGEST_READING, Instrument
from dmactl_drivers.links import Link

# Several analysers refuse a single point or a span of zero, so a few points hug the carrier.
NARROWEST_HALF_SPAN_HZ = 1000
_FREQUENCY_TOLERANCE = 1e-5  # Older programs print six digits.
_POWER_TOLERANCE_DB = 0.1
_BANDWIDTH_STEP = 3.5  # Some offer only 1, 3, 10, 30, ...

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SweepSettings:
    """What to measure, about `frequency_hz`. A setting that is None stays as the user left it."""

    frequency_hz: float
    averages: int = 1
    if_bandwidth_hz: float | None = None
    power_dbm: float | None = None
    half_span_hz: float = NARROWEST_HALF_SPAN_HZ
    points: int = 0  # or the fewest that the instrument takes

    @property
    def start_hz(self) -> int:
        return round(self.frequency_hz - self.half_span_hz)

    @property
    def stop_hz(self) -> int:
        return round(self.frequency_hz + self.half_span_hz)


class Analyser(Instrument):
    noun = "analyser"
    fewest_points: ClassVar[int] = 3
    most_points: ClassVar[int] = 1601  # what the smallest of the family takes

    def __init__(self, link: Link, sweep: SweepSettings) -> None:
        super().__init__(link)
        self.sweep = sweep
        self.points = max(sweep.points, self.fewest_points)

    def read(self, receiver_port: int, source_port: int) -> NDArray[np.complex128]:
        """S[receiver][source] at each point, from sweeps that start after this call.

        Sweeps are averaged here. An instrument's own average would remember the last pattern.
        """
        total = np.zeros(self.points, dtype=np.complex128)
        with self._exchange():
            for _ in range(self.sweep.averages):
                values = self._sweep(receiver_port, source_port)
                if len(values) != self.points:
                    raise self._fault(f"sent {len(values)} points, not {self.points}")
                if not (np.abs(values) < LARGEST_READING).all():
                    raise self._fault("sent a value that is no number; is its receiver overloaded?")
                total += values
        return total / self.sweep.averages

    @abstractmethod
    def _sweep(self, receiver_port: int, source_port: int) -> NDArray[np.complex128]:
        """Trigger one sweep, wait for its end, and fetch it."""

    def _check_frequencies(self, frequencies_hz: ArrayLike) -> None:
        """Instruments clamp a frequency beyond their range, and some do so without a word."""
        found_hz = np.asarray(frequencies_hz)
        wanted_hz = np.linspace(self.sweep.start_hz, self.sweep.stop_hz, max(found_hz.size, 2))
        if found_hz.size < 2 or not np.allclose(found_hz, wanted_hz, _FREQUENCY_TOLERANCE):
            instead = f", only {_in_ghz(found_hz[0], found_hz[-1])}" if found_hz.size else ""
            raise self._fault(f"cannot measure {_in_ghz(wanted_hz[0], wanted_hz[-1])}{instead}")

    def _check_power(self, found_dbm: float) -> None:
        wanted_dbm = self.sweep.power_dbm
        if wanted_dbm is not None and not abs(found_dbm - wanted_dbm) <= _POWER_TOLERANCE_DB:
            raise self._fault(f"cannot give {wanted_dbm:g} dBm, only {found_dbm:g} dBm")

    def _sweep_time_s(self, bandwidth_hz: float) -> float:
        """The least that a sweep takes at the bandwidth found, if that is the one wanted."""
        wanted_hz = self.sweep.if_bandwidth_hz or bandwidth_hz
        if not 0 < wanted_hz / _BANDWIDTH_STEP <= bandwidth_hz <= wanted_hz * _BANDWIDTH_STEP:
            raise self._fault(f"has no IF bandwidth of {wanted_hz:g} Hz, only {bandwidth_hz:g} Hz")
        if not np.isclose(bandwidth_hz, wanted_hz):
            log.warning("the analyser's nearest IF bandwidth is %g Hz", bandwidth_hz)
        return self.points / bandwidth_hz


def _in_ghz(start_hz: float, stop_hz: float) -> str:
    start, stop = f"{start_hz / 1e9:.5g}", f"{stop_hz / 1e9:.5g}"
    return f"at {start} GHz" if start == stop else f"from {start} to {stop} GHz"
