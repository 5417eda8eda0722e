"""A channel from amplitudes alone, by expectation propagation (Minka, 2001).

Each reading's phase is unknown, so there are many false fits. Several starts are tried, and
judged by how well each reading is predicted from the others. Equations are from `power_equation`.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dmactl.learning.prior import Prior
from dmactl.learning.single_path import robust_variance, single_paths
from dmactl.model.aperture import Aperture
from dmactl.model.schema import Complexes, Reals

_LARGE = 300  # elements, from which only one start is tried
_INNER_ROUNDS = 8
_MOST_ROUNDS = 24
_LEAST_NOISE = 1e-6
_JITTER = 0.003  # an amplitude's variance over its square, for 0.5 dB
_FIRST_NOISE = 0.5
_SPARE = 3  # the energy expected beside a path, over the misfit that it leaves


@dataclass(frozen=True, eq=False)
class Belief:
    """What is believed of one channel. The prior's mean, a path, fixes the common phase."""

    unknowns: Complexes  # each element's channel, then each leak
    prior: Prior
    noise: float  # a reading's variance, apart from jitter
    misfit: float  # the variance of each amplitude's error, as the others predict it
    complexity: float = 0.0  # what its start spent on fitting, as a log-likelihood
    floor: float = 0.0  # the power that the receiver adds to each reading
    # The Gaussian that stands in for each reading so far, and its mean times its precision.
    precisions: Reals = field(default_factory=lambda: np.empty(0))
    pulls: Complexes = field(default_factory=lambda: np.empty(0, dtype=np.complex128))

    @property
    def cost(self) -> float:
        return len(self.pulls) / 2 * math.log(self.misfit) + self.complexity


def amplitudes_of(powers_dbm: Reals) -> Reals:
    """In √mW. A lowest value that repeats is the receiver's limit: it means "under the next"."""
    amplitudes = 10 ** (powers_dbm / 20)
    lowest = powers_dbm == np.nanmin(powers_dbm)
    if lowest.sum() > 1 and (higher := powers_dbm > np.nanmin(powers_dbm)).any():
        least, following = amplitudes[lowest][0], amplitudes[higher].min()
        # The share of readings at the limit tells it from a coarse scale that is merely reached.
        if lowest.sum() > (amplitudes == following).sum() or least < 0.7 * following:
            amplitudes[lowest] = 0.67 * following  # the mean, if powers under it are all as likely
    return np.asarray(amplitudes)


def fitted(aperture: Aperture, equations: Complexes, amplitudes: Reals) -> Belief:
    """The best fit to readings that are all there already."""
    tried = [
        improved(start, equations, amplitudes, 3)
        for start in starts(aperture, equations, amplitudes)
    ]
    best = settled(min(tried, key=lambda belief: belief.cost), equations, amplitudes)
    if len(amplitudes) < 2.5 * equations.shape[1] or best.misfit < 0.1 * amplitudes.var():
        return best
    other = settled(_shapeless_start(aperture, equations, amplitudes), equations, amplitudes)
    return min(best, other, key=lambda belief: belief.cost)


def starts(aperture: Aperture, equations: Complexes, amplitudes: Reals) -> list[Belief]:
    """Beliefs in the likeliest single paths."""
    moments, drive = np.split(equations, [math.prod(aperture.shape)], axis=1)
    beliefs, count = [], 3 if moments.shape[1] < _LARGE else 1
    for path in single_paths(aperture, equations, amplitudes, count):
        mean = np.r_[path.gain * path.wave, path.leaks]
        leak = path.misfit * (2 if path.leaks.any() else 0.2) / _row_energy(drive)
        variance = _SPARE * path.misfit / _row_energy(moments - moments.mean(axis=0))
        prior = Prior.around(mean, path.wave.reshape(aperture.shape), variance, leak)
        noise = _FIRST_NOISE * path.misfit
        beliefs.append(Belief(mean, prior, noise, path.misfit, path.complexity))
    return beliefs


def improved(
    belief: Belief, equations: Complexes, amplitudes: Reals, rounds: int, doubt: Reals | float = 1.0
) -> Belief:
    """The belief after these readings, of which it may have seen the first already.

    `doubt` scales each reading's noise.
    """
    seen = len(belief.pulls)
    fresh = 1 / (4 * belief.misfit + 2 * _JITTER * amplitudes[seen:] ** 2 + belief.noise)
    turns = np.exp(1j * np.angle(equations[seen:] @ belief.unknowns))
    pulls = np.r_[belief.pulls, fresh * amplitudes[seen:] * turns]
    belief = replace(belief, precisions=np.r_[belief.precisions, fresh], pulls=pulls)
    for _ in range(rounds):
        belief = _round(belief, equations, amplitudes, doubt)
    return belief


def _round(belief: Belief, equations: Complexes, amplitudes: Reals, doubt: Reals | float) -> Belief:
    adjoint, precisions, pulls = equations.conj().T, belief.precisions, belief.pulls
    prior = belief.prior.precision()
    covariance = np.asarray(np.linalg.inv(prior + (adjoint * precisions) @ equations))
    response, anchor = equations @ covariance, prior @ belief.prior.mean
    variances = np.vecdot(equations, response).real.clip(1e-300)
    # The cavity is what all the other readings predict for one: `others`, with this variance.
    cavity = variances / (1 - precisions * variances).clip(1e-6)
    power = float(np.mean(amplitudes**2))
    jitter = min(_JITTER, 0.5 * belief.misfit / power)  # a steady receiver shows that it has less
    total = cavity + belief.noise * doubt + 2 * jitter * amplitudes**2
    signals = np.sqrt((amplitudes**2 - belief.floor).clip(0.1 * belief.floor))
    for inner in range(_INNER_ROUNDS):
        means = response @ (anchor + adjoint @ pulls)
        others = cavity * (means / variances - pulls)
        if not inner:  # a wild reading counts as a noisy one
            total = np.maximum(total, (signals - np.abs(others)) ** 2 / 5)
        errors, unsure = _errors(others, total, signals)
        # A longer step would overshoot wherever a reading is worth more than its stand-in says.
        step = np.minimum(0.7, 1.2 * precisions * total)
        pulls = pulls + step * (others + cavity / total * errors - means) / variances
    unknowns = covariance @ (anchor + adjoint @ pulls)
    kept = (1 - unsure / total).clip(0.05, 1)  # its share of a complex reading's information
    matched = np.sqrt(precisions * kept / (total - kept * cavity))
    surprise = np.sum(np.abs(errors / total) ** 2 * doubt) / np.sum(kept * doubt / total)
    expected = np.sqrt(np.abs(others) ** 2 + (cavity + belief.noise * doubt) / 2 + belief.floor)
    misfit, trust = robust_variance(amplitudes - expected, 1 / doubt)
    floor = belief.floor + np.sum(trust * (amplitudes / expected - 1)) / np.sum(trust / expected**2)
    least = _LEAST_NOISE * power
    return replace(
        belief,
        unknowns=unknowns,
        prior=belief.prior.likelier(prior, covariance, unknowns),
        noise=max(belief.noise * min(surprise, 2), least),
        misfit=max(misfit, least),
        floor=float(np.clip(floor, 0, np.quantile(amplitudes, 0.05) ** 2)),
        precisions=matched,
        pulls=pulls + (matched - precisions) * (equations @ unknowns),
    )


def _errors(expected: Complexes, variance: Reals, amplitudes: Reals) -> tuple[Complexes, Reals]:
    """Mean and variance of the reading less what was expected, over its unknown phase."""
    sharpness = 2 * amplitudes * np.abs(expected) / variance
    # I₁/I₀ to 3 %, and exact in both limits.
    bessel = sharpness / (0.5 + np.sqrt(sharpness**2 + 0.25 + 2 / (1 + 0.3 * sharpness**2)))
    means = amplitudes * bessel * np.exp(1j * np.angle(expected))
    return means - expected, amplitudes**2 * (1 - bessel**2)


def settled(belief: Belief, equations: Complexes, amplitudes: Reals) -> Belief:
    """`improved`, until that hardly helps."""
    for _ in range(_MOST_ROUNDS // 3):
        before, belief = belief, improved(belief, equations, amplitudes, 3)
        if belief.misfit > 0.97 * before.misfit:
            break
    return belief


def _shapeless_start(aperture: Aperture, equations: Complexes, amplitudes: Reals) -> Belief:
    """For a channel that is nothing like a path, as behind phase shifters of unknown offsets.

    It is the spectral start of Luo, Alghamdi and Lu (2019), and needs plenty of readings.
    """
    moments, drive = np.split(equations, [math.prod(aperture.shape)], axis=1)
    power = float(np.mean(amplitudes**2))
    scaled = equations / np.abs(equations).mean(axis=0).clip(1e-300)
    basis, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    basis = basis[:, sizes > 1e-6 * sizes[0]]
    weights = 1 - 1.2 / (amplitudes**2 / power + 0.2)
    heard = basis @ np.linalg.eigh((basis.conj().T * weights) @ basis)[1][:, -1]
    heard = amplitudes * np.exp(1j * np.angle(heard))
    unknowns = np.asarray(np.linalg.lstsq(equations, heard, rcond=1e-6)[0], dtype=np.complex128)
    wave = np.ones(aperture.shape, dtype=np.complex128)
    prior = Prior.around(
        0 * unknowns, wave, power / _row_energy(moments), power / _row_energy(drive)
    )
    return improved(Belief(unknowns, prior, 0.03 * power, 0.1 * power), equations, amplitudes, 6)


def _row_energy(equations: Complexes) -> float:
    return float(np.vdot(equations, equations).real / len(equations))
