"""The `measure` command: what the users receive, as opposed to what was predicted."""

from typing import TYPE_CHECKING, Any

from pydantic import Field

from dmactl.errors import ForbiddenError
from dmactl.model.users import Users
from dmactl.service.commands import Access, command
from dmactl.service.control.calls import Call, ControlParams
from dmactl.service.control.measuring import (
    Pilots,
    announce,
    measure_now,
    measured_sinr_db,
    own_source,
)

if TYPE_CHECKING:
    from dmactl.service.daemon import Daemon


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
    "in √mW.",
)
async def measure(daemon: "Daemon", call: Call, params: MeasureParams) -> dict[str, Any]:
    """Report what each user receives under the current precoders.

    On hardware, the analyser sounds each strip with a probe at each user. That drives instruments,
    so it needs a control key where keys are in use, and the lease if one is held.
    """
    source = own_source(daemon.config)
    if source == "analyser":
        _check_may_sound(daemon, call)
    generation, users, received = await measure_now(daemon.controller, params.users, params.pilots)
    measured_db = measured_sinr_db(received, users)
    if params.users is None:
        announce(daemon, generation, measured_db)
    return {
        "generation": generation,
        "measured_sinr_db": measured_db,
        "received": received,
        "source": source,
    }


def _check_may_sound(daemon: "Daemon", call: Call) -> None:
    if gate := daemon.sockets.gate:
        _, may_control = gate.client(call.public_key or "") or (None, False)
        if not may_control:
            raise ForbiddenError("measure drives the analyser, so it needs a control key")
    daemon.controller.leases.check(call.guards.lease)
