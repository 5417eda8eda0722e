"""The one model of the antenna: what its elements radiate under a pattern, and who hears it.

    gains[user][feed] = leaks[user][feed] + channels[user][element] · moments[element][feed]

A leak is what no pattern changes.
Antennas differ only in their moments. The solver, trims, plots and studies ask for those here,
and know nothing else of guides, dividers or coupling.
"""

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache

import numpy as np

from dmactl.model.aperture import Aperture
from dmactl.model.metrics import Metric, power_in
from dmactl.model.schema import Complexes, Integers, Reals
from dmactl.model.solution import SolutionData
from dmactl_calibration import CalibrationTable
from dmactl_calibration.network import Network


class Moments(ABC):
    """What each element radiates under one pattern, for a unit precoder on each feed."""

    weights: Complexes  # [strip][element]: the moment under its own feed, over the wave there
    is_coupled = False  # if so, the weights alone cannot give the field

    @property
    @abstractmethod
    def matrix(self) -> Complexes:
        """`[element][feed]`."""

    def gains(self, channels: Complexes, leaks: Complexes | None = None) -> Complexes:
        """From channels `[...][strip][element]`, the gain from each feed, `[...][feed]`."""
        return self._through(channels) if leaks is None else self._through(channels) + leaks

    @abstractmethod
    def _through(self, channels: Complexes) -> Complexes: ...

    @abstractmethod
    def emission(self, precoders: Complexes) -> Complexes:
        """What each element radiates of each stream, `[element][stream]`."""

    @property
    @abstractmethod
    def radiation(self) -> Metric:
        """The paper's Z, in which precoders have their radiated power."""

    @property
    @abstractmethod
    def energy(self) -> Metric:
        """The same for Σ|emission|², through which an error in a channel acts."""

    def radiated_power_mw(self, precoders: Complexes) -> float:
        return power_in(self.radiation, precoders)


class IndependentMoments(Moments):
    """Each element answers to its own feed alone, as in the paper. `wave` is from `feed_wave`."""

    def __init__(self, wave: Complexes, weights: Complexes) -> None:
        self.weights, self._wave = weights, wave
        self._by_feed = weights.reshape(-1, len(wave))
        self._moments = wave * self._by_feed

    @property
    def matrix(self) -> Complexes:
        return self.emission(np.eye(len(self._moments), dtype=np.complex128))

    def _through(self, channels: Complexes) -> Complexes:
        by_feed = channels.reshape(*channels.shape[:-2], *self._moments.shape)
        return np.asarray(np.vecdot(self._moments.conj(), by_feed))

    def emission(self, precoders: Complexes) -> Complexes:
        return (self._moments[:, :, None] * precoders[:, None, :]).reshape(-1, precoders.shape[1])

    @cached_property
    def radiation(self) -> Metric:
        return np.asarray(np.abs(self._by_feed) ** 2 @ np.abs(self._wave) ** 2)

    @property
    def energy(self) -> Metric:
        return self.radiation


class CoupledMoments(Moments):
    """Every feed excites every element, and neighbours' fields add up in the radiated power."""

    is_coupled = True

    def __init__(self, aperture: Aperture, network: Network, responses: Complexes) -> None:
        self._aperture, self._matrix = aperture, network.moments(responses)
        self.weights = network.weights(self._matrix)

    @property
    def matrix(self) -> Complexes:
        return self._matrix

    def _through(self, channels: Complexes) -> Complexes:
        gains = channels.reshape(-1, len(self._matrix)) @ self._matrix
        return gains.reshape(*channels.shape[:-2], -1)

    def emission(self, precoders: Complexes) -> Complexes:
        return self._matrix @ precoders

    @cached_property
    def radiation(self) -> Metric:
        overlapped = field_overlaps(self._aperture) @ self._matrix.view(np.float64)
        return self._matrix.conj().T @ overlapped.view(np.complex128)

    @cached_property
    def energy(self) -> Metric:
        return self._matrix.conj().T @ self._matrix


class AntennaModel:
    """An aperture, with the table that says how its elements respond."""

    def __init__(self, aperture: Aperture, table: CalibrationTable) -> None:
        self.aperture, self.table = aperture, table
        self.wave, self.is_coupled = feed_wave(aperture), table.network is not None

    def moments(self, states: Integers) -> Moments:
        states = states.reshape(self.aperture.shape)
        if (network := self.table.network) is not None:
            return CoupledMoments(self.aperture, network, self.table.responses_for(states))
        return IndependentMoments(self.wave, self.table.weights(states))

    def moments_of(self, solution: SolutionData) -> Moments | None:
        """Also for weights that are not from the table. None without any."""
        if (
            self.is_coupled
            and solution.states is not None
            and solution.table == self.table.identifier
        ):
            return self.moments(solution.states)
        return None if solution.weights is None else IndependentMoments(self.wave, solution.weights)


@lru_cache(maxsize=16)
def feed_wave(aperture: Aperture) -> Complexes:
    """The wave at each element of one feed, strip after strip, for a unit precoder.

    To the solver, a feed's strips are one long strip that carries this wave.
    """
    shared = aperture.strips_per_feed
    wave: Complexes = np.tile(aperture.guide() / shared**0.5, shared)
    wave.flags.writeable = False
    return wave


@lru_cache(maxsize=4)
def field_overlaps(aperture: Aperture) -> Reals:
    """R, `[element][element]`, such that an emission s radiates sᴴRs. The paper takes R = I.

    R[n][m] is the mean over the sphere of an element's gain times exp(jk·(r_n - r_m)). For the gain
    2(g + 1) cos^g θ, Sonine's integral makes that ₀F₁(; (g + 3)/2; -(kρ)²/4) at a distance ρ.
    """
    from scipy.special import hyp0f1

    strip, element = np.indices(aperture.shape)
    apart_m = np.hypot(strip * aperture.strip_spacing_m, element * aperture.element_spacing_m)
    half_turns = np.pi * apart_m / aperture.wavelength_m
    by_offset = hyp0f1((aperture.gain_exponent + 3) / 2, -(half_turns**2))
    offsets = (np.abs(np.subtract.outer(each.ravel(), each.ravel())) for each in (strip, element))
    return np.asarray(by_offset[tuple(offsets)])
