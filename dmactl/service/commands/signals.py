"""What a signal chain asks for: precoders on its own subcarriers, and the simulator's channel."""

import asyncio
import copy
import hashlib
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from dmactl.errors import InvalidError, LimitError
from dmactl.learning.readings import MOST_RECEIVERS
from dmactl.model.channels import band_of
from dmactl.model.schema import BareOrList, Name, Number, Schema
from dmactl.model.tones import Offsets
from dmactl.service.commands import Access, command
from dmactl.service.control.controller import Controller
from dmactl.testbed.backends.simulator import SimulatorBackend, true_gains

_MOST_BINS = 2**15
_MOST_VALUES = 2**20


class PrecodersParams(Schema):
    offsets_hz: Annotated[list[Annotated[Number, Field(ge=-1e12, le=1e12)]], BareOrList] = Field(
        min_length=1, max_length=_MOST_BINS, description="From the carrier, such as an FFT's bins."
    )


class GainsParams(Schema):
    names: Annotated[list[Name], BareOrList] | None = Field(
        None,
        min_length=1,
        max_length=MOST_RECEIVERS,
        description="Of `[[backend.receivers]]`. Default: all, in their order.",
    )
    offsets_hz: Offsets = Field([0.0], description="Frequencies, from the carrier.")
    unless_pattern: Name | None = Field(
        None, description="An earlier reply's `pattern`. While it is still set, `gains` is null."
    )


@command(
    "precoders",
    PrecodersParams,
    Access.READ,
    returns="`generation`, and `precoders`: complex `[offset][feed][user]` in √mW, or null.",
)
async def precoders(params: PrecodersParams, controller: Controller) -> dict[str, Any]:
    """Interpolate the current precoders between their tones. Without tones, all are the same.

    The reply holds at most 2^20 values.
    """
    solution, count = controller.current(), len(params.offsets_hz)
    if solution.precoders is None:
        return {"generation": solution.generation, "precoders": None}
    if count > (most := _MOST_VALUES // solution.precoders.size):
        raise LimitError(
            f"offsets_hz: with these feeds and users one reply holds {most} offsets, not {count}",
            limit="offsets_hz",
        )
    values = await asyncio.to_thread(solution.precoders_at, params.offsets_hz)
    return {"generation": solution.generation, "precoders": values}


@command(
    "simulator.gains",
    GainsParams,
    Access.READ,
    returns="`pattern`, a mark of the codes that are set; `names`; each receiver's `noise_dbm`; "
    "and `gains`, complex `[offset][receiver][feed]`.",
)
async def gains(params: GainsParams, controller: Controller) -> dict[str, Any]:
    """Give the simulator's true channel at this moment, for a simulated link to send samples over.

    It has no noise, and follows a job's patterns too. The daemon itself never learns from it.
    """
    if not isinstance(backend := controller.backend, SimulatorBackend):
        raise InvalidError("this daemon drives hardware, so it has no simulated channel")
    receivers = [backend.receiver(name) for name in params.names or backend.receivers]
    if not receivers:
        raise InvalidError("the simulator has no receivers; add [[backend.receivers]]")
    band_of(controller.config.aperture, [], params.offsets_hz)
    antenna = copy.copy(backend.antenna)  # keeps these codes, so no write waits for the sums
    reply: dict[str, Any] = {
        "pattern": hashlib.sha256(antenna.codes.tobytes()).hexdigest()[:16],
        "names": [receiver.name for receiver in receivers],
        "noise_dbm": [receiver.noise_dbm for receiver in receivers],
        "gains": None,
    }
    if reply["pattern"] != params.unless_pattern:
        places_m = [receiver.position_m for receiver in receivers]
        reply["gains"] = np.array(
            [await asyncio.to_thread(true_gains, antenna, places_m, f) for f in params.offsets_hz]
        )
    return reply
