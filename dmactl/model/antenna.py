"""The one model of the antenna: what its elements radiate under a pattern, and who hears it.

    gains[receiver][feed] = channels[receiver][element] · moments[element][feed]

Antennas differ only in their moments. The solver, trims, plots and studies ask for those here,
and know nothing else of guides, dividers or coupling.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from dmactl.model.aperture import Aperture
from dmactl.model.schema import Complexes, Integers, Reals
from dmactl.model.solution import SolutionData
from dmactl_calibration import CalibrationTable


class Moments(ABC):
    """What each element radiates under one pattern, for a unit precoder on each feed."""

    weights: Complexes  # [strip][element]: the moment under its own feed, over the wave there

    @abstractmethod
    def gains(self, channels: Complexes) -> Complexes:
        """From channels `[...][strip][element]`, the gain from each feed, `[...][feed]`."""

    @abstractmethod
    def emission(self, precoders: Complexes) -> Complexes:
        """What each element radiates of each stream, `[element][stream]`."""

    @property
    @abstractmethod
    def radiation(self) -> Reals:
        """The paper's Z: the power that each feed radiates for a unit precoder."""

    def radiated_power_mw(self, precoders: Complexes) -> float:
        return float((self.radiation @ np.abs(precoders) ** 2).sum())


class IndependentMoments(Moments):
    """Each element answers to its own feed alone, as in the paper. `wave` is from `feed_wave`."""

    def __init__(self, wave: Complexes, weights: Complexes) -> None:
        self.weights, self._wave = weights, wave
        self._by_feed = weights.reshape(-1, len(wave))
        self._moments = wave * self._by_feed

    def gains(self, channels: Complexes) -> Complexes:
        by_feed = channels.reshape(*channels.shape[:-2], *self._moments.shape)
        return np.asarray(np.vecdot(self._moments.conj(), by_feed))

    def emission(self, precoders: Complexes) -> Complexes:
        return (self._moments[:, :, None] * precoders[:, None, :]).reshape(-1, precoders.shape[1])

    @cached_property
    def radiation(self) -> Reals:
        return np.asarray(np.abs(self._by_feed) ** 2 @ np.abs(self._wave) ** 2)


class AntennaModel:
    """An aperture, with the table that says how its elements respond."""

    def __init__(self, aperture: Aperture, table: CalibrationTable) -> None:
        self.aperture, self.table = aperture, table
        self.wave = feed_wave(aperture)

    def moments(self, states: Integers) -> Moments:
        weights = self.table.weights(states.reshape(self.aperture.shape))
        return IndependentMoments(self.wave, weights)

    def moments_of(self, solution: SolutionData) -> Moments | None:
        """Also for weights that are not from the table. None without any."""
        return None if solution.weights is None else IndependentMoments(self.wave, solution.weights)


def feed_wave(aperture: Aperture) -> Complexes:
    """The wave at each element of one feed, strip after strip, for a unit precoder.

    To the solver, a feed's strips are one long strip that carries this wave.
    """
    shared = aperture.strips_per_feed
    return aperture.guide() if shared == 1 else np.tile(aperture.guide() / shared**0.5, shared)
