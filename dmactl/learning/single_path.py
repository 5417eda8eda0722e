"""The single paths that best explain amplitudes, from which the fit to power starts.

Directions that no wave could come from are tried too: a wrong guide, or a surface that is lit
from the side, puts the path there. Equations are from `power_equation`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmactl.learning.paths import phase_slopes, scan_curvatures, scan_directions, wavefronts
from dmactl.model.aperture import Aperture
from dmactl.model.schema import Complexes, Reals

_SCANNED_READINGS = 512
_STEPS = 5
# What a leak or a curved wavefront must add to the log-likelihood, since each also fits noise.
_LEAK_COST = 5.0
_CURVATURE_COST = 3.0
_TAILS = 6  # degrees of freedom of the errors' Student law, which lets a few readings be wild
_GRID = 3


class SinglePath(NamedTuple):
    cost: float  # the negative log-likelihood, with `complexity`
    complexity: float
    wave: Complexes
    gain: float
    leaks: Complexes
    misfit: float  # the variance of the amplitudes' errors


def single_paths(
    aperture: Aperture, equations: Complexes, amplitudes: Reals, count: int
) -> list[SinglePath]:
    """The `count` likeliest, best first."""
    elements = math.prod(aperture.shape)
    moments, drive = equations[:, :elements], equations[:, elements:]
    scanned = slice(None, None, math.ceil(len(amplitudes) / _SCANNED_READINGS))
    alone, leaky = _peaks(aperture, moments[scanned], drive[scanned, 0], amplitudes[scanned])
    fits = [
        _fitted(aperture, path, moments, drive, amplitudes, has_leak)
        for has_leak, paths in ((False, alone[: count + 2]), (True, leaky[: count + 1]))
        for path in paths
    ]
    return sorted(fits, key=lambda fit: fit.cost)[:count]


def robust_variance(errors: Reals, weights: Reals | float = 1.0) -> tuple[float, Reals]:
    """The errors' variance without the wild ones, and how much each then counts, about 1."""
    squares = errors**2 * weights / np.mean(weights) + 1e-300
    variance = float(np.mean(squares))
    for _ in range(3):
        trust = (_TAILS + 1) / (_TAILS + squares / variance)
        variance = float(np.sum(trust * squares) / np.sum(trust))
    return variance, trust


def _peaks(
    aperture: Aperture, moments: Complexes, drive: Complexes, amplitudes: Reals
) -> tuple[Reals, Reals]:
    """Paths on a grid whose own readings follow these: without a leak, and with any."""
    u, v = scan_directions(aperture, _GRID)
    # One wild reading must not choose the path.
    heard = amplitudes.clip(max=np.sort(amplitudes)[-2 - len(amplitudes) // 50])
    found: tuple[list[Reals], list[Reals]] = [], []
    for curvature in scan_curvatures(aperture)[: 4 if moments.shape[1] > 128 else 2]:
        bent = moments * wavefronts(aperture, np.array([0, 0, curvature]))
        bent = (bent / np.abs(bent).max()).astype(np.complex64).reshape(-1, *aperture.shape)
        gains = np.fft.ifft2(bent, u.shape, norm="forward").reshape(len(bent), -1)
        sizes, crossed = (
            np.abs(gains),
            gains * np.exp(-1j * np.angle(drive), dtype=np.complex64)[:, None],
        )
        alone = _explained([sizes], heard)
        leaky = _explained([sizes**2, crossed.real, crossed.imag], heard**2)
        for peaks, share in zip(found, (alone, leaky), strict=True):
            score = -len(heard) / 2 * np.log1p(-share.clip(max=0.999)).reshape(u.shape)
            around = [np.roll(score, (a, b), (0, 1)) for a in (-1, 0, 1) for b in (-1, 0, 1)]
            top = score >= np.max(around, axis=0)
            score -= _CURVATURE_COST * (curvature > 0)
            peaks.append(np.c_[score[top], u[top], v[top], np.full(top.sum(), curvature)])
    alone, leaky = (np.concatenate(peaks) for peaks in found)
    return alone[np.argsort(-alone[:, 0]), 1:], leaky[np.argsort(-leaky[:, 0]), 1:]


def _explained(features: list[NDArray[np.float32]], values: Reals) -> Reals:
    """For each column, the share of the values' variance that a regression on the features takes.

    The first feature is the path's own strength, which can only add to a reading.
    """
    centred = [feature - feature.mean(axis=0) for feature in features]
    target = ((values - values.mean()) / (values.std() * len(values) ** 0.5 + 1e-30)).astype("f4")
    normal = np.array([[np.einsum("pk,pk->k", a, b) for a in centred] for b in centred]).T
    normal = normal * (1 + 1e-4 * np.eye(len(features))) + 1e-20 * np.eye(len(features))
    pulled = np.array([target @ feature for feature in centred], dtype=np.float64).T
    slopes = np.linalg.solve(normal, pulled[..., None])[..., 0]
    normal[:, 0, 0] *= np.where(slopes[:, 0] < 0, 1e9, 1)
    return np.asarray(np.vecdot(pulled, np.linalg.solve(normal, pulled[..., None])[..., 0]))


def _fitted(
    aperture: Aperture,
    path: Reals,
    moments: Complexes,
    drive: Complexes,
    amplitudes: Reals,
    has_leak: bool,
) -> SinglePath:
    """Gauss-Newton from the grid. Other paths, noise and a floor all just add a power, `rest`."""
    corner = np.abs(phase_slopes(aperture)).max(axis=1).clip(1e-12)
    slopes = phase_slopes(aperture) / corner[:, None]
    complexity = _LEAK_COST * has_leak + _CURVATURE_COST * (path[2] != 0)
    slopes[2] *= path[2] != 0
    gain, leaks = _first_gain_and_leaks(
        moments @ wavefronts(aperture, path), drive, amplitudes, has_leak
    )
    power = float(np.mean(amplitudes**2))
    rest, fits = 0.1 * power, []
    for _ in range(_STEPS):
        wave = wavefronts(aperture, path)
        through = moments @ wave
        heard = gain * through + drive @ leaks
        sizes = np.sqrt(np.abs(heard) ** 2 + rest)
        misfit, trust = robust_variance(amplitudes - sizes)
        misfit = max(misfit, 1e-6 * power)
        cost = len(sizes) / 2 * math.log(misfit) + complexity
        fits.append(SinglePath(cost, complexity, wave, gain, leaks, misfit))
        turned = 1j * gain * moments @ (slopes * wave).T
        moved = np.c_[through, turned, has_leak * drive, has_leak * 1j * drive]
        jacobian = np.c_[np.full(len(sizes), 0.5), (moved * heard.conj()[:, None]).real]
        jacobian /= sizes[:, None]
        normal = (jacobian.T * trust) @ jacobian
        normal += np.diag(0.02 * normal.diagonal() + 1e-100)
        step = np.linalg.solve(normal, (jacobian.T * trust) @ (amplitudes - sizes))
        rest, gain = max(rest + step[0], 0.2 * rest), max(gain + step[1], 0.5 * gain)
        path = path + step[2:5].clip(-0.7, 0.7) / corner
        leaks = leaks + step[5:].reshape(2, -1).T @ [1, 1j]
    return min(fits, key=lambda fit: fit.cost)


def _first_gain_and_leaks(
    through: Complexes, drive: Complexes, amplitudes: Reals, has_leak: bool
) -> tuple[float, Complexes]:
    """With a leak on one feed, the best of a grid that reaches far beyond the path's strength."""
    leaks = np.zeros((1, drive.shape[1]), dtype=np.complex128)
    if has_leak and drive.shape[1] == 1:
        grid = np.outer(np.geomspace(0.4, 30, 8), np.exp(2j * np.pi * np.arange(12) / 12))
        steady = np.mean(through / drive[:, 0])
        leaks = grid.reshape(-1, 1) * np.std(through / drive[:, 0]) - steady
    sizes = np.abs(through + leaks @ drive.T)
    gains = sizes @ amplitudes / (sizes**2).sum(axis=1).clip(1e-300)
    best = np.argmax(gains * (sizes @ amplitudes))
    return float(gains[best]), gains[best] * leaks[best]
