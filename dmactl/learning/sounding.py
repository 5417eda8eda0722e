"""The patterns to sound with, and the equations that they give for a channel."""

import math
from collections.abc import Iterable

import numpy as np

from dmactl.learning.readings import FEWEST_PATTERNS, MOST_PATTERNS
from dmactl.model.antenna import AntennaModel
from dmactl.model.schema import Complexes, Integers
from dmactl_calibration.network import Network

_SAMPLED_CURVES = 64


def pattern_count(model: AntennaModel, shared_clock: bool = True) -> int:
    """A sensible number of patterns: two equations for each unknown, or six from power alone."""
    aperture = model.aperture
    on_a_feed = math.prod(aperture.shape) // aperture.feeds
    factor = 2 if shared_clock or aperture.feeds >= 4 else 6 if aperture.feeds == 1 else 3
    return min(max(factor * on_a_feed, 2 * FEWEST_PATTERNS), MOST_PATTERNS)


def sounding_patterns(model: AntennaModel, count: int, seed: int = 0) -> Integers:
    """`[pattern][strip][element]`. Each element takes its own shuffle of the same spread of states.

    The states lie evenly along the response curve, and not evenly by number: most of a
    varactor's codes give nearly the same response, and so tell little.
    """
    generator, response = np.random.default_rng(seed), model.table.response
    curves = response.reshape(-1, response.shape[-1])
    steps = np.abs(np.diff(curves[:: max(len(curves) // _SAMPLED_CURVES, 1)])).mean(axis=0)
    share = np.r_[steps[:1], steps] + np.r_[steps, steps[-1:]] if steps.any() else np.ones(1)
    shape = (count, *model.aperture.shape)
    ranks = generator.permuted(np.broadcast_to(np.arange(count)[:, None, None], shape), axis=0)
    quantiles = (ranks + generator.random(shape)) / count
    return np.asarray(np.searchsorted(np.cumsum(share)[:-1] / share.sum(), quantiles), np.int64)


def gain_equations(model: AntennaModel, states: Integers) -> Complexes:
    """Moments as separate systems, `[system][pattern][feed of the system][element of the system]`.

    A coupled aperture is one system. Otherwise each feed is one, over its own elements.
    """
    if (network := model.table.network) is not None:
        return _coupled_moments(network, map(model.table.responses_for, states))[None]
    unit = np.ones((model.aperture.feeds, 1), dtype=np.complex128)
    emitted = np.array([model.moments(pattern).emission(unit) for pattern in states])
    return np.ascontiguousarray(emitted.reshape(len(states), len(unit), 1, -1).swapaxes(0, 1))


def _coupled_moments(network: Network, responses: Iterable[Complexes]) -> Complexes:
    """`Network.moments`, transposed, in half the time: single precision is ample for readings."""
    from scipy.linalg.lapack import cgesv  # numpy would solve in double precision

    exchange = np.asfortranarray(network.exchange, dtype=np.complex64)
    feeds, moments = np.asfortranarray(network.feeds, dtype=np.complex64), []
    for own in map(np.ravel, responses):
        system = exchange * own.astype(np.complex64)
        system[np.diag_indices_from(system)] += 1
        moments.append(cgesv(system, feeds, overwrite_a=True)[2].T * (network.outlets * own))
    return np.array(moments)


def power_equation(model: AntennaModel, states: Integers, precoder: Complexes) -> Complexes:
    """What one reading's amplitude takes of each element's channel, and then of each leak."""
    return np.concatenate([model.moments(states).emission(precoder[:, None])[:, 0], precoder])
