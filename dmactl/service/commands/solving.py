"""Commands that run the solver."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, get_args

from pydantic import Field, field_validator

from dmactl.beamforming.options import PlanOnly, SolveOptions
from dmactl.errors import LimitError
from dmactl.model import User
from dmactl.model.schema import Flag
from dmactl.model.users import Users
from dmactl.service.commands import Access, command
from dmactl.service.control.calls import Call, ChangeParams
from dmactl.solution import Solution

if TYPE_CHECKING:
    from dmactl.beamforming.solver import Solver
    from dmactl.service.daemon import Daemon

_SUSPICIOUS_DRIVE_MW = 1e4


class PlanParams(SolveOptions):
    users: Users = Field(description="The users to serve.")


class ReconfigureParams(ChangeParams, PlanParams):
    newest_only: Flag = Field(
        False, description="Cancel this client's waiting requests that also set `newest_only`."
    )

    @field_validator("method")
    @classmethod
    def _has_states(cls, method: str | None) -> str | None:
        if method in get_args(PlanOnly):
            raise ValueError(f"'{method}' has no states; use plan")
        return method

    @field_validator("quantize")
    @classmethod
    def _is_quantized(cls, quantize: bool) -> bool:
        if not quantize:
            raise ValueError("hardware needs states; use plan for continuous weights")
        return quantize


@command("plan", PlanParams, Access.READ, returns="A solution, without a generation.")
async def plan(daemon: "Daemon", call: Call, params: PlanParams) -> Solution:
    """Solve for these users, and touch nothing."""
    return await solve(daemon, params.users, params)


@command("reconfigure", ReconfigureParams, Access.CHANGE, returns="The solution applied.")
async def reconfigure(daemon: "Daemon", call: Call, params: ReconfigureParams) -> Solution:
    """Solve for these users and apply the result. Returns once the hardware has it."""
    solution = await solve(daemon, params.users, params)
    return await daemon.controller.commit(call, solution, params.users)


async def solve(daemon: "Daemon", users: Sequence[User], params: SolveOptions) -> Solution:
    """Solve in the worker, with the configuration's defaults and within its limits."""
    limits, defaults = daemon.config.limits, daemon.config.solver
    if params.budget_ms is not None and params.budget_ms >= limits.solve_s * 1e3:
        raise LimitError(
            f"budget_ms: must be under limits.solve_s = {limits.solve_s:g} s", limit="solve_s"
        )
    given = params.model_fields_set & SolveOptions.model_fields.keys()
    options = {name: getattr(params, name) for name in given}
    if params.method is None:
        options |= {"method": defaults.method, "center": params.center or defaults.center}
    # A pattern that transmits nothing, such as the safe one, is no place to start from by choice.
    is_serving = daemon.controller.solution.precoders is not None
    if params.track and (is_serving or params.max_changes is not None):
        options["start"] = daemon.controller.solution.states
    solution = Solution.from_dict(await daemon.worker.run(_solve, users=users, options=options))
    drive_mw = solution.drive_power_mw or 0
    if drive_mw > _SUSPICIOUS_DRIVE_MW and not daemon.config.amplifiers.are_limited:
        solution.warnings.append(
            f"this needs {drive_mw / 1e3:.3g} W of drive; check the users' units, and set limits "
            "in [amplifiers]"
        )
    return solution


def _solve(solver: "Solver", users: list[dict[str, Any]], options: dict[str, Any]) -> Solution:
    return solver.solve(users, **options)
