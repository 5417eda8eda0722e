"""An efficient antenna: every element hears every other, and the guides echo at both ends."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from time import monotonic

import numpy as np

from dmactl_simulator.elements import Element
from dmactl_simulator.realistic import Complex, Imperfections, RealisticAntenna, air_paths
from dmactl_simulator.room import Layout

MOST_ELEMENTS = 1024
_FREQUENCIES_KEPT = 16
_END_PHASE_SPREAD_RAD = 0.5  # between strips, whose ends are all made alike


@dataclass(frozen=True)
class CoupledImperfections(Imperfections):
    """The realistic antenna's, with elements that radiate most of what they take."""

    air_coupling: float = 0.8
    end_reflection: float = 0.15
    placement_spread_wavelengths: float = 0.004


class CoupledAntenna(RealisticAntenna):
    """One linear system for the whole aperture. `layout` has the elements where they really are."""

    def __init__(
        self,
        layout: Layout,
        element: Element,
        imperfections: CoupledImperfections,
        clock_s: Callable[[], float] = monotonic,
    ) -> None:
        if (count := layout.strips * layout.elements_per_strip) > MOST_ELEMENTS:
            raise ValueError(f"a coupled antenna has at most {MOST_ELEMENTS} elements, not {count}")
        places, ends = np.random.default_rng([imperfections.seed, 1]).spawn(2)
        spread_m = (
            imperfections.placement_spread_wavelengths * 2 * np.pi / layout.wavenumber_rad_per_m
        )
        layout = replace(layout, misplaced_m=places.normal(0, spread_m, (2, *layout.shape)))
        super().__init__(layout, element, imperfections, clock_s)
        turn_rad = ends.normal(
            ends.uniform(0, 2 * np.pi, 2), _END_PHASE_SPREAD_RAD, (layout.strips, 2)
        )
        self.end_reflections = imperfections.end_reflection * np.exp(1j * turn_rad)
        self.network = lru_cache(_FREQUENCIES_KEPT)(self._build_network)
        # An analyser sweeps the same pattern again for each feed and probe.
        self._solved = lru_cache(_FREQUENCIES_KEPT)(self._solve)

    def moments(self, frequency_hz: float | None = None) -> Complex:
        layout = self.layout.at(frequency_hz)
        polarisability = self._polarisability(self._rows(), layout).astype(np.complex128)
        return self._solved(polarisability.tobytes(), layout.frequency_hz).copy()

    def radiated_power_mw(self, precoders: Complex) -> float:
        fields = self._fields(None).reshape(len(precoders), -1)
        return self.layout.power_through_sky_mw(fields.T @ precoders)

    def _solve(self, polarisability: bytes, frequency_hz: float) -> Complex:
        exchange, incident = self.network(frequency_hz)
        column = np.frombuffer(polarisability, dtype=np.complex128)[:, None]
        solved = np.linalg.solve(np.eye(len(column)) + column * exchange, column * incident)
        return np.asarray(solved.T.reshape(-1, *self.layout.shape), dtype=np.complex128)

    def _build_network(self, frequency_hz: float) -> tuple[Complex, Complex]:
        """What the elements exchange, `[element][element]`, and get, `[element][feed]`."""
        layout, flaws = self.layout.at(frequency_hz), self.imperfections
        exchange = flaws.air_coupling * (1 - flaws.kappa) * air_paths(layout)
        incident = np.zeros((len(exchange), layout.feed_count), dtype=np.complex128)
        for strip, own in enumerate(np.arange(len(exchange)).reshape(layout.shape)):
            paths, wave = _guide(layout, strip, self.end_reflections[strip])
            exchange[np.ix_(own, own)] += flaws.kappa * paths
            incident[own] = np.outer(wave, layout.divider[strip])
        return exchange, incident


def _guide(layout: Layout, strip: int, reflections: Complex) -> tuple[Complex, Complex]:
    """A guide's paths between its elements, and the feed's wave at each, after all echoes.

    The guide ends half a pitch beyond its first and last elements.
    """
    decay_per_m = complex(layout.attenuation_per_m, layout.propagation_rad_per_m)
    along_m = layout.positions_m[0, strip]
    half_m = layout.elements_per_strip * layout.element_spacing_m / 2
    direct = np.exp(-decay_per_m * np.abs(along_m[:, None] - along_m)) - np.eye(len(along_m))
    from_ends = np.exp(-decay_per_m * (half_m + np.outer(along_m, [1, -1])))
    end_to_end = np.exp(-decay_per_m * 2 * half_m) * (1 - np.eye(2))
    # What reaches each element of a wave that leaves either end, once it has finished bouncing.
    bounced = from_ends @ np.linalg.inv(np.eye(2) - reflections[:, None] * end_to_end)
    # The feed's unit wave is stated at the first element's place in the drawing.
    entering = np.sqrt(1 - abs(reflections[0]) ** 2) * np.exp(
        decay_per_m * layout.element_spacing_m / 2
    )
    return direct + (bounced * reflections) @ from_ends.T, entering * bounced[:, 0]
