"""The field that a pattern and its precoders put in the room."""

import numpy as np

from dmactl.model.aperture import Aperture
from dmactl.model.schema import Complexes, Reals

_PATHS_AT_ONCE = 500_000  # bounds the memory of a fine map of a large aperture


def excitation(aperture: Aperture, weights: Complexes | None, precoders: Complexes) -> Complexes:
    """What each element radiates of each stream, `[element][stream]`. No weights: fully digital."""
    if weights is None:
        return precoders
    radiated = (aperture.guide() * weights)[:, :, None] * precoders[:, None, :]
    return radiated.reshape(-1, precoders.shape[1])


def received_power_mw(aperture: Aperture, radiated: Complexes, points_m: Reals) -> Reals:
    """Power of each stream of an `excitation` at `[...][xyz]` points, as `[...][stream]`."""
    flat = points_m.reshape(-1, 3)
    pieces = np.array_split(flat, 1 + len(flat) * len(radiated) // _PATHS_AT_ONCE)
    fields = [aperture.channel(piece).reshape(-1, len(radiated)) @ radiated for piece in pieces]
    return np.abs(np.concatenate(fields).reshape(*points_m.shape[:-1], -1)) ** 2
