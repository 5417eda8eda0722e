"""From a pattern and precoders that a client chose to a solution that can be applied."""

import asyncio
import math
from collections.abc import Sequence
from typing import Any, Self

from pydantic import Field, model_validator

from dmactl.model import User
from dmactl.model.antenna import AntennaModel
from dmactl.model.channels import band_of
from dmactl.model.patterns import checked_precoders, checked_states, checked_tone_precoders
from dmactl.model.prediction import reception, transmission
from dmactl.model.schema import ComplexArray, Complexes, Integers, Schema
from dmactl.model.tones import Offsets
from dmactl.service.control.controller import Controller
from dmactl.service.control.sizes import check_channels, check_streams
from dmactl.solution import Solution

_LIGHT_VALUES = 2**14  # up to here, a thread would take longer than the sums


class PrecoderParams(Schema):
    precoders: ComplexArray | None = Field(
        None, description="`[feed][stream]` in √mW. Without them, nothing is transmitted."
    )
    offsets_hz: Offsets | None = Field(None, description="For a band: its tones, from the carrier.")
    tone_precoders: ComplexArray | None = Field(
        None, description="With `offsets_hz`, in place of `precoders`: `[tone][feed][stream]`."
    )

    @model_validator(mode="after")
    def _is_for_the_carrier_or_a_band(self) -> Self:
        if (self.offsets_hz is None) != (self.tone_precoders is None):
            raise ValueError("give offsets_hz and tone_precoders together")
        if self.precoders is not None and self.tone_precoders is not None:
            raise ValueError("precoders: follow from tone_precoders, so leave them out")
        return self

    @property
    def sent(self) -> Complexes | None:
        return self.precoders if self.tone_precoders is None else self.tone_precoders


async def solution_by_hand(
    controller: Controller,
    states: Integers,
    precoders: Complexes | None,
    users: Sequence[User] = (),
    offsets_hz: Sequence[float] | None = None,
) -> Solution:
    """`worked_out`, on a thread unless it is light work."""
    config, table = controller.config, controller.table
    tones = max(len(each or [0]) for each in (offsets_hz, *(user.offsets_hz for user in users)))
    check_channels(config, len(users), tones)
    values = (len(users) + 1) * tones * math.prod(config.aperture.shape)
    values += 0 if precoders is None else precoders.size
    arguments = controller, states, precoders, users, offsets_hz
    if values <= _LIGHT_VALUES and table.network is None and table.coupling is None:
        return worked_out(*arguments)
    return await asyncio.to_thread(worked_out, *arguments)


def worked_out(
    controller: Controller,
    states: Integers,
    precoders: Complexes | None,
    users: Sequence[User] = (),
    offsets_hz: Sequence[float] | None = None,
) -> Solution:
    """Check a pattern against the antenna, and work out the figures that follow from it.

    With `offsets_hz`, the precoders are `[tone][feed][stream]`.
    """
    aperture, table = controller.config.aperture, controller.table
    states = checked_states(states, aperture, table.state_count, "states")
    moments = AntennaModel(aperture, table).moments(states)
    figures: dict[str, Any] = {}
    band = band_of(aperture, [], offsets_hz)
    if band is not None:
        precoders = checked_tone_precoders(precoders, aperture, offsets_hz)
    elif precoders is not None:
        precoders = checked_precoders(precoders, aperture)
    if precoders is not None:
        check_streams(controller.config, precoders.shape[-1], len(offsets_hz or [0]))
        figures |= transmission(aperture, moments, precoders, band, controller.config.amplifiers)
    if users:
        figures |= reception(aperture, moments, precoders, users, band)
    return Solution(
        aperture=aperture, states=states, weights=moments.weights, table=table.identifier, **figures
    )
