"""One trim, worked out in the solver's process."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dmactl.beamforming.options import TrimOptions
from dmactl.errors import InfeasibleError, InvalidError, LimitError
from dmactl.model import User
from dmactl.solution import Solution

if TYPE_CHECKING:
    from dmactl.beamforming.solver import Solver
    from dmactl.service.daemon import Daemon

_HIGHEST_TARGET_DB = 90.0


def check_trimmable(solution: Solution, users: Sequence[User]) -> None:
    if solution.precoders is None:
        raise InvalidError("there are no precoders to trim; reconfigure first")
    if not users:
        raise InvalidError(
            "users: this pattern was set by hand, so give the targets", field="users"
        )
    if len(users) != (streams := solution.precoders.shape[1]):
        raise InvalidError(f"users: give one for each of the {streams} streams", field="users")


async def trimmed(
    daemon: "Daemon", users: Sequence[User], options: TrimOptions, margin_db: float
) -> Solution:
    """The current solution, corrected but not yet applied."""
    solution = daemon.controller.solution
    check_trimmable(solution, users)
    keys = {name: getattr(options, name) for name in TrimOptions.model_fields}
    return Solution.from_dict(
        await daemon.worker.run(_trim, solution=solution, users=users, margin_db=margin_db, **keys)
    )


def _trim(
    solver: "Solver",
    solution: dict[str, Any],
    users: list[dict[str, Any]],
    margin_db: float,
    **options: Any,
) -> Solution:
    old = Solution.from_dict(solution)
    if margin_db:
        raised = [
            user | {"sinr_db": min(user["sinr_db"] + margin_db, _HIGHEST_TARGET_DB)}
            for user in users
        ]
        with suppress(InfeasibleError, LimitError):  # the margin is the first thing to give up
            new = solver.trim(old, raised, **options | {"best_effort": False})
            return replace(new, users=[User(**user).summary() for user in users])
    return solver.trim(old, users, **options)
