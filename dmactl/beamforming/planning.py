"""Runs a method, then fits its answer to the amplifiers' limits and the users' uncertainty.

A method knows only the SINR targets. If its precoders overload an amplifier, or a user's place is
uncertain, other patterns are tried and precoded under those constraints. If the targets still
cannot be met, the plan serves the largest common fraction of them, and says which.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from dmactl.beamforming.methods import method_named
from dmactl.beamforming.precoding.constrained import Constraints, Precoding, highest_fraction
from dmactl.beamforming.search.constraints import states_within_caps, with_guards
from dmactl.beamforming.task import Design, Task
from dmactl.model.schema import Complexes, Reals

# Interference-limited targets can be approached, but only on unbounded power. Stay this far off.
_BACK_OFF = 10 ** (-0.1 / 10)
_NEAR_MISS_LOAD = 1.25
_NEAR_MISS_RETRIES = 3


@dataclass(frozen=True, eq=False)
class Plan:
    design: Design
    fraction: float = 1.0  # of the targets
    worst_sinr: Reals | None = None
    nominal_cost: float | None = None  # of the same targets with no uncertainty and no limits


def plan(task: Task, constraints: Constraints) -> Plan | None:
    """Serve the highest common fraction of the targets, up to all. None if no fraction can be."""
    plain = task.options.method == "digital" or not (
        constraints.is_robust or constraints.is_limited
    )
    fraction, first = 1.0, task if plain else replace(task, deadline_s=None)
    design = _run(first)
    if design is None:
        fraction = _separable_fraction(task)
        design = _run(first.scaled(fraction)) if 0 < fraction < 1 else None
    if design is None:
        return None
    if plain:
        return Plan(design, fraction)
    task = task.scaled(fraction)
    if not constraints.is_robust and constraints.caps.load(design.precoders) <= 1:
        longer = _run(task) if task.deadline_s else None
        fits = longer is not None and constraints.caps.load(longer.precoders) <= 1
        return Plan(longer if longer and fits else design, fraction)
    found = _constrained(task, constraints, design)
    return found and replace(found, fraction=found.fraction * fraction)


def _run(task: Task) -> Design | None:
    if task.options.method != "digital" and task.digital_bound_mw is None:
        return None
    return method_named(str(task.options.method))(task)


def _separable_fraction(task: Task) -> float:
    """How much of the targets the users' channels allow at any power, judged on random states."""
    antenna, generator = task.antenna, np.random.default_rng(0)
    states = generator.integers(antenna.table.state_count, size=task.problem.shape)
    moments, digital = antenna.moments(states), task.options.method == "digital"

    def precoders_for(fraction: float) -> Complexes | None:
        problem = task.problem.scaled(fraction)
        return problem.digital_precoders() if digital else problem.precoders(moments)

    found = highest_fraction(precoders_for)
    return 0.0 if found is None else found[0] * (_BACK_OFF if found[0] < 1 else 1)


def _constrained(task: Task, constraints: Constraints, nominal: Design) -> Plan | None:
    problem, caps = task.problem, constraints.caps
    assert nominal.moments is not None
    served: list[tuple[float, Design, Precoding]] = []
    failed: list[tuple[float, Design]] = []
    for retries, designs in enumerate(_candidates(task, constraints, nominal)):
        for design in designs:
            assert design.moments is not None
            if precoding := constraints.precode(problem, design.moments):
                served.append(
                    (problem.cost(design.moments, precoding.precoders), design, precoding)
                )
            else:
                relief = constraints.precode(problem, design.moments, least_load=True)
                failed.append((caps.load(relief.precoders) if relief else np.inf, design))
        # The search is random: where it only just failed, another start may succeed.
        near_miss = not served and min(load for load, _ in failed) < _NEAR_MISS_LOAD
        time_left = task.deadline_s is not None and time.perf_counter() < task.deadline_s
        if not (time_left or (near_miss and retries < _NEAR_MISS_RETRIES)):
            break
    fraction = 1.0
    if served:
        _, design, precoding = min(served, key=lambda entry: entry[0])
    else:
        design = min(reversed(failed), key=lambda entry: entry[0])[1]
        moments = design.moments
        assert moments is not None
        found = highest_fraction(
            lambda share: constraints.precode(problem.scaled(share), moments, least_load=True),
            lambda precoding: caps.load(precoding.precoders),
        )
        if found is None:
            return None
        fraction, precoding = found
    nominal_cost = problem.scaled(fraction).least_cost(nominal.moments)
    design = replace(design, precoders=precoding.precoders)
    return Plan(design, fraction, precoding.worst_sinr, nominal_cost)


def _candidates(task: Task, constraints: Constraints, nominal: Design) -> Iterator[list[Design]]:
    """Patterns worth precoding, one list for each start. Only the direct search offers any."""
    options, antenna = task.options, task.antenna
    if options.method != "direct" or nominal.states is None or options.max_changes is not None:
        yield [nominal]
        return
    problems = [task.problem, *filter(None, [with_guards(task.problem, constraints)])]
    for retry in count():
        reseeded = options.model_copy(update={"seed": options.seed + retry})
        designs = []
        for problem in problems:
            start = None if retry else task.start
            searched = retry == 0 and problem is task.problem  # that search gave `nominal`
            design = nominal if searched else _run(Task(problem, antenna, reseeded, start))
            if design is None or design.states is None:
                continue
            if constraints.caps.load(design.precoders) > 1:
                states = states_within_caps(problem, antenna, constraints.caps, design.states)
                design = replace(design, states=states, moments=antenna.moments(states))
            designs.append(design)
        yield designs or [nominal]
