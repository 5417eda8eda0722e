"""Checks on a pattern, wherever it comes from."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl.errors import InvalidError
from dmactl.model.aperture import Aperture
from dmactl.model.schema import Complexes, Integers, with_shape
from dmactl.model.solution import SolutionData
from dmactl_calibration import CalibrationTable

SAME_BIAS_V = 1e-4
_BEYOND_RANGE = 0.01  # of its span: an optimiser's -0.0002 V is meant as 0


def checked_states(states: NDArray[Any], aperture: Aperture, count: int, field: str) -> Integers:
    """Check `[strip][element]` states against a table with `count` rows."""
    states = with_shape(states, aperture.shape, field, "[strip][element]")
    outside = (states < 0) | (states >= count) | (states != states // 1)
    if outside.any():
        strip, element = np.argwhere(outside)[0]
        raise InvalidError(
            f"{field}[{strip}][{element}]: {states[strip, element]} is not a state of the table, "
            f"which has 0 to {count - 1}",
            field=field,
        )
    return np.ascontiguousarray(states, dtype=np.int64)


def checked_precoders(precoders: Complexes, aperture: Aperture) -> Complexes:
    streams = precoders.shape[1] if precoders.ndim == 2 else precoders.size // aperture.feeds
    return with_shape(precoders, (aperture.feeds, max(streams, 1)), "precoders", "[feed][stream]")


def checked_tone_precoders(
    precoders: Complexes | None, aperture: Aperture, offsets_hz: Sequence[float] | None
) -> Complexes:
    if precoders is None or offsets_hz is None:
        raise InvalidError("give offsets_hz and tone_precoders together", field="tone_precoders")
    rows = len(offsets_hz), aperture.feeds
    streams = precoders.shape[2] if precoders.ndim == 3 else precoders.size // math.prod(rows)
    shape = (*rows, max(streams, 1))
    return with_shape(precoders, shape, "tone_precoders", "[tone][feed][stream]")


def checked_received(received: Complexes, solution: SolutionData, users: int) -> Complexes:
    """Check a measurement of a solution: `[user][stream]`, on each of its tones if it has any."""
    if solution.offsets_hz is None:
        return with_shape(received, (users, users), "received", "[user][stream]")
    shape = len(solution.offsets_hz), users, users
    return with_shape(received, shape, "received", "[tone][user][stream]")


def nearest_states(table: CalibrationTable, bias_v: NDArray[np.float64]) -> Integers:
    """The states nearest to this bias, which must lie within the table's range."""
    if table.bias_v is None:
        raise InvalidError("is in volts, but the table in force has no biases; load one that has")
    known = np.broadcast_to(table.bias_v, (*bias_v.shape, table.state_count))
    low, high = known.min(axis=-1), known.max(axis=-1)
    slack = _BEYOND_RANGE * (high - low) + SAME_BIAS_V
    for strip, element in np.argwhere((bias_v < low - slack) | (bias_v > high + slack)):
        raise InvalidError(
            f"bias_v[{strip}][{element}] is {bias_v[strip, element]:g} V, but the table in force "
            f"covers {low[strip, element]:g} to {high[strip, element]:g} V"
        )
    return np.asarray(np.abs(known - bias_v[..., None]).argmin(axis=-1), dtype=np.int64)


def states_for_outputs(table: CalibrationTable, codes: Integers, bias_v: Any) -> Integers:
    """The states that send the boards these codes, and this bias."""
    known = np.arange(table.state_count) if table.codes is None else table.codes
    matches = known == codes[..., None]
    if table.bias_v is not None and bias_v is not None:
        same_bias = np.abs(table.bias_v - bias_v[..., None]) <= SAME_BIAS_V
        # Without codes of its own, a table's code is only a row number, and the bias decides.
        matches = same_bias if table.codes is None else matches & same_bias
    for strip, element in np.argwhere(~matches.any(axis=-1)):
        raise InvalidError(
            f"codes[{strip}][{element}]: no state of the table in force has code "
            f"{codes[strip, element]}" + " at that bias" * (bias_v is not None)
        )
    return np.asarray(matches.argmax(axis=-1), dtype=np.int64)
