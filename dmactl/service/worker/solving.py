"""What the daemon asks of the solver's process. Models and solutions arrive as dictionaries."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dmactl.errors import InfeasibleError, LimitError
from dmactl.model import Amplifiers, Aperture, User
from dmactl.solution import Solution
from dmactl_calibration import CalibrationTable

if TYPE_CHECKING:
    from dmactl.beamforming.solver import Solver

_HIGHEST_TARGET_DB = 90.0


def prepare(aperture: dict[str, Any], amplifiers: dict[str, Any], table: bytes) -> "Solver":
    from dmactl.beamforming.solver import Solver  # here, as the daemon must not load numba

    solver = Solver(
        Aperture(**aperture), CalibrationTable.from_bytes(table), Amplifiers(**amplifiers)
    )
    solver.warm_up()
    return solver


def solve(solver: "Solver", users: list[dict[str, Any]], options: dict[str, Any]) -> Solution:
    return solver.solve(users, **options)


def trim(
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
