"""Tones: the frequencies across a band at which channels are known and precoders are solved."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from dmactl.model.schema import BareOrList, Complexes, Number, Reals
from dmactl.model.sinr import sinr_db

MOST_TONES = 256
_STENCIL = 4  # tones that an interpolated value is drawn from: a cubic
_TOLERATED_LOSS_DB = 1.0


def _distinct(offsets_hz: list[float]) -> list[float]:
    if len(set(offsets_hz)) < len(offsets_hz):
        raise ValueError("holds the same tone twice")
    return offsets_hz


Offsets = Annotated[
    list[Annotated[Number, Field(ge=-1e12, le=1e12)]],
    Field(min_length=1, max_length=MOST_TONES),
    BareOrList,
    AfterValidator(_distinct),
]


def with_smooth_phases(band: Reals, precoders: Complexes) -> Complexes:
    """Turn each stream on each tone to lie closest to the tone below. No SINR or power changes."""
    order = band.argsort()
    rising = precoders[order]
    steps_rad = np.angle((rising[:-1].conj() * rising[1:]).sum(axis=1))
    turns_rad = np.concatenate([np.zeros((1, rising.shape[2])), steps_rad.cumsum(axis=0)])
    turns_rad -= turns_rad[np.abs(band[order]).argmin()]
    return np.asarray(rising * np.exp(-1j * turns_rad)[:, None])[order.argsort()]


def interpolated(
    band: Reals, precoders: Complexes, offsets_hz: Reals, stencil: int = _STENCIL
) -> Complexes:
    """Precoders at other offsets, by a polynomial through the nearest tones.

    It reaches half a step beyond the outermost tones, and holds that value from there on.
    """
    order, stencil = band.argsort(), min(stencil, len(band))
    known = band[order]
    if len(known) > 1:
        edges = known[[0, -1]]
        offsets_hz = np.clip(offsets_hz, *(edges + (edges - known[[1, -2]]) / 2))
    first = np.clip(np.searchsorted(known, offsets_hz) - stencil // 2, 0, len(known) - stencil)
    values = np.zeros((len(offsets_hz), *precoders.shape[1:]), dtype=np.complex128)
    for own in range(stencil):
        share = np.ones(len(offsets_hz))
        for other in set(range(stencil)) - {own}:
            node_hz = known[first + other]
            share *= (offsets_hz - node_hz) / (known[first + own] - node_hz)
        values += share[:, None, None] * precoders[order[first + own]]
    return values


def spacing_warnings(band: Reals, gains: Complexes, precoders: Complexes) -> list[str]:
    """Whether interpolated precoders would fail between the tones. `gains` are over the noise.

    The error of the interpolation is taken as its difference from one of another degree.
    """
    if len(band) < 2:
        return []
    order = band.argsort()
    midway_hz, below = (band[order[:-1]] + band[order[1:]]) / 2, order[:-1]
    other = _STENCIL + 2 if len(band) > _STENCIL else len(band) - 1
    smooth = with_smooth_phases(band, precoders)
    error = interpolated(band, smooth, midway_hz) - interpolated(band, smooth, midway_hz, other)
    planned = gains[below] @ smooth[below]
    losses_db = sinr_db(planned) - sinr_db(planned + gains[below] @ error)
    if losses_db.mean(axis=0).max() <= _TOLERATED_LOSS_DB:
        return []
    return [
        f"the tones are up to {np.diff(band[order]).max() / 1e6:.3g} MHz apart, which is too far "
        "for the channels' delays: the targets hold on them, but not between them; use more tones"
    ]
