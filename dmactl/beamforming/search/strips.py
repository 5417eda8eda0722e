"""The searches where feeds are independent: at one frequency, and across a band."""

import numpy as np

from dmactl.beamforming.kernels.band_sweep import evaluate_band, sweep_band
from dmactl.beamforming.kernels.descent import FINE, descend
from dmactl.beamforming.kernels.one_user import optimise_strip
from dmactl.beamforming.kernels.palette import SLOTS, Palette
from dmactl.beamforming.kernels.sweep import Pattern, Scene
from dmactl.beamforming.precoding.problem import Problem
from dmactl.beamforming.search.base import MOST_SEARCHED_TONES, Found, Search, cooling, curves_of
from dmactl.model.schema import Integers, Reals

# Work between looks at the clock, in element-user updates: about a millisecond.
_WORK_PER_SLICE = 50_000
_SQUARES_PER_S = 5e6  # of one element each; a cautious rate for sizing a branch and bound
_BAND_SWEEPS = 8


def _scene_of(problem: Problem) -> Scene:
    guided = (problem.channels * problem.guide).swapaxes(-3, -2)  # [...][strip][user][element]
    parts = np.empty((*guided.shape[:-2], 2, *guided.shape[-2:]))
    parts[..., 0, :, :], parts[..., 1, :, :] = guided.real, guided.imag
    leaks = np.zeros(guided.shape[:-1], dtype=np.complex128)
    if problem.leaks is not None:
        leaks[:] = problem.leaks.swapaxes(-2, -1)
    return Scene(
        np.ascontiguousarray(guided.swapaxes(-2, -1)),
        parts,
        problem.radiation_price * np.abs(problem.guide) ** 2,
        problem.drive_prices,
        problem.targets,
        leaks,
    )


class StripSearch(Search):
    def __init__(self, problem: Problem, palette: Palette, deadline_s: float | None) -> None:
        super().__init__(problem, palette, deadline_s)
        self._scene = _scene_of(problem)

    def descend(self, start: Integers, schedule: Reals, max_changes: int | None = None) -> Found:
        if self.palette.responses.shape[1] > SLOTS:
            schedule = np.append(schedule, [FINE, FINE])
        per_slice = len(schedule)
        if self._deadline_s is not None and max_changes is None:
            per_slice = max(2, _WORK_PER_SLICE // self._scene.links.size)
        states, found = start.copy(), None
        for first in range(0, max(len(schedule), 1), max(per_slice, 1)):
            best = np.empty_like(states)
            piece = schedule[first : first + per_slice]
            limit = -1 if max_changes is None else max_changes
            powers = descend(self._scene, self.palette, states, best, piece, limit)
            if found is not None:
                best = best if powers.min() <= found.power else found.states
                powers = np.append(found.powers, powers[1:])
            found = Found(best, powers)
            if self.time_left_s <= 0 and found.power < np.inf:
                break
        assert found is not None
        return found

    def proved_optimum(self, found: Found) -> tuple[Found, bool]:
        """For one user, branch and bound on each strip."""
        if self.users > 1:
            return found, False
        states, proved = found.states.copy(), True
        strips, elements = self._shape
        for strip in range(strips):
            squares = int(min(max(self.time_left_s, 0) * _SQUARES_PER_S / elements, 1e9))
            proved &= optimise_strip(self._scene, self.palette, states, strip, squares)
        return self.descend(states, np.zeros(0)), proved


class BandSearch(Search):
    """A sweep costs as much again for each tone, so the long cooling runs on the middle one."""

    kicks = 3

    def __init__(self, problem: Problem, palette: Palette, deadline_s: float | None) -> None:
        super().__init__(problem, palette, deadline_s)
        self._scene = _scene_of(problem.thinned(MOST_SEARCHED_TONES))
        self._middle = StripSearch(problem.middle_tone(), palette, deadline_s)

    def fresh(self, generator: np.random.Generator) -> Found:
        return self.tracked(self._middle.fresh(generator).states)

    def tracked(self, start: Integers) -> Found:
        return self.descend(start, cooling(_BAND_SWEEPS, 0.5))

    def descend(self, start: Integers, schedule: Reals, max_changes: int | None = None) -> Found:
        walk = _BandWalk(self._scene, self.palette, start, max_changes is not None)
        return self._follow(walk, schedule, max_changes)


class _BandWalk:
    def __init__(self, scene: Scene, palette: Palette, start: Integers, locked: bool) -> None:
        self._scene, self.palette, self.states = scene, palette, start.copy()
        tones, strips, _, users = scene.links.shape
        self._pattern = Pattern(
            self.states,
            palette.responses[curves_of(palette, start.shape), start],
            np.empty((tones, strips, users), dtype=np.complex128),
            np.empty(strips),
            np.zeros((tones, users)),
            np.empty((tones, users, users), dtype=np.complex128),
            np.empty((tones, users)),
            np.full(start.shape, locked),
        )

    def evaluate(self) -> tuple[float, float]:
        power = evaluate_band(self._scene, self._pattern)
        return power, float(self._pattern.uplink.sum()) / len(self._pattern.uplink)

    def sweep(self, overshoot: float, unlock_gain: float, unlocks: int) -> int:
        return sweep_band(self._scene, self.palette, self._pattern, overshoot, unlock_gain, unlocks)
