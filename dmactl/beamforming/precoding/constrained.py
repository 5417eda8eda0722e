"""Precoders for one pattern that keep to the amplifiers' limits and the users' uncertainty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from dmactl.beamforming.precoding.band_limits import fit_to_caps
from dmactl.beamforming.precoding.cone import Caps, Program, solve_cone
from dmactl.beamforming.precoding.min_power import min_power_precoders
from dmactl.beamforming.precoding.problem import Problem
from dmactl.beamforming.precoding.uncertainty import Region
from dmactl.model import Aperture, User
from dmactl.model.antenna import Moments
from dmactl.model.metrics import plus_diagonal, power_in, stream_powers, unit_basis
from dmactl.model.schema import Complexes, Reals

Answer = TypeVar("Answer")
_CUTTING_ROUNDS = 12
# Aimed for above the target at the sampled positions, and demanded at the worst one found.
_SAMPLED_MARGIN, _WORST_MARGIN = 10 ** (0.05 / 10), 10 ** (0.01 / 10)
_FRACTION_STEPS = 24
_FRACTION_TOLERANCE_DB = 0.05
_LOWEST_FRACTION_DB = -150.0


@dataclass(frozen=True, eq=False)
class Precoding:
    precoders: Complexes
    worst_sinr: Reals | None = None  # linear, across each user's uncertainty


class Constraints:
    def __init__(
        self, aperture: Aperture, users: Sequence[User], caps: Caps, offset_hz: float = 0.0
    ) -> None:
        self._aperture, self._users, self.caps = aperture, users, caps
        self.regions = {
            index: Region(aperture, user, index, offset_hz)
            for index, user in enumerate(users)
            if user.position_error_m
        }
        errors_db = [user.channel_error_db for user in users]
        self._errors = [0.0 if db is None else 10 ** (db / 20) for db in errors_db]
        self.is_robust = bool(self.regions) or any(self._errors)
        self.is_limited = bool(min(caps.chains[0], caps.total) < np.inf)  # all chains, or none

    def precode(
        self, problem: Problem, moments: Moments, *, least_load: bool = False
    ) -> Precoding | None:
        """The cheapest precoders within the limits or, instead, those that load them least."""
        least_load &= self.is_limited
        if problem.offsets_hz is not None:
            return self._precode_band(problem, problem.offsets_hz, moments, least_load)
        nominal = problem.precoders(moments)
        if nominal is None:
            return None
        if not self.is_robust and not least_load and self.caps.load(nominal) <= 1:
            return Precoding(nominal)
        program = self._program(problem, moments, nominal)
        precoders, points = nominal, {k: region.outline() for k, region in self.regions.items()}
        for _ in range(_CUTTING_ROUNDS):
            sampled = self._with_positions(program, moments, precoders, points)
            x = solve_cone(sampled, self.caps, least_load=least_load)
            if x is None:
                return None
            precoders, worst = program.basis @ x, program.guaranteed_sinr(x)
            for user, region in self.regions.items():
                dips, worst[user] = region.worst(moments, precoders)
                points[user] = np.concatenate([points[user], dips])
            if all(worst[user] >= problem.targets[user] * _WORST_MARGIN for user in self.regions):
                return Precoding(precoders, worst if self.is_robust else None)
        return None

    def _precode_band(
        self, problem: Problem, band: Reals, moments: Moments, least_load: bool
    ) -> Precoding | None:
        gains, costs = problem.gains(moments), problem.costs(moments)

        def solve(prices: Reals) -> tuple[Complexes, float] | None:
            precoders = min_power_precoders(gains, plus_diagonal(costs, prices), problem.targets)
            return None if precoders is None else (precoders, power_in(costs, precoders))

        fitted = fit_to_caps(solve, self.caps, least_load=least_load)
        if fitted is None or not self.is_robust:
            return fitted and Precoding(fitted[0])
        # The prices stand in for the limits while each tone gets its own cone program.
        priced, by_tone, worst = problem.priced(fitted[1]), [], np.full(problem.user_count, np.inf)
        unlimited = Caps(np.full_like(self.caps.chains, np.inf), np.inf)
        for index, offset_hz in enumerate(band):
            at_tone = Constraints(self._aperture, self._users, unlimited, offset_hz)
            found = at_tone.precode(priced.at_tones(index), moments)
            if found is None or found.worst_sinr is None:
                return None
            by_tone.append(found.precoders)
            worst = np.minimum(worst, found.worst_sinr)
        precoders = np.array(by_tone)
        return Precoding(precoders, worst) if least_load or self.caps.load(precoders) <= 1 else None

    def _program(self, problem: Problem, moments: Moments, nominal: Complexes) -> Program:
        costs = problem.costs(moments)
        basis = unit_basis(costs)
        return Program(
            basis,
            problem.gains(moments) @ basis,
            np.arange(problem.user_count),
            problem.targets,
            np.array(self._errors) * np.sqrt((np.abs(problem.channels) ** 2).sum(axis=(1, 2))),
            moments.energy,
            np.sqrt(stream_powers(costs, nominal)),
        )

    def _with_positions(
        self, program: Program, moments: Moments, precoders: Complexes, points: dict[int, Reals]
    ) -> Program:
        gains, owners, targets = [program.gains], [program.owners], program.targets.copy()
        for user, region in self.regions.items():
            moved = region.gains(points[user], moments)
            # A receiver does not care for the common phase, so turn the wanted signal real.
            moved *= np.exp(-1j * np.angle(moved @ precoders[:, user]))[:, None]
            gains.append(moved @ program.basis)
            owners.append(np.full(len(moved), user))
            targets[user] *= _SAMPLED_MARGIN
        rows = np.concatenate(owners)
        return replace(
            program,
            gains=np.concatenate(gains),
            owners=rows,
            targets=targets,
            errors=program.errors[rows],
        )


def highest_fraction(
    attempt: Callable[[float], Answer | None], load_of: Callable[[Answer], float] | None = None
) -> tuple[float, Answer] | None:
    """The largest share of the targets, up to 1, at which `attempt` has an answer.

    With `load_of`, the answer's load on the amplifiers must also be at most 1.
    """
    low_db, high_db, trial_db = -np.inf, 0.0, 0.0
    best, last = None, None
    for _ in range(_FRACTION_STEPS):
        answer = attempt(10 ** (trial_db / 10))
        load = np.inf if answer is None else load_of(answer) if load_of else 0.0
        if answer is not None and load <= 1:
            low_db, best = trial_db, (10 ** (trial_db / 10), answer)
        else:
            high_db = trial_db
        guess_db = np.nan
        if 0 < load < np.inf:
            # Load grows at least in proportion to the targets, which bounds the answer.
            load_db = 10 * np.log10(load)
            high_db = min(high_db, trial_db - load_db) if load <= 1 else high_db
            slope = max((load_db - last[1]) / (trial_db - last[0]), 1) if last else 1
            guess_db = trial_db - load_db / slope - _FRACTION_TOLERANCE_DB / 4
            last = trial_db, load_db
        if high_db - low_db < _FRACTION_TOLERANCE_DB or high_db < _LOWEST_FRACTION_DB:
            break
        midway_db = (low_db + high_db) / 2 if best else high_db - 10
        trial_db = guess_db if low_db < guess_db < high_db else midway_db
    return best
