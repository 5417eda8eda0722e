"""An imperfect antenna: unequal resonators that load their guide and excite one another."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dmactl_simulator.antenna import SimulatedAntenna
from dmactl_simulator.elements import Element
from dmactl_simulator.room import Layout

Complex = NDArray[np.complex128]
_SECONDS_PER_HOUR = 3600.0
_LEVEL_PATTERNS = 128


@dataclass(frozen=True)
class Imperfections:
    """Each effect is off at 0 or None. Spreads are standard deviations; see docs/simulator.md."""

    seed: int = 0
    kappa: float = 0.05
    air_coupling: float = 0.0
    quality_factor: float = 50.0
    detuning_spread: float = 0.5
    gain_spread: float = 0.1
    loss_spread: float = 0.1
    chain_gain_spread_db: float = 0.5
    chain_phase_spread_deg: float = 5.0
    stuck_elements: int = 0
    dead_elements: int = 0
    detuning_drift_per_hour: float = 0.0
    phase_drift_deg_per_hour: float = 0.0
    background_db: float | None = -10.0
    measurement_snr_db: float | None = 40.0


class RealisticAntenna(SimulatedAntenna):
    """Elements are shunts on a matched guide, and all multiple scattering is solved at once."""

    def __init__(
        self,
        layout: Layout,
        element: Element,
        imperfections: Imperfections,
        clock_s: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(layout, int(element.codes.max()) + 1)
        self.element = element
        self.imperfections = flaws = imperfections
        self._clock_s = clock_s
        self._started_s = clock_s()
        # One stream for each effect, so that adjusting one leaves the others as they were.
        spread, chains, faults, leaks, self._noise = np.random.default_rng(flaws.seed).spawn(5)
        detuning, gain, loss = spread.standard_normal((3, *layout.shape))
        self._detuning = flaws.detuning_spread * detuning
        self._strength = np.exp(flaws.gain_spread * gain)
        self._loss = np.exp(flaws.loss_spread * loss)
        gain, phase = chains.standard_normal((2, layout.feed_count))
        self._chains = 10 ** (flaws.chain_gain_spread_db * gain / 20) * np.exp(
            1j * np.radians(flaws.chain_phase_spread_deg * phase)
        )
        if flaws.stuck_elements + flaws.dead_elements > self.codes.size:
            raise ValueError(f"more stuck and dead elements than the {self.codes.size} there are")
        rank = faults.permutation(self.codes.size).reshape(layout.shape)
        self.stuck = rank < flaws.stuck_elements
        self.dead = rank >= self.codes.size - flaws.dead_elements
        self._stuck_rows = faults.integers(len(element.codes), size=layout.shape)
        self._leaks = _complex_normal(leaks, (layout.feed_count,))

    def strip_gains(self, paths: Complex, frequency_hz: float | None = None) -> Complex:
        return np.tensordot(paths, self._fields(frequency_hz), ((-2, -1), (1, 2)))

    def sound(self, paths: Complex, frequency_hz: float | None = None, sweeps: int = 1) -> Complex:
        gains = self.strip_gains(paths, frequency_hz)
        level = np.sqrt(self._element_power * (np.abs(paths) ** 2).sum(axis=-1).mean(axis=-1))
        background_db, snr_db = (
            self.imperfections.background_db,
            self.imperfections.measurement_snr_db,
        )
        if background_db is not None:
            gains += np.outer(level * 10 ** (background_db / 20), self._leaks * self._drifted())
        if snr_db is not None:
            noise = level * 10 ** (-snr_db / 20) / np.sqrt(sweeps)
            gains += noise[:, None] * _complex_normal(self._noise, gains.shape)
        return gains

    def receiver_noise(self, noise_mw: NDArray[np.float64], streams: int, pilots: int) -> Complex:
        draws = _complex_normal(self._noise, (len(noise_mw), streams))
        return np.sqrt(noise_mw / pilots)[:, None] * draws

    def radiated_power_mw(self, precoders: Complex) -> float:
        return float((np.abs(np.tensordot(precoders, self._fields(None), (0, 0))) ** 2).sum())

    def moments(self, frequency_hz: float | None = None) -> Complex:
        """Each element's moment for a unit wave at each feed, `[feed][strip][element]`."""
        layout = self.layout.at(frequency_hz)
        polarisability = self._polarisability(self._rows(), layout)
        strips, elements = layout.shape
        if not self.imperfections.air_coupling:
            return layout.divider.T[..., None] * self._solve_strips(polarisability, layout)
        flaws = self.imperfections
        exchange = np.kron(np.eye(strips), flaws.kappa * _guide_paths(layout))
        exchange += flaws.air_coupling * (1 - flaws.kappa) * air_paths(layout)
        column = polarisability.reshape(-1, 1)
        incident = np.kron(layout.divider, layout.feed_wave[:, None])
        solved = np.linalg.solve(np.eye(len(column)) + column * exchange, column * incident)
        return np.asarray(solved.T.reshape(-1, strips, elements), dtype=np.complex128)

    def _solve_strips(self, polarisability: Complex, layout: Layout) -> Complex:
        column = polarisability[..., None]
        exchange = self.imperfections.kappa * _guide_paths(layout)
        system = np.eye(layout.elements_per_strip) + column * exchange
        solved = np.linalg.solve(system, column * layout.feed_wave[:, None])
        return np.asarray(solved[..., 0], dtype=np.complex128)

    def _fields(self, frequency_hz: float | None) -> Complex:
        radiated = 1j * self.element.radiation[self._rows()] * self.moments(frequency_hz)
        return np.asarray((self._chains * self._drifted())[:, None, None] * radiated)

    def _rows(self) -> NDArray[np.int64]:
        return np.where(self.stuck, self._stuck_rows, self.element.rows_for(self.codes))

    def _polarisability(self, rows: NDArray[np.int64], layout: Layout) -> Complex:
        flaws = self.imperfections
        ratio = layout.frequency_hz / self.layout.frequency_hz
        detuning = self.element.detuning[rows] + self._detuning
        detuning += flaws.detuning_drift_per_hour * self._hours()
        # x = (f0² - f²) / (γf), rewritten about the design frequency.
        detuning = (detuning + flaws.quality_factor * (1 - ratio**2)) / ratio
        damping = self.element.damping[rows] * self._loss
        return np.where(self.dead, 0, self._strength * ratio / (damping - 1j * detuning))

    def _hours(self) -> float:
        return (self._clock_s() - self._started_s) / _SECONDS_PER_HOUR

    def _drifted(self) -> complex:
        turn_deg = self.imperfections.phase_drift_deg_per_hour * self._hours()
        return complex(np.exp(1j * np.radians(turn_deg)))

    @cached_property
    def _element_power(self) -> float:
        """The power of the part of an element's field that varies over random codes.

        Background and noise are stated against it, so that their levels mean the same for any
        probe position.
        """
        shape = (_LEVEL_PATTERNS, *self.layout.shape)
        rows = np.random.default_rng(0).integers(len(self.element.codes), size=shape)
        strips = np.moveaxis(self._polarisability(rows, self.layout), 1, 0)
        return float(np.mean([self._solve_strips(s, self.layout).var(axis=0) for s in strips]))


def air_paths(layout: Layout) -> Complex:
    """Mutual admittance between slots across the strips, over one slot's own conductance.

    After Williams et al.; elements are numbered strip by strip.
    """
    along_m, across_m = layout.positions_m.reshape(2, -1)
    axial_m = across_m[:, None] - across_m
    distance_m = np.hypot(along_m[:, None] - along_m, axial_m)
    np.fill_diagonal(distance_m, 1.0)
    axial = (axial_m / distance_m) ** 2
    rho = layout.wavenumber_rad_per_m * distance_m
    paths = 1.5j * (1 - axial - (1 - 3 * axial) * (1j / rho + 1 / rho**2)) * np.exp(-1j * rho) / rho
    np.fill_diagonal(paths, 0)
    return np.asarray(paths)


def _guide_paths(layout: Layout) -> Complex:
    index = np.arange(layout.elements_per_strip)
    apart = np.abs(index[:, None] - index)
    return np.where(apart == 0, 0, layout.feed_wave[apart])


def _complex_normal(generator: np.random.Generator, shape: tuple[int, ...]) -> Complex:
    real, imaginary = generator.standard_normal((2, *shape))
    return np.asarray((real + 1j * imaginary) / np.sqrt(2))
