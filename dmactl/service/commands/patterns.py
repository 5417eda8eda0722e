"""Commands that set a pattern without solving."""

from pydantic import Field

from dmactl.model.schema import IntegerArray
from dmactl.model.users import Users
from dmactl.service.commands import Access, command
from dmactl.service.control.calls import Call, ChangeParams, ControlParams
from dmactl.service.control.controller import Controller
from dmactl.service.control.learnt import LearntUsers, with_channels, with_estimates
from dmactl.service.control.patterns import PrecoderParams, solution_by_hand
from dmactl.service.control.turns import Turns
from dmactl.service.jobs.registry import Jobs, overtake_with_safe
from dmactl.solution import Solution


class ApplyParams(ChangeParams, PrecoderParams):
    states: IntegerArray = Field(description="Rows of the table, `[strip][element]`.")
    users: Users | None = Field(
        None, description="One for each stream, so that SINR can be predicted and measured."
    )


@command("apply", ApplyParams, Access.CHANGE, returns="The solution applied.")
async def apply(
    call: Call, params: ApplyParams, controller: Controller, learnt: LearntUsers
) -> Solution:
    """Set a pattern by hand. Returns once the hardware has it."""
    users = params.users or []
    found = await learnt.look_up(users)
    solution = await solution_by_hand(
        controller, params.states, params.sent, with_channels(users, found), params.offsets_hz
    )
    return await controller.commit(call, with_estimates(solution, found), users)


@command("safe", ControlParams, Access.CONTROL, quick=True, returns="The solution applied.")
async def safe(call: Call, controller: Controller, turns: Turns, jobs: Jobs) -> Solution:
    """Set the safe pattern and withdraw the precoders.

    Needs no lease. Cancels waiting changes, plans and running jobs. The precoders go at once; the
    reply waits for the boards.
    """
    return await overtake_with_safe(call, controller, turns, jobs)
