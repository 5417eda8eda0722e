"""The `measure` command: what the users receive, as opposed to what was predicted."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pydantic import Field

from dmactl.errors import InvalidError
from dmactl.model.figures import sinr_db
from dmactl.model.schema import Schema, WholeNumber
from dmactl.model.users import Users, noise_amplitudes
from dmactl.service.backends.simulator import SimulatorBackend
from dmactl.service.calls import Call
from dmactl.service.commands import Access, command

if TYPE_CHECKING:
    from dmactl.service.daemon import Daemon


class MeasureParams(Schema):
    users: Users | None = Field(
        None, description="One receiver for each stream. Default: the users being served."
    )
    pilots: WholeNumber = Field(
        100, ge=1, le=10**9, description="Symbols averaged for each stream, against receiver noise."
    )


@command(
    "measure",
    MeasureParams,
    Access.READ,
    returns="`generation`, `measured_sinr_db`, `source`, and `received`: complex `[user][stream]` "
    "in √mW.",
)
async def measure(daemon: "Daemon", call: Call, params: MeasureParams) -> dict[str, Any]:
    """Report what each user receives in the simulator, under the current precoders."""
    controller = daemon.controller
    if not isinstance(controller.backend, SimulatorBackend):
        raise InvalidError("measure needs the simulator backend; on hardware, use your receivers")
    async with controller.settled:
        users, precoders = params.users or controller.users, controller.solution.precoders
        if precoders is None:
            raise InvalidError("nothing is being transmitted; reconfigure first")
        if len(users) != precoders.shape[1]:
            raise InvalidError(
                f"users: give one for each of the {precoders.shape[1]} streams", field="users"
            )
        received = await controller.on_antenna_thread(
            controller.backend.receive, users, precoders, params.pilots
        )
        measured_db = sinr_db(received / noise_amplitudes(users)[:, None])
        result = {"generation": controller.generation, "measured_sinr_db": measured_db}
        if params.users is None:
            controller.solution = replace(controller.solution, measured_sinr_db=measured_db)
            daemon.events.publish("measured", **result)
    return result | {"received": received, "source": "simulator"}
