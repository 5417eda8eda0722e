"""The `measure` command: what the users receive, as opposed to what was predicted."""

from contextlib import suppress
from typing import Any

from pydantic import Field

from dmactl.errors import ForbiddenError, LeasedError
from dmactl.model.users import Users
from dmactl.service.commands import Access, command
from dmactl.service.control.calls import Call, ControlParams
from dmactl.service.control.controller import Controller
from dmactl.service.control.leases import Leases
from dmactl.service.control.measuring import (
    Measuring,
    Pilots,
    measured_figures,
    own_source,
)


class MeasureParams(ControlParams):
    users: Users | None = Field(
        None, description="One receiver for each stream. Default: the users being served."
    )
    pilots: Pilots = 100


@command(
    "measure",
    MeasureParams,
    Access.READ,
    returns="`generation`, `measured_sinr_db`, `source`, and `received`: complex `[user][stream]` "
    "in √mW. With tones it is `[tone][user][stream]`, and there is `measured_tone_sinr_db`.",
)
async def measure(
    call: Call,
    params: MeasureParams,
    controller: Controller,
    measuring: Measuring,
    leases: Leases,
) -> dict[str, Any]:
    """Report what each user receives under the current precoders.

    On hardware, the analyser sounds each feed with a probe at each user. That drives instruments,
    so it needs a control key where keys are in use, and the lease if one is held.
    """
    source = own_source(controller.config)
    if source == "analyser":
        if call.is_read_only:
            raise ForbiddenError("measure drives the analyser, so it needs a control key")
        leases.check(call.guards.lease)
    generation, users, received = await measuring.measure_now(params.users, params.pilots)
    figures = measured_figures(received, users)
    if params.users is None:
        with suppress(LeasedError):  # a bystander's figures must not replace the holder's
            leases.check(call.guards.lease)
            measuring.announce(generation, figures)
    return {
        "generation": generation,
        **figures,
        "received": received,
        "source": source,
    }
