"""Precoders for fixed weights that keep to the amplifiers' limits and the users' uncertainty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmactl.beamforming.precoding.cone import Caps, Program, solve_cone
from dmactl.beamforming.precoding.problem import Problem
from dmactl.beamforming.precoding.uncertainty import Region
from dmactl.model import Aperture, User
from dmactl.model.schema import Complexes, Reals
from dmactl.model.sinr import radiation_per_strip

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
    def __init__(self, aperture: Aperture, users: Sequence[User], caps: Caps) -> None:
        self.caps = caps
        self.regions = {
            index: Region(aperture, user, index)
            for index, user in enumerate(users)
            if user.position_error_m
        }
        errors_db = [user.channel_error_db for user in users]
        self._errors = np.array([0.0 if db is None else 10 ** (db / 20) for db in errors_db])
        self.is_robust = bool(self.regions) or bool(self._errors.any())
        self.is_limited = bool(np.isfinite(caps.chains).any() or np.isfinite(caps.total))

    def precode(
        self, problem: Problem, weights: Complexes, *, least_load: bool = False
    ) -> Precoding | None:
        """The cheapest precoders within the limits or, instead, those that load them least."""
        nominal = problem.precoders(weights)
        if nominal is None:
            return None
        least_load &= self.is_limited
        if not self.is_robust and not least_load and self.caps.load(nominal) <= 1:
            return Precoding(nominal)
        program = self._program(problem, weights, nominal)
        precoders, points = nominal, {k: region.outline() for k, region in self.regions.items()}
        for _ in range(_CUTTING_ROUNDS):
            sampled = self._with_positions(program, weights, precoders, points)
            x = solve_cone(sampled, self.caps, least_load=least_load)
            if x is None:
                return None
            precoders, worst = program.basis @ x, program.guaranteed_sinr(x)
            for user, region in self.regions.items():
                dips, worst[user] = region.worst(weights, precoders)
                points[user] = np.concatenate([points[user], dips])
            if all(worst[user] >= problem.targets[user] * _WORST_MARGIN for user in self.regions):
                return Precoding(precoders, worst if self.is_robust else None)
        return None

    def _program(self, problem: Problem, weights: Complexes, nominal: Complexes) -> Program:
        costs = problem.strip_costs(weights)
        basis = np.diag(np.where(costs > 0, costs, 1) ** -0.5)[:, costs > 0].astype(np.complex128)
        return Program(
            basis,
            problem.strip_gains(weights) @ basis,
            np.arange(problem.user_count),
            problem.targets,
            self._errors * np.sqrt((np.abs(problem.channels) ** 2).sum(axis=(1, 2))),
            radiation_per_strip(problem.guide, weights),
            np.sqrt(costs @ np.abs(nominal) ** 2),
        )

    def _with_positions(
        self, program: Program, weights: Complexes, precoders: Complexes, points: dict[int, Reals]
    ) -> Program:
        gains, owners, targets = [program.gains], [program.owners], program.targets.copy()
        for user, region in self.regions.items():
            moved = region.gains(points[user], weights)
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
    attempt: Callable[[float], Precoding | None], caps: Caps
) -> tuple[float, Precoding] | None:
    """The largest share of the targets, up to 1, at which `attempt` gives precoders that fit."""
    low_db, high_db, trial_db = -np.inf, 0.0, 0.0
    best, last = None, None
    for _ in range(_FRACTION_STEPS):
        precoding = attempt(10 ** (trial_db / 10))
        load = np.inf if precoding is None else caps.load(precoding.precoders)
        if precoding is not None and load <= 1:
            low_db, best = trial_db, (10 ** (trial_db / 10), precoding)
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
