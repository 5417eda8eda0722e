"""The base class of network analysers: one fresh sweep, about a carrier or across a band."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmactl_drivers.analysers.instrument import LARGEST_READING, Instrument
from dmactl_drivers.links import Link

# Several analysers refuse a single point or a span of zero, so a few points hug the carrier.
NARROWEST_HALF_SPAN_HZ = 1000
_FREQUENCY_TOLERANCE = 1e-6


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


def _in_ghz(start_hz: float, stop_hz: float) -> str:
    start, stop = f"{start_hz / 1e9:.5g}", f"{stop_hz / 1e9:.5g}"
    return f"at {start} GHz" if start == stop else f"from {start} to {stop} GHz"
