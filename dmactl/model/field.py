"""The field that a pattern and its precoders put in the room, and where to draw its users."""

import math
from typing import NamedTuple

import numpy as np

from dmactl.model.antenna import IndependentMoments, feed_wave
from dmactl.model.aperture import Aperture
from dmactl.model.schema import Complexes, Reals
from dmactl.model.solution import SolutionData
from dmactl.model.users import location_of

_PATHS_AT_ONCE = 500_000  # bounds the memory of a fine map of a large aperture


def emission_of(solution: SolutionData, aperture: Aperture) -> Complexes | None:
    """What each element radiates of each stream, `[element][stream]`, if the solution tells."""
    if solution.precoders is None or solution.method == "digital":
        return solution.precoders
    if solution.weights is None or solution.emission is not None:
        return solution.emission
    return IndependentMoments(feed_wave(aperture), solution.weights).emission(solution.precoders)


def received_power_mw(aperture: Aperture, radiated: Complexes, points_m: Reals) -> Reals:
    """Power of each stream of an emission at `[...][xyz]` points, as `[...][stream]`."""
    flat = points_m.reshape(-1, 3)
    pieces = np.array_split(flat, 1 + len(flat) * len(radiated) // _PATHS_AT_ONCE)
    fields = [aperture.channel(piece).reshape(-1, len(radiated)) @ radiated for piece in pieces]
    return np.abs(np.concatenate(fields).reshape(*points_m.shape[:-1], -1)) ** 2


def plane_points_m(depth_m: float, columns: int) -> Reals:
    """Pixel centres `[z][x][xyz]` in the plane y = 0, `depth_m` deep and twice as wide."""
    centres_m = (np.arange(columns) + 0.5) * (2 * depth_m / columns)
    x_m, z_m = centres_m - depth_m, centres_m[: columns // 2, None]
    return np.stack(np.broadcast_arrays(x_m, 0.0, z_m), axis=-1)


def eirp_mw(aperture: Aperture, radiated: Complexes, theta_deg: Reals, phi_deg: float) -> Reals:
    """Far-field EIRP of each stream of an emission along one cut, as `[angle][stream]`."""
    range_m = 1e4 * (aperture.fraunhofer_distance_m + aperture.wavelength_m)
    theta, phi = np.radians(theta_deg), np.radians(phi_deg)
    toward = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)
    path_loss = (4 * np.pi * range_m / aperture.wavelength_m) ** 2
    return received_power_mw(aperture, radiated, range_m * toward) * path_loss


class Place(NamedTuple):
    """`kind` is `given`, `estimate`, or `direction`: an estimate without a range, put at 1 m."""

    position_m: tuple[float, float, float]
    kind: str

    def drawn_m(self, range_m: float) -> tuple[float, float, float]:
        """Where to draw it. A direction alone goes at this range."""
        x_m, y_m, z_m = self.position_m
        scale = range_m if self.kind == "direction" else 1.0
        return x_m * scale, y_m * scale, z_m * scale

    @property
    def is_off_the_plane(self) -> bool:
        """Whether it is clear of y = 0: by a millimetre or, for an estimate, by about a degree."""
        least_m = 1e-3 if self.kind == "given" else 0.02 * math.hypot(*self.position_m)
        return abs(self.position_m[1]) > least_m

    @property
    def range_m(self) -> float | None:
        return None if self.kind == "direction" else math.hypot(*self.position_m)


def places_of(solution: SolutionData) -> list[Place | None]:
    """One for each user. None for a measured channel, or a learnt one with no estimate."""
    places: list[Place | None] = []
    estimates = dict(enumerate(solution.estimates or ()))
    for index, user in enumerate(solution.users or ()):
        if given_m := location_of(user):
            places.append(Place(given_m, "given"))
        elif estimate := estimates.get(index):
            range_m = estimate.get("range_m")
            position_m = location_of(estimate | {"range_m": range_m or 1.0})
            places.append(position_m and Place(position_m, "estimate" if range_m else "direction"))
        else:
            places.append(None)
    return places
