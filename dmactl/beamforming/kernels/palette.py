"""A table's states arranged for the search, and the scan that picks one.

States are ordered so that each is the farthest from those before it. Any prefix of that order
covers the curve evenly, whatever its shape, so a scan of 256 slots serves a table of any size.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmactl.beamforming.kernels.compiler import inlined, kernel, power
from dmactl.model.schema import Complexes, Reals

SLOTS = 256  # a slot's number must fit the low byte of a score
_HOT_SLOTS = 64  # while elements overshoot widely, finer steps gain nothing


class Palette(NamedTuple):
    """Each array has one row for a shared curve, or one for each element."""

    responses: Complexes  # [curve][state]
    states: NDArray[np.int32]  # [curve][slot]
    features: NDArray[np.float32]  # [curve][re, im, |q|²][slot]
    centers: Complexes  # [curve]: the middle of the curve
    curvatures: Reals  # [curve]: one over its diameter; 0 for a stuck element


def palette_of(response: Complexes) -> Palette:
    responses = np.array(response.reshape(-1, response.shape[-1]))
    states = np.empty((len(responses), min(SLOTS, responses.shape[1])), dtype=np.int32)
    _spread_out(responses, states)
    features = np.empty((len(responses), 3, states.shape[1]), dtype=np.float32)
    chosen = np.take_along_axis(responses, states, axis=1)
    features[:, 0], features[:, 1], features[:, 2] = chosen.real, chosen.imag, np.abs(chosen) ** 2
    outline = chosen[:, :16]
    diameters = 2 * outline.std(axis=1)
    curvatures = np.divide(1, diameters, out=np.zeros(len(chosen)), where=diameters > 1e-9)
    return Palette(responses, states, features, outline.mean(axis=1), curvatures)


@kernel
def _spread_out(responses: Complexes, states: NDArray[np.int32]) -> None:
    count = responses.shape[1]
    distances = np.empty(count)
    for curve in range(len(responses)):
        for state in range(count):
            distances[state] = 1e30 * (1 + power(responses[curve, state]))  # strongest first
        for slot in range(states.shape[1]):
            farthest = 0
            for state in range(count):
                if distances[state] > distances[farthest]:
                    farthest = state
            states[curve, slot] = farthest
            for state in range(count):
                gap = power(responses[curve, state] - responses[curve, farthest])
                distances[state] = min(distances[state], gap)
            distances[farthest] = -1


@inlined
def scan_width(palette: Palette, overshoot: float) -> int:
    return int(min(palette.features.shape[2], _HOT_SLOTS if overshoot > 0.3 else SLOTS))


@inlined
def _score(weight: complex, slope: complex, bend: float) -> float:
    return (slope * weight).real + bend * power(weight)


@inlined
def best_slot(
    features: NDArray[np.float32],
    curve: int,
    width: int,
    weight: complex,
    slope: complex,
    bend: float,
) -> int:
    """The slot below `width` with most Re(slope·q) + bend·|q|²; -1 if none beats `weight`."""
    along, across = np.float32(slope.real), np.float32(-slope.imag)
    outward, offset = np.float32(bend), np.float32(_score(weight, slope, bend))
    best = np.int32(0)
    for slot in range(width):
        score = along * features[curve, 0, slot] - offset
        score += across * features[curve, 1, slot] + outward * features[curve, 2, slot]
        best = max(best, _ranked(score, slot))
    return int(best & (SLOTS - 1)) if best >= SLOTS else -1


@inlined
def best_ratio(
    features: NDArray[np.float32],
    curve: int,
    weight: complex,
    rise: complex,
    bend: float,
    lean: complex,
    spread: float,
) -> int:
    """The slot with most (Re(rise·δ) + bend·|δ|²) / (1 + Re(lean·δ) + spread·|δ|²), or -1.

    δ is the change from `weight`, and only a positive ratio counts.
    """
    scale = 1 / (abs(rise.real) + abs(rise.imag) + abs(bend) + 1e-300)
    rise_x, rise_y = np.float32(rise.real * scale), np.float32(-rise.imag * scale)
    lean_x, lean_y = np.float32(lean.real), np.float32(-lean.imag)
    outward, widening = np.float32(bend * scale), np.float32(spread)
    best = np.int32(0)
    for slot in range(features.shape[2]):
        x = features[curve, 0, slot] - np.float32(weight.real)
        y = features[curve, 1, slot] - np.float32(weight.imag)
        size = x * x + y * y
        below = np.float32(1) + lean_x * x + lean_y * y + widening * size
        score = (rise_x * x + rise_y * y + outward * size) / max(below, np.float32(1e-6))
        best = max(best, _ranked(score, slot))
    return int(best & (SLOTS - 1)) if best >= SLOTS else -1


@inlined
def _ranked(score: np.float32, slot: int) -> np.int32:
    """Positive floats order like their bits. With the slot in the low byte, the argmax is an
    integer maximum, which vectorises."""
    return np.int32(np.float32(score).view(np.int32) & np.int32(-SLOTS) | np.int32(slot))


@inlined
def best_neighbour(
    responses: Complexes, curve: int, state: int, slope: complex, bend: float
) -> int:
    """Climb to the states between the slots, in halving steps along the table's own order."""
    count = responses.shape[1]
    best, step = _score(responses[curve, state], slope, bend), 4 * count // SLOTS
    while step > 0:
        for candidate in (max(state - step, 0), min(state + step, count - 1)):
            score = _score(responses[curve, candidate], slope, bend)
            if score > best:
                best, state = score, candidate
        step //= 2
    return state
