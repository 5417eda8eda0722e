"""What the searches share: schedules of sweeps, random starts, kicks and the deadline."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dmactl.beamforming.kernels.descent import FIRST_UNLOCK_SHARE, UNLOCK_DECAY
from dmactl.beamforming.kernels.palette import Palette
from dmactl.beamforming.precoding.problem import Problem
from dmactl.model.schema import Integers, Reals

_FEW_STATES = 4  # overshoot only flips an element back and forth between so few
# A band's states are chosen on at most this many of its tones, spread evenly across it.
MOST_SEARCHED_TONES = 16


@dataclass(frozen=True, eq=False)
class Found:
    states: Integers  # [feed][element]
    powers: Reals  # at the start and after each sweep; infinite while there is no precoder

    @property
    def power(self) -> float:
        return float(self.powers.min())


def cooling(sweeps: int, hottest: float) -> Reals:
    """Overshoots that fall from `hottest`, then plain descent into the nearest optimum."""
    schedule = hottest + (0.33 - hottest) / sweeps * np.arange(sweeps, dtype=np.float64)
    schedule[-3:] = 0.2, 0.0, 0.0
    return schedule


def curves_of(palette: Palette, shape: tuple[int, ...]) -> Integers | int:
    """Each element's row of the palette, which has only one if they all share a curve."""
    rows = len(palette.responses)
    return np.arange(rows).reshape(shape) if rows > 1 else 0


class Walk(Protocol):
    """A pattern that is being improved in place."""

    states: Integers

    def evaluate(self) -> tuple[float, float]:
        """Solve the precoder. The power, infinite without one, and a finite stand-in for it."""

    def sweep(self, overshoot: float, unlock_gain: float, unlocks: int) -> int:
        """As the kernel `sweep`, after `evaluate`."""


class Search(ABC):
    """One problem, on one palette. A subclass knows one kind of antenna, and what it can afford."""

    kicks = 12  # tried after the first descent, where there are few states

    def __init__(self, problem: Problem, palette: Palette, deadline_s: float | None) -> None:
        self.palette, self._deadline_s = palette, deadline_s
        self._shape, self.users = problem.shape, problem.user_count
        self.has_few_states = palette.states.shape[1] <= _FEW_STATES

    @property
    def time_left_s(self) -> float:
        return np.inf if self._deadline_s is None else self._deadline_s - time.perf_counter()

    @property
    def clings(self) -> bool:
        """Whether tracking may stay in an optimum that has gone stale."""
        return self.has_few_states or 8 * self.users <= self._shape[0]

    @abstractmethod
    def descend(self, start: Integers, schedule: Reals, max_changes: int | None = None) -> Found:
        """Follow the schedule, or as much of it as the deadline allows once there is an answer."""

    def fresh(self, generator: np.random.Generator) -> Found:
        """Descend from a random pattern. The fuller the antenna, the slower the cooling."""
        sweeps = min(12 + 44 * self.users // self._shape[0], 40)
        return self.descend(self._random_states(generator), cooling(sweeps, 0.56))

    def tracked(self, start: Integers) -> Found:
        return self.descend(start, cooling(20, 0.55))

    def kicked(self, found: Found, generator: np.random.Generator) -> Found:
        """Scramble part of the pattern and descend again; the better of the two results."""
        states = self._scrambled(found.states, generator)
        hottest = generator.uniform(0.35, 0.65)
        trial = self.descend(states, np.zeros(6) if self.has_few_states else cooling(20, hottest))
        return trial if trial.power < found.power else found

    def proved_optimum(self, found: Found) -> tuple[Found, bool]:
        """Where a global search is possible, its answer, and whether it ended in time."""
        return found, False

    def _scrambled(self, states: Integers, generator: np.random.Generator) -> Integers:
        states, strips = states.copy(), generator.integers(len(states), size=2)
        states[strips] = self._random_states(generator)[strips]
        return states

    def _random_states(self, generator: np.random.Generator) -> Integers:
        slot_states = self.palette.states
        slots = (generator.random(self._shape) * slot_states.shape[1]).astype(np.int64)
        return np.asarray(slot_states[curves_of(self.palette, self._shape), slots], dtype=np.int64)

    def _follow(self, walk: Walk, schedule: Reals, max_changes: int | None) -> Found:
        """`descend` for sweeps so long that a loop in Python costs nothing."""
        unlocks, share = -1 if max_changes is None else max_changes, FIRST_UNLOCK_SHARE
        power, scale = walk.evaluate()
        powers, best = [power], walk.states.copy()
        for overshoot in schedule:
            if self.time_left_s <= 0 and min(powers) < np.inf and max_changes is None:
                break
            before = walk.states.copy()
            unlocks = walk.sweep(overshoot, share * scale, unlocks)
            share *= UNLOCK_DECAY
            if unlocks <= 0 and (walk.states == before).all():
                break  # no element can gain, so no later sweep would move one
            power, scale = walk.evaluate()
            if power <= min(powers):
                best = walk.states.copy()
            powers.append(power)
        return Found(best.reshape(self._shape), np.array(powers))
