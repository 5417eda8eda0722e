"""Which patterns to measure, and in what order."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.table import CalibrationTable

PlanKind = Literal["random", "together", "single"]
States = NDArray[np.signedinteger[Any]]
"""A new plan's have 32 bits, as the daemon holds up to 2²⁴ of them. Those of a file have 64."""
FIT, CHECK, REFERENCE = "fit", "check", "reference"

_CHECK_SHARE = 1 / 8
_FEWEST_CHECKS = 4
_REFERENCE_EVERY = 32
_DEFAULT_LEVELS = {"together": 32, "single": 8}


@dataclass(frozen=True, eq=False)
class Plan:
    """Patterns, `[pattern][strip][element]`, each of which is read once from every feed.

    A pattern's role is to be fitted, to be held out as a check, or to be the repeated reference.
    """

    kind: str
    states: States
    roles: NDArray[np.str_]


def make_plan(
    kind: PlanKind,
    table: CalibrationTable,
    shape: tuple[int, int],
    *,
    feeds: int | None = None,
    readings_per_element: int = 8,
    levels: int | None = None,
    seed: int = 0,
) -> Plan:
    """Lay out a measurement. `readings_per_element` sizes `random`; `levels` sizes the others.

    Without `feeds`, each strip has its own. A feed with more elements needs more patterns.
    Checks are random in every plan, so that the held-out error always speaks of patterns like
    those a solver chooses.
    """
    generator = np.random.default_rng(seed)
    position = state_positions(table)
    fed = _elements_per_feed(shape, feeds)

    def draw(count: int) -> States:
        edges = (position[1:] + position[:-1]) / 2
        margin = 0.5 / max(table.state_count - 1, 1)
        drawn = np.empty((count, *shape), np.int32)
        for pattern in drawn:
            pattern[:] = np.searchsorted(edges, generator.uniform(-margin, 1 + margin, shape))
        return drawn

    if kind == "random":
        total = readings_per_element * fed
        references, checks = _extras(total)
        fitted = draw(max(total - references - checks, 1))
    else:
        steps = _spread_states(position, levels or _DEFAULT_LEVELS[kind])
        together = kind == "together"
        fitted = _together(steps, shape) if together else _single(steps, table, shape, fed)
        references, checks = _extras(len(fitted))
    states, roles = _interleave(fitted, np.full(len(fitted), FIT, "U9"), draw(checks), CHECK)
    del fitted  # the largest plans take 67 MB a copy
    return Plan(kind, *_interleave(states, roles, draw(1).repeat(references, 0), REFERENCE))


def pattern_count(
    kind: PlanKind,
    states: int,
    shape: tuple[int, int],
    readings_per_element: int,
    levels: int | None,
    feeds: int | None = None,
) -> int:
    """About how many patterns `make_plan` would lay out, without the memory that takes."""
    elements = _elements_per_feed(shape, feeds)
    if kind == "random":
        return readings_per_element * elements
    steps = min(levels or _DEFAULT_LEVELS[kind], states)
    fitted = steps if kind == "together" else steps * elements
    return fitted + sum(_extras(fitted))


def typical_curve(table: CalibrationTable) -> NDArray[np.complex128]:
    """One curve, `[state]`, that stands for all the table's elements. Its strongest value is 1."""
    curves = table.response.reshape(-1, table.state_count)
    # Weighting by what tuning changes aligns the elements' phases and ignores stuck ones.
    varying = curves - curves.mean(axis=1, keepdims=True)
    direction = np.linalg.svd(varying, full_matrices=False)[0][:, 0]
    curve = direction.conj() @ curves if len(curves) > 1 else curves[0]
    return np.asarray(curve / (np.abs(curve).max() or 1))


def state_positions(table: CalibrationTable) -> NDArray[np.float64]:
    """Where each state lies from 0 to 1: half by its number, half by distance along the curve.

    A varactor crosses resonance within a few codes, and that stretch needs its share of readings.
    """
    travelled = np.concatenate([[0], np.abs(np.diff(typical_curve(table))).cumsum()])
    by_number = np.linspace(0, 1, table.state_count)
    return (by_number + travelled / travelled[-1]) / 2 if travelled[-1] else by_number


def _elements_per_feed(shape: tuple[int, int], feeds: int | None) -> int:
    return shape[0] // (feeds or shape[0]) * shape[1]


def _extras(patterns: int) -> tuple[int, int]:
    return patterns // _REFERENCE_EVERY + 2, max(round(patterns * _CHECK_SHARE), _FEWEST_CHECKS)


def _spread_states(position: NDArray[np.float64], levels: int) -> NDArray[np.int64]:
    if levels >= len(position):
        return np.arange(len(position))
    return np.unique(np.abs(position - np.linspace(0, 1, levels)[:, None]).argmin(axis=1))


def _together(steps: NDArray[np.int64], shape: tuple[int, int]) -> States:
    return np.tile(steps.astype(np.int32)[:, None, None], (1, *shape))


def _single(
    steps: NDArray[np.int64], table: CalibrationTable, shape: tuple[int, int], fed: int
) -> States:
    """Feeds are read one by one, so each can step one of its `fed` elements in the same pattern."""
    weakest = table.weakest_states(shape).astype(np.int32)
    states = np.tile(weakest.reshape(-1, fed), (fed, len(steps), 1, 1))
    for element in range(fed):
        states[element, :, :, element] = steps[:, None]
    return states.reshape(-1, *shape)


def _interleave(
    states: States, roles: NDArray[np.str_], extra: States, role: str
) -> tuple[States, NDArray[np.str_]]:
    places = np.linspace(0, len(states), len(extra)).round().astype(int)
    return np.insert(states, places, extra, axis=0), np.insert(roles, places, role)
