"""Where a channel comes from: the angle and range of its strongest path.

A path is `(u, v, curvature)`: the x and y of its direction, and one over its range in metres.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dmactl.model.aperture import Aperture
from dmactl.model.schema import Complexes, Reals

_MOST_PATHS = 4
_MOST_CURVATURES = 24
_MOST_STEPS = 4
_RANGE_SIGMAS = 5  # a range is given only if its standard error is under a fifth of it


@dataclass(frozen=True)
class Estimate:
    """The strongest path, in a user's coordinates. It may be an echo, if the direct one is blocked.

    `range_m` is None where the wavefront is too flat to tell it. `share` is the path's part of
    the channel's energy, from 0 to 1.
    """

    range_m: float | None
    theta_deg: float
    phi_deg: float
    share: float


def strongest_path(aperture: Aperture, channel: Complexes) -> Estimate | None:
    """From a channel, `[strip][element]`. None if the aperture is too small to have a direction."""
    values = channel.ravel()
    if len(values) < 3 or not values.any():
        return None
    values = values / np.linalg.norm(values)
    paths, left = np.empty((0, 3)), values
    # Echoes are fitted too, because one that is left out pulls the strongest path toward itself.
    for count in range(min(_MOST_PATHS, max(len(values) // 8, 1))):
        path, energy = _peak(aperture, left, search_range=not count)
        if count and energy < max(12 * np.vdot(left, left).real / len(values), 1e-3):
            break
        paths, gains, left, spreads = _refined(aperture, np.r_[paths, [path]], values)
    first = int(np.abs(gains).argmax())
    u, v, curvature = paths[first]
    wave = wavefronts(aperture, paths[first])
    share = abs(np.vdot(wave, values)) ** 2 / np.vdot(wave, wave).real
    least = max(_RANGE_SIGMAS * spreads[first], 1 / aperture.fraunhofer_distance_m)
    side = -1 if u < 0 else 1  # theta takes the sign, so that phi stays near 0
    return Estimate(
        range_m=float(1 / curvature) if curvature > least else None,
        theta_deg=side * math.degrees(math.asin(min(math.hypot(u, v), 1))),
        phi_deg=math.degrees(math.atan2(side * v, side * u)),
        share=float(share),
    )


def wavefronts(aperture: Aperture, paths: Reals) -> Complexes:
    """Each path's wave at each element, `[...][element]`, with a phase of 0 at the centre."""
    x_m, y_m = _places_m(aperture)
    u, v, curvature = np.moveaxis(paths, -1, 0)[..., None]
    # The distance less the range, written so that it holds at a curvature of 0 too.
    excess_m = curvature * (x_m**2 + y_m**2) - 2 * (u * x_m + v * y_m)
    excess_m /= np.sqrt(np.abs(1 + curvature * excess_m)) + 1
    return np.asarray(np.exp(excess_m * (-2j * np.pi / aperture.wavelength_m)))


@lru_cache(maxsize=4)
def phase_slopes(aperture: Aperture) -> Reals:
    """How a wavefront's phase moves with each of a path's numbers, near boresight."""
    x_m, y_m = _places_m(aperture)
    return np.array([x_m, y_m, -(x_m**2 + y_m**2) / 2]) * (2 * np.pi / aperture.wavelength_m)


@lru_cache(maxsize=4)
def scan_directions(aperture: Aperture, oversampling: int) -> tuple[Reals, Reals]:
    """u and v at each bin of a zero-padded 2-D FFT of a channel."""
    strips, elements = (count * oversampling if count > 1 else 1 for count in aperture.shape)
    u = np.fft.fftfreq(elements, aperture.element_spacing_m / aperture.wavelength_m)
    v = np.fft.fftfreq(strips, aperture.strip_spacing_m / aperture.wavelength_m)
    across, along = np.meshgrid(v, u, indexing="ij")
    return along, across


def scan_curvatures(aperture: Aperture) -> Reals:
    """From flat to a range of the aperture's size, in steps of a quarter turn at its corners."""
    if not aperture.fraunhofer_distance_m:  # a single element
        return np.zeros(1)
    step = 4 / aperture.fraunhofer_distance_m
    nearest_m = math.sqrt(aperture.fraunhofer_distance_m * aperture.wavelength_m / 2)
    return np.linspace(0, 1 / nearest_m, min(math.ceil(1 / nearest_m / step), _MOST_CURVATURES))


def _peak(aperture: Aperture, values: Complexes, search_range: bool) -> tuple[Reals, float]:
    """The visible path that holds most of `values`, on a grid, and its energy."""
    u, v = scan_directions(aperture, 2)
    bends = np.outer(scan_curvatures(aperture) if search_range else [0.0], [0, 0, 1])
    flattened = (values * wavefronts(aperture, bends).conj()).astype(np.complex64)
    sizes = np.abs(np.fft.fft2(flattened.reshape(-1, *aperture.shape), u.shape))
    sizes *= u**2 + v**2 <= 1.05
    bend, *peak = np.unravel_index(sizes.argmax(), sizes.shape)
    return np.array([u[*peak], v[*peak], bends[bend, 2]]), float(sizes.max()) ** 2 / len(values)


def _refined(
    aperture: Aperture, paths: Reals, values: Complexes
) -> tuple[Reals, Complexes, Complexes, Reals]:
    """Gauss-Newton on all paths: them, their gains, what is left, and each curvature's error."""
    slopes = phase_slopes(aperture)
    # No step may turn the phase at a corner by more than a radian or so.
    longest = 1.5 / np.abs(slopes).max(axis=1).clip(1e-12)
    slopes, ridge = np.repeat(slopes[None], len(paths), axis=0), 1e-3 * len(values)
    sideways = (paths[:, :, None] * slopes)[:, :2].sum(axis=1)
    slopes[:, 2] += (
        sideways**2 * aperture.wavelength_m / (4 * np.pi)
    )  # off boresight, it bends less
    for step in range(_MOST_STEPS + 1):
        waves = wavefronts(aperture, paths)
        projector = np.linalg.solve(
            waves.conj() @ waves.T + ridge * np.eye(len(paths)), waves.conj()
        )
        gains = projector @ values
        left = values - gains @ waves
        jacobian = (slopes * (1j * gains[:, None] * waves)[:, None]).reshape(-1, len(values))
        jacobian -= jacobian @ projector.T @ waves
        normal = (jacobian.conj() @ jacobian.T).real
        covariance = np.linalg.inv(normal + np.diag(1e-6 * normal.diagonal() + 1e-30))
        pull, energy = (jacobian @ left.conj()).real, np.vdot(left, left).real
        if step == _MOST_STEPS or pull @ covariance @ pull < 0.01 * energy:
            break
        paths = paths + (covariance @ pull).reshape(-1, 3).clip(-longest, longest)
    return (
        paths,
        gains,
        left,
        np.sqrt(np.abs(covariance.diagonal()[2::3]) * energy / len(values) / 2),
    )


@lru_cache(maxsize=4)
def _places_m(aperture: Aperture) -> tuple[Reals, Reals]:
    strip, element = np.indices(aperture.shape).reshape(2, -1)
    return (
        (element - element.mean()) * aperture.element_spacing_m,
        (strip - strip.mean()) * aperture.strip_spacing_m,
    )
