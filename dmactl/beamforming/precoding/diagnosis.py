"""Why targets cannot be met, as far as that can be told."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmactl.beamforming.precoding.problem import Problem
from dmactl.errors import InfeasibleError
from dmactl.model import User
from dmactl.model.wording import counted

# The search is random, so a request lowered by exactly the shortfall might just miss.
_SHORTFALL_MARGIN_DB = 0.1


def shortfall_error(cause: str, fraction: float, users: Sequence[int] = ()) -> InfeasibleError:
    """The error for targets of which only this fraction can be served."""
    shortfall_db = math.ceil((_SHORTFALL_MARGIN_DB - 10 * math.log10(fraction)) * 10) / 10
    return InfeasibleError(
        f"{cause}; lower every target by {shortfall_db:.1f} dB, or set best_effort",
        users=list(users),
        shortfall_db=shortfall_db,
    )


def explain_infeasible(
    problem: Problem, users: Sequence[User], method: str, fraction: float | None, binding: str
) -> InfeasibleError:
    """The error to raise. Its `data["users"]` holds the indices of those at fault, if known.

    `fraction` of the targets could be served, if any; `binding` names the extra constraints.
    """
    strengths = (np.abs(problem.middle_tone().channels) ** 2).sum(axis=(1, 2))
    if unreachable := np.flatnonzero(strengths == 0).tolist():
        return InfeasibleError(
            f"{_listed(users, unreachable)} cannot be reached: the channel is zero. A user must be "
            "in front of the antenna, at |theta_deg| < 90 or z > 0",
            users=unreachable,
        )
    # Each user takes δ/(1 + δ) of a spatial dimension, and each feed provides one.
    load, feeds = (problem.targets / (1 + problem.targets)).sum(), problem.shape[0]
    culprits: list[int] = []
    if load >= feeds and method != "digital":
        culprits = list(range(len(users)))
        cause = f"{len(users)} users at these targets are too many for {counted(feeds, 'RF chain')}"
    elif problem.digital_precoders() is None:
        culprits = _smallest_conflict(problem)
        cause = (
            f"{_listed(users, culprits)} conflict: their channels are too alike for these "
            "targets, even for a fully digital array"
        )
    else:
        cause = f"method '{method}' found no pattern that meets the targets {binding}"
    if fraction is not None:
        return shortfall_error(cause, fraction, culprits)
    remedy = "another seed" if method == "direct" else "method 'direct'"
    return InfeasibleError(f"{cause}; serve fewer users, or try {remedy}", users=culprits)


def _smallest_conflict(problem: Problem) -> list[int]:
    """Drop every user without whom the rest are still infeasible."""
    conflict = list(range(problem.user_count))
    for user in range(problem.user_count):
        rest = [other for other in conflict if other != user]
        subset = replace(
            problem, channels=problem.channels[..., rest, :, :], targets=problem.targets[rest]
        )
        if rest and subset.digital_precoders() is None:
            conflict = rest
    return conflict


def _listed(users: Sequence[User], indices: list[int]) -> str:
    labels = [
        f"users[{index}]" + (f" ({users[index].name})" if users[index].name else "")
        for index in indices
    ]
    return " and ".join(filter(None, [", ".join(labels[:-1]), labels[-1]]))
