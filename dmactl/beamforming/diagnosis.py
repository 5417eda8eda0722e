"""Why targets cannot be met, as far as that can be told."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmactl.beamforming.problem import Problem
from dmactl.errors import InfeasibleError
from dmactl.model import User


def explain_infeasible(problem: Problem, users: Sequence[User], method: str) -> InfeasibleError:
    """The error to raise. Its `data["users"]` holds the indices of those at fault, if known."""
    strengths = (np.abs(problem.channels) ** 2).sum(axis=(1, 2))
    if unreachable := np.flatnonzero(strengths == 0).tolist():
        return InfeasibleError(
            f"{_listed(users, unreachable)} cannot be reached: the channel is zero. A user must be "
            "in front of the antenna, at |theta_deg| < 90 or z > 0",
            users=unreachable,
        )
    # Each user takes δ/(1 + δ) of a spatial dimension, and each strip provides one.
    load, strips = (problem.targets / (1 + problem.targets)).sum(), problem.shape[0]
    if load >= strips and method != "digital":
        return InfeasibleError(
            f"{len(users)} users at these targets need more than {load:.2f} RF chains, and the "
            f"antenna has {strips} strips; serve fewer users or lower the targets",
            users=list(range(len(users))),
        )
    if problem.digital_precoders() is None:
        conflict = _smallest_conflict(problem)
        return InfeasibleError(
            f"{_listed(users, conflict)} conflict: their channels are too alike for these "
            "targets, even for a fully digital array; move them apart or lower the targets",
            users=conflict,
        )
    remedy = "another seed" if method == "direct" else "method 'direct'"
    return InfeasibleError(
        f"method '{method}' found no pattern that meets the targets with this table, though a "
        f"fully digital array could; lower the targets or try {remedy}",
        users=[],
    )


def _smallest_conflict(problem: Problem) -> list[int]:
    """Drop every user without whom the rest are still infeasible."""
    conflict = list(range(problem.user_count))
    for user in range(problem.user_count):
        rest = [other for other in conflict if other != user]
        subset = replace(problem, channels=problem.channels[rest], targets=problem.targets[rest])
        if rest and subset.digital_precoders() is None:
            conflict = rest
    return conflict


def _listed(users: Sequence[User], indices: list[int]) -> str:
    labels = [
        f"users[{index}]" + (f" ({users[index].name})" if users[index].name else "")
        for index in indices
    ]
    return " and ".join(filter(None, [", ".join(labels[:-1]), labels[-1]]))
