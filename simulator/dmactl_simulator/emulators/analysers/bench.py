"""The cables and probes between an analyser's ports and the simulated antenna."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dmactl_simulator.antenna import SimulatedAntenna


@dataclass(frozen=True)
class Probe:
    """A receiving antenna. Its gain is net of the cables' loss."""

    position_m: Sequence[float]
    gain_db: float = 0.0


@dataclass
class Bench:
    """`feeds` maps ports to feeds, and `probes` ports to probes. Edit `feeds` to move a cable."""

    antenna: SimulatedAntenna
    feeds: dict[int, int]
    probes: dict[int, Probe]

    def sweep(
        self, receiver_port: int, source_port: int, frequencies_hz: NDArray[np.float64]
    ) -> NDArray[np.complex128]:
        """An S-parameter. The antenna is reciprocal; ports with no path between them read 0."""
        values = np.zeros(len(frequencies_hz), dtype=np.complex128)
        for start, end in ((source_port, receiver_port), (receiver_port, source_port)):
            if start in self.feeds and end in self.probes:
                feed, probe = self.feeds[start], self.probes[end]
                values[:] = [self._read(feed, probe, f) for f in frequencies_hz]
        return values

    def _read(self, feed: int, probe: Probe, frequency_hz: float) -> complex:
        layout = self.antenna.layout
        # The simulator's gains are for a feed that carries 1 / element_coupling of power.
        level = np.sqrt(layout.element_coupling) * 10 ** (probe.gain_db / 20)
        return complex(level * self.antenna.sound_at([probe.position_m], frequency_hz)[0, feed])
