"""The `measure` command: what the users receive, as opposed to what was predicted."""

from typing import Any

from pydantic import Field

from dmactl.errors import ForbiddenError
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
from dmactl.service.transport.sockets import Sockets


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
    sockets: Sockets,
    leases: Leases,
) -> dict[str, Any]:
    """Report what each user receives under the current precoders.

    On hardware, the analyser sounds each feed with a probe at each user. That drives instruments,
    so it needs a control key where keys are in use, and the lease if one is held.
    """
    source = own_source(controller.config)
    if source == "analyser":
        _check_may_sound(sockets, leases, call)
    generation, users, received = await measuring.measure_now(params.users, params.pilots)
    figures = measured_figures(received, users)
    if params.users is None:
        measuring.announce(generation, figures)
    return {
        "generation": generation,
        **figures,
        "received": received,
        "source": source,
    }


def _check_may_sound(sockets: Sockets, leases: Leases, call: Call) -> None:
    if gate := sockets.gate:
        _, may_control = gate.client(call.public_key or "") or (None, False)
        if not may_control:
            raise ForbiddenError("measure drives the analyser, so it needs a control key")
    leases.check(call.guards.lease)
