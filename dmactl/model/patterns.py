"""Checks on a pattern, wherever it comes from."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl.errors import InvalidError
from dmactl.model.aperture import Aperture
from dmactl.model.schema import Complexes, Integers, with_shape
from dmactl.model.solution import SolutionData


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


def checked_received(received: Complexes, solution: SolutionData, users: int) -> Complexes:
    """Check a measurement of a solution: `[user][stream]`, on each of its tones if it has any."""
    if solution.offsets_hz is None:
        return with_shape(received, (users, users), "received", "[user][stream]")
    shape = len(solution.offsets_hz), users, users
    return with_shape(received, shape, "received", "[tone][user][stream]")
