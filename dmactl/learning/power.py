"""A channel from amplitudes alone, by expectation propagation (Minka, 2001).

Each reading's phase is unknown, so there are many false fits. The search starts from the single
paths that best explain the readings, and learns from which other directions energy comes, so
that a channel of a few paths needs far fewer readings than one of random numbers.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dmactl.learning.paths import phase_slopes, scan_curvatures, scan_directions, wavefronts
from dmactl.model.aperture import Aperture
from dmactl.model.schema import Complexes, Reals

_SCANNED_READINGS = 512
_INNER_ROUNDS = 8
_LEAST_NOISE = 1e-6
_JITTER = 0.003  # an amplitude's variance over its square, for 0.5 dB
_WHITE_SHARE = 0.3
_LEAST_WHITE = 0.1
_PRIOR_STEP = 0.5
_FIRST_NOISE = 0.3


@dataclass(frozen=True, eq=False)
class Belief:
    """What is believed of one channel. Unknowns are each element's channel, then each leak."""

    unknowns: Complexes
    centre: Complexes  # the prior's mean: the strongest path, which also fixes the common phase
    wave: Complexes  # that path's wavefront
    spectrum: Reals  # the prior's energy from each direction, counted from that path's
    white: float  # its energy from no direction: the table's errors at each element
    leak: float  # its variance of a leak
    noise: float  # the variance of a reading, apart from jitter
    precisions: Reals  # the Gaussian that stands in for each reading so far ...
    pulls: Complexes  # ... and its mean times its precision
    misfit: float = math.inf  # mean squared error of each amplitude, predicted from the others


def starts(aperture: Aperture, equations: Complexes, amplitudes: Reals, count: int) -> list[Belief]:
    """Beliefs in a single path and a leak, best first. `equations` are from `power_equation`."""
    elements = math.prod(aperture.shape)
    moments, drive = equations[:, :elements], equations[:, elements:]
    gain = np.mean(np.abs(moments - moments.mean(axis=0)) ** 2) * elements
    beliefs = []
    for path in _likely_paths(aperture, equations, amplitudes, 2 * count + 2):
        wave, factors, misfit = _fitted_path(aperture, path, moments, drive, amplitudes)
        spare = 4 * misfit / gain
        spectrum = np.ones([2 * length if length > 1 else 1 for length in aperture.shape])
        centre = np.r_[factors[0] * wave, factors[1:]]
        beliefs.append(
            Belief(
                unknowns=centre,
                centre=centre,
                wave=wave,
                spectrum=spectrum * (1 - _WHITE_SHARE) * spare / spectrum.size,
                white=_WHITE_SHARE * spare,
                leak=2 * misfit / np.mean(np.abs(drive) ** 2) / drive.shape[1],
                noise=_FIRST_NOISE * misfit,
                precisions=np.empty(0),
                pulls=np.empty(0, dtype=np.complex128),
                misfit=misfit,
            )
        )
    return sorted(beliefs, key=lambda belief: belief.misfit)[:count]


def improved(
    belief: Belief,
    equations: Complexes,
    amplitudes: Reals,
    rounds: int,
    doubt: Reals | float = 1.0,
) -> Belief:
    """The belief after these readings, of which it may have seen the first already.

    `doubt` scales each reading's noise.
    """
    adjoint, elements = equations.conj().T, len(belief.wave)
    seen = len(belief.precisions)
    expected = equations[seen:] @ belief.unknowns
    fresh = 1 / (4 * belief.misfit + 2 * _JITTER * amplitudes[seen:] ** 2 + belief.noise)
    precisions = np.r_[belief.precisions, fresh]
    pulls = np.r_[belief.pulls, fresh * amplitudes[seen:] * np.exp(1j * np.angle(expected))]
    for _ in range(rounds):
        noise = belief.noise * doubt + 2 * _JITTER * amplitudes**2
        prior = _prior_precision(belief)
        covariance = np.linalg.inv(prior + (adjoint * precisions) @ equations)
        response = equations @ covariance
        variances = np.vecdot(equations, response).real.clip(1e-30)
        # A "cavity" is what all the other readings predict for this one.
        cavity = variances / (1 - precisions * variances).clip(1e-6)
        anchor = prior @ belief.centre
        for _ in range(_INNER_ROUNDS):
            means = response @ (anchor + adjoint @ pulls)
            others = cavity * (means / variances - pulls)
            errors, unsure = _errors(others, cavity + noise, amplitudes)
            pulls = pulls + 0.7 * (others + cavity / (cavity + noise) * errors - means) / variances
        unknowns = covariance @ (anchor + adjoint @ pulls)
        total = cavity + noise
        kept = (1 - unsure / total).clip(0.05, 1)  # the share of a complex reading's information
        surprise = np.minimum(np.abs(errors) ** 2 / total, 6)
        matched = np.sqrt(precisions * kept / (total - kept * cavity))
        pulls = pulls + (matched - precisions) * (equations @ unknowns)
        precisions = matched
        ratio = np.sum(surprise * doubt / total) / np.sum(kept * doubt / total)
        misses = np.sqrt(np.abs(others) ** 2 + total / 2) - amplitudes
        belief = replace(
            _with_likelier_prior(belief, prior, covariance, unknowns, elements),
            unknowns=unknowns,
            noise=max(belief.noise * ratio, _LEAST_NOISE * np.mean(amplitudes**2)),
            precisions=precisions,
            pulls=pulls,
            misfit=float(np.mean(misses**2 / doubt) / np.mean(1 / doubt)),
        )
    return belief


def _errors(expected: Complexes, variance: Reals, amplitudes: Reals) -> tuple[Complexes, Reals]:
    """Mean and variance of the reading less what was expected, over its unknown phase."""
    sharpness = 2 * amplitudes * np.abs(expected) / variance
    # I₁/I₀ to 2 %, between the bounds of Amos (1974), and exact in both limits.
    bessel = sharpness / (0.5 + np.sqrt(sharpness**2 + 0.25 + 2 / (1 + 0.1 * sharpness**2)))
    means = amplitudes * bessel * np.exp(1j * np.angle(expected))
    return means - expected, amplitudes**2 * (1 - bessel**2)


def _prior_precision(belief: Belief) -> Complexes:
    elements, unknowns = len(belief.wave), len(belief.centre)
    by_offset = np.fft.ifft2(belief.spectrum, norm="forward").ravel()
    by_offset[0] += belief.white
    covariance = by_offset[_offsets(belief.spectrum.shape)]
    precision = np.eye(unknowns, dtype=np.complex128) / belief.leak
    precision[:elements, :elements] = np.linalg.inv(covariance) * np.outer(
        belief.wave, belief.wave.conj()
    )
    return precision


def _with_likelier_prior(
    belief: Belief, prior: Complexes, covariance: Complexes, unknowns: Complexes, elements: int
) -> Belief:
    """One damped step of MacKay's rule for each variance of the prior (Tipping, 2001)."""
    shape = belief.spectrum.shape
    found = prior @ (unknowns - belief.centre)
    expected = prior - prior @ covariance @ prior
    offsets = _offsets(shape).ravel()
    flat = (expected[:elements, :elements] * np.outer(belief.wave.conj(), belief.wave)).ravel()
    by_offset = np.bincount(offsets, flat.real, math.prod(shape)) + 1j * np.bincount(
        offsets, flat.imag, math.prod(shape)
    )
    aligned = (found[:elements] * belief.wave.conj()).reshape([max(n // 2, 1) for n in shape])
    by_direction = np.fft.fft2(by_offset.reshape(shape)).real.clip(1e-30)
    ratios = np.abs(np.fft.fft2(aligned, shape)) ** 2 / by_direction
    energy, chance = np.abs(found) ** 2, expected.diagonal().real.clip(1e-30)
    spectrum = belief.spectrum * ratios.clip(0.1, 10) ** _PRIOR_STEP
    white = belief.white * np.clip(energy[:elements].sum() / chance[:elements].sum(), 0.1, 10)
    leak = belief.leak * np.clip(energy[elements:].sum() / chance[elements:].sum(), 0.7, 10)
    return replace(
        belief, spectrum=spectrum, white=max(white, _LEAST_WHITE * spectrum.sum()), leak=leak
    )


@lru_cache(maxsize=2)
def _offsets(padded: tuple[int, ...]) -> NDArray[np.intp]:
    """For each pair of elements, where their separation lies in a flattened FFT of this shape."""
    strip, element = np.indices([max(length // 2, 1) for length in padded]).reshape(2, -1)
    across, along = np.subtract.outer(strip, strip), np.subtract.outer(element, element)
    return np.asarray(across % padded[0] * padded[1] + along % padded[1])


def _likely_paths(aperture: Aperture, equations: Complexes, amplitudes: Reals, count: int) -> Reals:
    """The peaks of a scan that regresses the powers on each path's own, with any leak.

    It takes in directions that no wave could come from: a wrong guide, or a surface lit from
    the side, puts the path there.
    """
    elements = math.prod(aperture.shape)
    moments = equations[:_SCANNED_READINGS, :elements].astype(np.complex64)
    drive = equations[:_SCANNED_READINGS, elements].astype(np.complex64)
    powers = amplitudes[:_SCANNED_READINGS] ** 2
    powers = (powers - powers.mean()).astype(np.float32)
    u, v = scan_directions(aperture, 3)
    peaks = []
    for curvature in scan_curvatures(aperture)[: 4 if elements > 128 else 1]:
        bent = moments * wavefronts(aperture, np.array([0, 0, curvature])).astype(np.complex64)
        gains = np.fft.ifft2(bent.reshape(-1, *aperture.shape), u.shape).reshape(len(bent), -1).T
        gains /= np.abs(gains).mean()
        crossed = gains * (drive.conj() / np.abs(drive).mean())
        features = np.stack([np.abs(gains) ** 2, crossed.real, crossed.imag], axis=1)
        features -= features.mean(axis=-1, keepdims=True)
        normal = (features @ features.swapaxes(1, 2)).astype(np.float64)
        normal += 1e-4 * np.eye(3) * (normal.trace(axis1=1, axis2=2)[:, None, None] + 1e-6)
        pulled = features @ powers
        score = np.vecdot(pulled, np.linalg.solve(normal, pulled[..., None])[..., 0])
        score = score.reshape(u.shape)
        around = [np.roll(score, (a, b), (0, 1)) for a in (-1, 0, 1) for b in (-1, 0, 1)]
        top = score >= np.max(around, axis=0)
        peaks.append(np.c_[score[top], u[top], v[top], np.full(top.sum(), curvature)])
    ranked = np.concatenate(peaks)
    return np.asarray(ranked[np.argsort(-ranked[:, 0])[:count], 1:])


def _fitted_path(
    aperture: Aperture, path: Reals, moments: Complexes, drive: Complexes, amplitudes: Reals
) -> tuple[Complexes, Complexes, float]:
    """Gauss-Newton from a path on the grid: its wave, its gain and the leaks, and the misfit."""
    slopes = phase_slopes(aperture)
    slopes /= (corner := np.abs(slopes).max(axis=1, keepdims=True).clip(1e-12))
    gains = moments @ wavefronts(aperture, path)
    factors = np.zeros(1 + drive.shape[1], dtype=np.complex128)
    factors[0] = np.abs(gains) @ amplitudes / np.vdot(gains, gains).real
    if drive.shape[1] == 1:
        factors = _gain_and_leak(gains, drive[:, 0], amplitudes, factors)
    best = (wavefronts(aperture, path), factors, math.inf)
    for _ in range(6):
        wave = wavefronts(aperture, path)
        linear = np.c_[moments @ wave, drive]
        heard = linear @ factors
        errors = amplitudes - np.abs(heard)
        if (misfit := float(np.mean(errors**2))) < best[2]:
            best = (wave, factors, misfit)
        moved = np.c_[linear, 1j * linear[:, 1:], 1j * factors[0] * moments @ (slopes * wave).T]
        jacobian = (moved * np.exp(-1j * np.angle(heard))[:, None]).real
        normal = jacobian.T @ jacobian
        normal += np.diag(0.03 * normal.diagonal() + 1e-9 * normal.trace())
        step = np.linalg.solve(normal, jacobian.T @ errors)
        factors = factors + step[: len(factors)] + 1j * np.r_[0, step[len(factors) : -3]]
        path = path + step[-3:].clip(-0.7, 0.7) / corner[:, 0]
    return best[0], best[1], max(best[2], _LEAST_NOISE * float(np.mean(amplitudes**2)))


def _gain_and_leak(
    gains: Complexes, drive: Complexes, amplitudes: Reals, without: Complexes
) -> Complexes:
    """The best of a grid of leaks, from none to far stronger than the path."""
    sizes = np.r_[0, np.geomspace(0.3, 20, 7)] * gains.std() / np.abs(drive).mean()
    leaks = np.outer(sizes, np.exp(2j * np.pi * np.arange(12) / 12)).ravel()
    leaks = np.r_[0, leaks - gains.mean() / drive.mean() if np.ptp(drive) == 0 else leaks]
    heard = np.abs(gains + leaks[:, None] * drive)
    scales = heard @ amplitudes / (heard**2).sum(axis=1).clip(1e-300)
    best = np.argmax(scales * (heard @ amplitudes))
    return np.asarray(scales[best] * np.array([1, leaks[best]])) if scales[best] else without
