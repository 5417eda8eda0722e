"""Commands that run the solver."""

from typing import get_args

from pydantic import Field, field_validator

from dmactl.beamforming.options import PlanOnly, SolveOptions
from dmactl.model.schema import Flag
from dmactl.model.users import Users
from dmactl.service.commands import Access, command
from dmactl.service.control.calls import Call, ChangeParams
from dmactl.service.control.controller import Controller
from dmactl.service.control.solving import Solving
from dmactl.solution import Solution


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


@command("plan", PlanParams, Access.READ, waits=True, returns="A solution, without a generation.")
async def plan(call: Call, params: PlanParams, solving: Solving) -> Solution:
    """Solve for these users, and touch nothing. It ends at `safe`, or when its sender leaves."""
    return await solving.plan(params.users, params, call.is_read_only)


@command("reconfigure", ReconfigureParams, Access.CHANGE, returns="The solution applied.")
async def reconfigure(
    call: Call, params: ReconfigureParams, controller: Controller, solving: Solving
) -> Solution:
    """Solve for these users and apply the result. Returns once the hardware has it."""
    solution = await solving.solve(params.users, params)
    return await controller.commit(call, solution, params.users)
