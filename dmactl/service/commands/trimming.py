"""The commands that correct the precoders from measurements: once, or in a loop."""

from typing import TYPE_CHECKING, Any

from pydantic import Field

from dmactl.beamforming.options import TrimOptions
from dmactl.errors import InvalidError, StaleError
from dmactl.model.schema import Number, WholeNumber
from dmactl.model.users import Users
from dmactl.service.commands import Access, command
from dmactl.service.control.calls import Call, ChangeParams
from dmactl.service.control.measuring import own_source, probes_at
from dmactl.service.jobs.closed_loop import Loop, LoopParams, Source
from dmactl.service.worker.trimming import check_trimmable, trimmed
from dmactl.solution import Solution

if TYPE_CHECKING:
    from dmactl.service.daemon import Daemon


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
async def trim(daemon: "Daemon", call: Call, params: TrimParams) -> Solution | dict[str, Any]:
    """Correct the precoders from what the users measured, and publish them. States stay.

    While `close_loop` waits for your receiver, each call is one of its rounds. A measurement that
    meets the targets then changes nothing, and the last one allowed leaves the best precoders.
    """
    controller = daemon.controller
    if params.generation not in (None, controller.generation):
        raise StaleError(
            f"generation: {params.generation} was measured, but {controller.generation} is in "
            "force; measure again",
            generation=controller.generation,
        )
    if (loop := Loop.running) and loop.awaits_trim:
        if params.users:
            raise InvalidError("users: the running close_loop has them already", field="users")
        await loop.take_round(call, params, params.margin_db)
        return controller.current().to_dict() | {"loop": loop.report()}
    users = params.users or controller.users
    solution = await trimmed(daemon, users, params, params.margin_db)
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
async def close_loop(daemon: "Daemon", call: Call, params: LoopParams) -> dict[str, Any]:
    """Start a job that measures and trims until the measured targets are met.

    It blocks nobody: another change, or another `close_loop`, ends it as `superseded`.
    """
    controller, own = daemon.controller, own_source(daemon.config)
    users = params.users or controller.users
    check_trimmable(controller.solution, users)
    source: Source = params.source or own or "receiver"
    if source not in (own, "receiver"):
        choices = f"'{own}' or 'receiver'" if own else "'receiver', or add [analyser]"
        raise InvalidError(f"source: this daemon has no {source}; use {choices}", field="source")
    if source == "analyser":
        probes_at(daemon.config, users)
    return Loop(daemon, params, source, users).start(call).describe() | {"source": source}
