"""Commands that read the history, and apply an entry of it again."""

import asyncio
from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from dmactl.errors import InvalidError
from dmactl.model.schema import Number, Schema, WholeNumber
from dmactl.service.commands import Access, command
from dmactl.service.control.calls import Call, ChangeParams
from dmactl.service.control.controller import Controller
from dmactl.service.storage.history import Change, History
from dmactl.solution import Solution

_Generation = Annotated[WholeNumber, Field(ge=0, lt=2**63)]


class HistoryListParams(Schema):
    limit: WholeNumber = Field(20, ge=1, le=1000, description="The most changes to return.")
    before: _Generation | None = Field(
        None, description="Only generations below this one, to page back. Default: the newest."
    )


class HistoryGetParams(Schema):
    generation: _Generation | None = Field(None, description="The change that made it.")
    at_unix_s: Number | None = Field(
        None, description="Or the change that was in force at this time, on the daemon's clock."
    )

    @model_validator(mode="after")
    def _names_one_change(self) -> Self:
        if (self.generation is None) == (self.at_unix_s is None):
            raise ValueError("give exactly one of generation and at_unix_s")
        return self


class HistoryApplyParams(ChangeParams):
    generation: _Generation = Field(description="The change whose pattern and precoders to set.")


@command(
    "history.list",
    HistoryListParams,
    Access.READ,
    returns="`changes`, newest first, each with `generation`, `time`, `command`, `client`, "
    "`table`, `method`, `delivery`, `streams`, `sinr_db`, `radiated_power_mw`, `drive_power_mw` "
    "and `missing_before`, the number of changes just before it that could not be kept.",
)
async def history_list(params: HistoryListParams, history: History) -> dict[str, Any]:
    """List recent changes. It reads no patterns, so it is cheap on any antenna."""
    return {"changes": await asyncio.to_thread(history.summaries, params.limit, params.before)}


@command(
    "history.get",
    HistoryGetParams,
    Access.READ,
    returns="`generation`, `time`, `command`, `client`, `table`, `request` and `solution`.",
)
async def history_get(
    params: HistoryGetParams, history: History, controller: Controller
) -> dict[str, Any]:
    """Return one change whole: what was asked, by whom, and what was put on the antenna."""
    generation = params.generation
    if generation is None:
        generation = await _in_force(history, params.at_unix_s or 0.0, controller.generation)
    change = await _change(history, generation)
    names = ("generation", "time", "command", "client", "table", "request", "solution")
    return {name: getattr(change, name) for name in names}


@command("history.apply", HistoryApplyParams, Access.CHANGE, returns="The solution applied.")
async def history_apply(
    call: Call, params: HistoryApplyParams, controller: Controller, history: History
) -> Solution:
    """Set an earlier pattern and its precoders again, under the same antenna and table."""
    change = await _change(history, params.generation)
    obstacle = None
    if change.antenna != controller.antenna:
        obstacle = "was made on an antenna with another aperture, boards or wiring"
    elif change.table != controller.table.identifier:
        obstacle = f"belongs to table {change.table}, but {controller.table.identifier} is in force"
    elif change.solution.states is None:
        obstacle = f"has no pattern: the job {change.command} had the antenna"
    if obstacle:
        raise InvalidError(f"generation: {change.generation} {obstacle}", field="generation")
    solution = replace(
        change.solution, measured_sinr_db=None, measured_tone_sinr_db=None, timing_ms={}
    )
    return await controller.commit(call, solution, change.users)


async def _in_force(history: History, time_unix_s: float, newest: int) -> int:
    found = await asyncio.to_thread(history.generation_at, time_unix_s)
    if found is None:
        raise InvalidError("at_unix_s: the history does not go back so far", field="at_unix_s")
    generation, following = found
    if (last_lost := newest if following is None else following - 1) > generation:
        raise InvalidError(
            f"at_unix_s: the history lacks generations {generation + 1} to {last_lost}, which came "
            f"after {generation}, so what was in force then is unknown",
            field="at_unix_s",
            missing=[generation + 1, last_lost],
        )
    return generation


async def _change(history: History, generation: int) -> Change:
    change = await asyncio.to_thread(history.get, generation)
    if change is None:
        raise InvalidError(
            f"generation: {generation} is not in the history; history.list shows what is kept",
            field="generation",
        )
    return change
