"""The commands that correct the precoders from measurements: once, or in a loop."""

from typing import Any

from pydantic import Field

from dmactl.beamforming.options import TrimOptions
from dmactl.errors import InvalidError, StaleError
from dmactl.model.schema import Number, WholeNumber
from dmactl.model.users import Users
from dmactl.service.commands import Access, command
from dmactl.service.control.calls import Call, ChangeParams
from dmactl.service.control.controller import Controller
from dmactl.service.control.measuring import Measuring, chosen_source, own_source
from dmactl.service.control.solving import Solving, check_trimmable
from dmactl.service.control.turns import Turns
from dmactl.service.jobs.closed_loop import Loop
from dmactl.service.jobs.loop_params import LoopParams
from dmactl.service.jobs.own_receiver import Questions
from dmactl.service.jobs.registry import Jobs
from dmactl.solution import Solution


class TrimParams(ChangeParams, TrimOptions):
    generation: WholeNumber | None = Field(
        None, ge=0, lt=2**63, description="The generation that was measured; refused if stale."
    )
    users: Users | None = Field(
        None, description="Targets and noise, after `apply`. Default: the users being served."
    )
    margin_db: Number = Field(
        0.0, ge=0, le=10, description="Aim this far above the targets, if the limits allow."
    )


@command(
    "trim",
    TrimParams,
    Access.CHANGE,
    returns="The solution applied. `sinr_db` is predicted from the measurement, and "
    "`measured_sinr_db` is that of the measurement given, before the correction. In a closed loop, "
    "also `loop`, its report so far.",
)
async def trim(
    call: Call, params: TrimParams, controller: Controller, jobs: Jobs, solving: Solving
) -> Solution | dict[str, Any]:
    """Correct the precoders from what the users measured, and publish them. States stay.

    While `close_loop` waits for your receiver, each call is one of its rounds. A measurement that
    meets the targets then changes nothing, and the last one allowed leaves the best precoders.
    """
    if params.generation not in (None, controller.generation):
        raise StaleError(
            f"generation: {params.generation} was measured, but {controller.generation} is in "
            "force; measure again",
            generation=controller.generation,
        )
    if loop := next((each for each in jobs.contacts(Loop) if each.awaits(call)), None):
        if params.users:
            raise InvalidError("users: the running close_loop has them already", field="users")
        await loop.take_round(call, params, params.margin_db)
        return controller.current().to_dict() | {"loop": loop.report()}
    users = params.users or controller.users
    solution = await solving.trimmed(users, params, params.margin_db)
    return await controller.commit(call, solution, users, write=False)


@command(
    "close_loop",
    LoopParams,
    Access.CHANGE,
    returns="`job`. Its result, kept current while it runs, has `converged`, `outcome`, `message`, "
    "`source`, `tolerance_db`, `margin_db`, `trims`, `generation` and the last 100 `rounds`, each "
    "with `generation`, `time`, `measured_sinr_db`, `shortfall_db`, `added_power_db` and "
    "`drive_power_mw`.",
)
async def close_loop(
    call: Call,
    params: LoopParams,
    controller: Controller,
    turns: Turns,
    jobs: Jobs,
    solving: Solving,
    measuring: Measuring,
    questions: Questions,
) -> dict[str, Any]:
    """Start a job that measures and trims until the measured targets are met.

    It blocks nobody: another change, or another `close_loop`, ends it as `superseded`.
    """
    own = own_source(controller.config)
    users = params.users or controller.users
    check_trimmable(controller.solution, users)
    source = chosen_source(controller.config, params.source or own or "receiver")
    if source != "receiver":
        measuring.at_users(users, params.pilots, controller.solution.offsets_hz)  # or refuse now
    loop = Loop(params, source, users, controller, turns, solving, measuring)
    return loop.start(call, jobs, questions).describe() | {"source": source}
