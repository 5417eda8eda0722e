"""Making the direct search favour states that suit the amplifiers and the users' uncertainty."""

from dataclasses import replace

import numpy as np

from dmactl.beamforming.precoding.cone import Caps
from dmactl.beamforming.precoding.constrained import Constraints
from dmactl.beamforming.precoding.problem import Problem
from dmactl.beamforming.search.base import cooling
from dmactl.beamforming.search.choice import search_for
from dmactl.beamforming.task import PreparedAntenna
from dmactl.model.metrics import feed_powers
from dmactl.model.schema import Integers, Reals

_ROUNDS = 30
_PRICE_STEPS = 6
_AIM = 0.98  # of each limit, so that the states found have a little room
_GUARD_TARGET = 100.0


def states_within_caps(
    problem: Problem, antenna: PreparedAntenna, caps: Caps, start: Integers
) -> Integers:
    """Put a price on each amplifier's drive, and raise it while that amplifier is overloaded.

    The prices are the limits' Lagrange multipliers. If the limits cannot be met, they grow until
    the search minimises the load alone.
    """
    shares = caps.shares()  # a multiplier is the cost of filling its limit
    unpriced_cost = problem.least_cost(antenna.moments(start))
    multipliers = np.full(len(shares), 0.1 * unpriced_cost / len(shares))
    states, best, best_rank = start, start, (np.inf, np.inf)
    for index in range(_ROUNDS):
        moments = antenna.moments(states)
        for _ in range(_PRICE_STEPS):
            precoders = problem.priced(multipliers @ shares).precoders(moments)
            if precoders is None:
                return best
            loads = shares @ feed_powers(precoders)
            rank = max(loads.max(), 1.0), problem.cost(moments, precoders)
            if rank < best_rank:
                best, best_rank = states, rank
            multipliers = _adjusted(multipliers, loads, unpriced_cost)
        search = search_for(problem.priced(multipliers @ shares), antenna, None)
        schedule = cooling(7, 0.5) if index < _ROUNDS // 2 else np.zeros(1)
        states = search.descend(states, schedule).states
    return best


def _adjusted(multipliers: Reals, loads: Reals, unpriced_cost: float) -> Reals:
    """Shift price toward the fuller amplifiers, and raise all prices while they are too full."""
    mean_load = multipliers @ loads / multipliers.sum()
    shape = multipliers * np.clip(loads / mean_load, 0.25, 4) ** 0.35
    # A feed whose drive is free would swing to a faint pattern that needs a great deal of it.
    shape = np.maximum(shape / shape.sum(), 0.05 / len(shape))
    level = multipliers.sum() * np.clip(mean_load / _AIM, 0.5, 2)
    return np.asarray(
        shape / shape.sum() * np.clip(level / unpriced_cost, 1e-3, 1e4) * unpriced_cost
    )


def with_guards(problem: Problem, constraints: Constraints) -> Problem | None:
    """Add an imaginary user for each main way in which an uncertain user's channel can change.

    Serving them takes next to no power, but the real streams must avoid them, so the search finds
    states that allow wide nulls. None if no user needs them, or the feeds cannot spare any.
    """
    guards, strengths = [], []
    for user, region in constraints.regions.items():
        nominal = problem.middle_tone().channels[user].ravel()
        moved = region.channels(region.outline()).reshape(-1, len(nominal))
        moved -= np.outer(moved @ nominal.conj(), nominal) / np.vdot(nominal, nominal)
        _, sizes, directions = np.linalg.svd(moved, full_matrices=False)
        guards += list(directions[:2] * 1e3 * np.linalg.norm(nominal))
        strengths += list(sizes[:2] ** 2 * problem.targets[user] / np.vdot(nominal, nominal).real)
    room = (problem.shape[0] - problem.user_count) * 3 // 4
    chosen = [
        index for index in np.argsort(strengths)[::-1][: max(room, 0)] if strengths[index] > 0.1
    ]
    if not chosen or problem.user_count == 1:
        return None
    extra = np.array(guards)[chosen].reshape(-1, *problem.shape)
    extra = np.broadcast_to(extra, (*problem.channels.shape[:-3], *extra.shape))
    leaks = problem.leaks
    return replace(
        problem,
        channels=np.concatenate([problem.channels, extra], axis=-3),
        leaks=None if leaks is None else np.concatenate([leaks, 0 * extra[..., 0]], axis=-2),
        targets=np.concatenate([problem.targets, np.full(len(chosen), _GUARD_TARGET)]),
    )
