"""The search where strips are independent: schedules, restarts and the deadline."""

import time
from dataclasses import dataclass

import numpy as np

from dmactl.beamforming.kernels.descent import FINE, descend
from dmactl.beamforming.kernels.one_user import optimise_strip
from dmactl.beamforming.kernels.palette import SLOTS, Palette
from dmactl.beamforming.kernels.sweep import Scene
from dmactl.beamforming.precoding.problem import Problem
from dmactl.model.schema import Integers, Reals

FEW_STATES = 4  # overshoot only flips an element back and forth between so few
# Work between looks at the clock, in element-user updates: about a millisecond.
_WORK_PER_SLICE = 50_000
_SQUARES_PER_S = 5e6  # of one element each; a cautious rate for sizing a branch and bound


@dataclass(frozen=True, eq=False)
class Found:
    states: Integers
    powers: Reals  # at the start and after each sweep; infinite while there is no precoder

    @property
    def power(self) -> float:
        return float(self.powers.min())


def cooling(sweeps: int, hottest: float) -> Reals:
    """Overshoots that fall from `hottest`, then plain descent into the nearest optimum."""
    schedule = hottest + (0.33 - hottest) / sweeps * np.arange(sweeps, dtype=np.float64)
    schedule[-3:] = 0.2, 0.0, 0.0
    return schedule


class Search:
    def __init__(self, problem: Problem, palette: Palette, deadline_s: float | None) -> None:
        guided = problem.channels * problem.guide
        strips, elements = problem.shape
        parts = np.empty((strips, 2, problem.user_count, elements))
        parts[:, 0], parts[:, 1] = guided.real.swapaxes(0, 1), guided.imag.swapaxes(0, 1)
        self._scene = Scene(
            np.ascontiguousarray(guided.transpose(1, 2, 0)),
            parts,
            problem.radiation_price * np.abs(problem.guide) ** 2,
            problem.drive_prices,
            problem.targets,
        )
        self._palette, self._deadline_s = palette, deadline_s
        self._shape, self.users = problem.shape, problem.user_count

    @property
    def time_left_s(self) -> float:
        return np.inf if self._deadline_s is None else self._deadline_s - time.perf_counter()

    def fresh(self, generator: np.random.Generator) -> Found:
        """Descend from a random pattern. The fuller the antenna, the slower the cooling."""
        sweeps = min(12 + 44 * self.users // self._shape[0], 40)
        return self.descend(self._random_states(generator), cooling(sweeps, 0.56))

    def kicked(self, found: Found, generator: np.random.Generator) -> Found:
        """Scramble two strips and descend again; the better of the two results."""
        states = found.states.copy()
        strips = generator.integers(len(states), size=2)
        states[strips] = self._random_states(generator)[strips]
        hottest = generator.uniform(0.35, 0.65)
        few_states = self._palette.states.shape[1] <= FEW_STATES
        trial = self.descend(states, np.zeros(6) if few_states else cooling(20, hottest))
        return trial if trial.power < found.power else found

    def descend(self, start: Integers, schedule: Reals, max_changes: int | None = None) -> Found:
        """Follow the schedule, or as much of it as the deadline allows once there is an answer."""
        if self._palette.responses.shape[1] > SLOTS:
            schedule = np.append(schedule, [FINE, FINE])
        per_slice = len(schedule)
        if self._deadline_s is not None and max_changes is None:
            per_slice = max(2, _WORK_PER_SLICE // self._scene.links.size)
        states, found = start.copy(), None
        for first in range(0, max(len(schedule), 1), max(per_slice, 1)):
            best = np.empty_like(states)
            piece = schedule[first : first + per_slice]
            limit = -1 if max_changes is None else max_changes
            powers = descend(self._scene, self._palette, states, best, piece, limit)
            if found is not None:
                best = best if powers.min() <= found.power else found.states
                powers = np.append(found.powers, powers[1:])
            found = Found(best, powers)
            if self.time_left_s <= 0 and found.power < np.inf:
                break
        assert found is not None
        return found

    def one_user_optimum(self, found: Found) -> tuple[Found, bool]:
        """Branch and bound on each strip. The flag says that the optimum was proved in time."""
        states, proved = found.states.copy(), True
        strips, elements = self._shape
        for strip in range(strips):
            squares = int(min(max(self.time_left_s, 0) * _SQUARES_PER_S / elements, 1e9))
            proved &= optimise_strip(self._scene, self._palette, states, strip, squares)
        return self.descend(states, np.zeros(0)), proved

    def _random_states(self, generator: np.random.Generator) -> Integers:
        slot_states = self._palette.states
        slots = (generator.random(self._shape) * slot_states.shape[1]).astype(np.int64)
        curves = np.arange(slots.size).reshape(self._shape) if len(slot_states) > 1 else 0
        return np.asarray(slot_states[curves, slots], dtype=np.int64)
