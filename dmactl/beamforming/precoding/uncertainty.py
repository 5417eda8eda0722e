"""A user whose position is known only to within a ball: where in it the SINR is worst."""

import math

import numpy as np

from dmactl.errors import InvalidError
from dmactl.model import Aperture, User
from dmactl.model.antenna import Moments
from dmactl.model.channels import channel_off_carrier
from dmactl.model.schema import Complexes, Reals

_SURFACE_POINTS = 160
_INNER_SHELLS = (0.7, 0.35)
_REFINEMENTS = 4
_CANDIDATES = 3  # separate dips that are followed to their bottom


def _sphere(count: int) -> Reals:
    """Evenly spread directions, on a Fibonacci spiral."""
    height = 1 - (2 * np.arange(count) + 1) / count
    turn = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])


def largest_error_m(aperture: Aperture, location_m: tuple[float, float, float]) -> float:
    """Half a beamwidth. Within that the field is smooth, so the sampling below misses no dip."""
    size_m = max(
        aperture.elements_per_strip * aperture.element_spacing_m,
        aperture.strips * aperture.strip_spacing_m,
    )
    range_m = float(np.linalg.norm(location_m))
    return min(range_m * aperture.wavelength_m / size_m, location_m[2]) / 2


class Region:
    """Points are in units of the ball's radius, from its centre."""

    def __init__(self, aperture: Aperture, user: User, index: int, offset_hz: float) -> None:
        assert user.location_m is not None and user.position_error_m is not None
        if user.position_error_m > (largest_m := largest_error_m(aperture, user.location_m)) > 0:
            raise InvalidError(
                f"users[{index}].position_error_m: at most {largest_m:.3g} m here, which is half "
                "a beamwidth or half the way to the antenna's plane",
                field=f"users[{index}].position_error_m",
            )
        self._aperture, self._index, self._offset_hz = aperture, index, offset_hz
        self._center_m, self._radius_m = np.array(user.location_m), user.position_error_m
        self._noise_amplitude = 10 ** (user.noise_dbm / 20)
        shells = [_sphere(_SURFACE_POINTS), *(share * _sphere(40) for share in _INNER_SHELLS)]
        self._grid = np.concatenate([*shells, np.zeros((1, 3))])
        self._surveyed: tuple[Moments, Complexes] | None = None

    def outline(self) -> Reals:
        """Eight points round the line of sight, across which the channel changes fastest."""
        across = np.linalg.svd(self._center_m[None])[2][1:]
        turn = np.arange(8) * np.pi / 4
        return np.asarray(np.column_stack([np.cos(turn), np.sin(turn)]) @ across)

    def channels(self, points: Reals) -> Complexes:
        """`[point][strip][element]`, over the noise amplitude."""
        places_m = self._center_m + self._radius_m * points
        return (
            channel_off_carrier(self._aperture, places_m, self._offset_hz) / self._noise_amplitude
        )

    def gains(self, points: Reals, moments: Moments) -> Complexes:
        """`[point][feed]`, a few points at a time to bound memory."""
        pieces = np.array_split(
            points, 1 + len(points) * math.prod(self._aperture.shape) // 200_000
        )
        return np.concatenate([moments.gains(self.channels(piece)) for piece in pieces])

    def worst(self, moments: Moments, precoders: Complexes) -> tuple[Reals, float]:
        """The points at the bottom of the deepest dips, and the least linear SINR."""
        if self._surveyed is None or self._surveyed[0] is not moments:
            self._surveyed = moments, self.gains(self._grid, moments)
        sinr = self._sinr(self._surveyed[1], precoders)
        starts: list[Reals] = []
        for point in self._grid[np.argsort(sinr)]:
            if all(np.linalg.norm(point - start) > 0.8 for start in starts):
                starts.append(point)
            if len(starts) == _CANDIDATES:
                break
        points, steps = np.array(starts), np.concatenate([np.zeros((1, 3)), 0.2 * _sphere(14)])
        for _ in range(_REFINEMENTS):
            trials = points[:, None] + steps
            trials /= np.maximum(np.linalg.norm(trials, axis=-1, keepdims=True), 1)
            sinr = self._sinr(self.gains(trials.reshape(-1, 3), moments), precoders)
            points = trials[np.arange(len(points)), sinr.reshape(len(points), -1).argmin(axis=1)]
            steps = steps / 2
        return points, float(sinr.min())

    def _sinr(self, gains: Complexes, precoders: Complexes) -> Reals:
        power = np.abs(gains @ precoders) ** 2
        leaked = np.delete(power, self._index, axis=1).sum(axis=1)
        return np.asarray(power[:, self._index] / (leaked + 1))
