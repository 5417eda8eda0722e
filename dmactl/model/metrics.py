"""How precoders add up to a power: Σ wᴴ Z w over the streams, for a metric Z.

Where feeds are independent, Z is diagonal, and is kept as a vector `[feed]`. Where they couple, it
is a Hermitian matrix `[feed][feed]`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl.model.schema import Complexes, Reals

Metric = NDArray[Any]
_DEAD = 1e-12  # of the largest eigenvalue: a weaker direction is rounding error


def stream_powers(metric: Metric, precoders: Complexes) -> Reals:
    """For precoders `[...][feed][stream]`, each stream's power, `[...][stream]`."""
    if metric.ndim == 1:
        return np.asarray(metric @ np.abs(precoders) ** 2)
    return np.asarray((precoders.conj() * (metric @ precoders)).real.sum(axis=-2))


def power_in(metric: Metric, precoders: Complexes) -> float:
    """The power of all streams together. With a leading axis of tones, its mean over them."""
    powers = stream_powers(metric, precoders)
    return float(powers.sum() * (powers.shape[-1] / powers.size))


def feed_powers(precoders: Complexes) -> Reals:
    """Σ|w|² on each feed. With a leading axis of tones, its mean over them."""
    powers = (np.abs(precoders) ** 2).sum(axis=-1)
    return np.asarray(powers if powers.ndim == 1 else powers.mean(axis=0))


def plus_diagonal(metric: Metric, diagonal: Reals) -> Metric:
    return np.asarray(metric + (diagonal if metric.ndim == 1 else np.diag(diagonal)))


def root_of(metric: Metric) -> Complexes:
    """A matrix T such that ‖Tw‖² is the power of w."""
    if metric.ndim == 1:
        return np.diag(np.sqrt(metric)).astype(np.complex128)
    values, vectors = np.linalg.eigh(metric)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))).conj().T)


def unit_basis(metric: Metric) -> Complexes:
    """`[feed][dimension]`, such that the power of `basis @ x` is ‖x‖². Dead feeds are left out."""
    if metric.ndim == 1:
        alive = metric > 0
        return np.diag(np.where(alive, metric, 1) ** -0.5)[:, alive].astype(np.complex128)
    values, vectors = np.linalg.eigh(metric)
    alive = values > _DEAD * max(values[-1], 0)
    return np.asarray(vectors[:, alive] / np.sqrt(values[alive]))
