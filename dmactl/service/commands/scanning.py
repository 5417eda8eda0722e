"""Commands that step through stored beams, and find a user from the power it receives."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from dmactl.errors import InvalidError
from dmactl.model.beam import MOST_BEAMS, Beam
from dmactl.model.schema import BareOrList, Number, Schema, WholeNumber
from dmactl.model.sinr import SILENCE_DB
from dmactl.service.commands import Access, command
from dmactl.service.commands.beams import Selection
from dmactl.service.control.beams import apply_beam, sent_under
from dmactl.service.control.calls import Call, ChangeParams
from dmactl.service.control.controller import Controller
from dmactl.service.control.measuring import Measuring, chosen_source
from dmactl.service.control.patterns import worked_out
from dmactl.service.control.turns import Turns
from dmactl.service.jobs.listening import ListenerParams, listener_for
from dmactl.service.jobs.own_receiver import Questions
from dmactl.service.jobs.registry import Job, Jobs
from dmactl.service.storage.beams import BeamStore
from dmactl.service.transport.events import Events

_FOUND = (
    "`best` (a name), its `users`, `contrast_db` (its gain over the median), and for each beam "
    "`names`, `power_dbm` and `gain_db`."
)


class StepParams(ChangeParams):
    names: Selection
    dwell_s: Number = Field(ge=0, le=86400, description="Least time on each, once it has arrived.")
    cycles: WholeNumber = Field(1, ge=0, le=10**9, description="Passes; 0 runs until cancelled.")


class SweepParams(ListenerParams):
    names: Selection
    dwell_s: Number = Field(0.0, ge=0, le=86400, description="Wait this long before each reading.")


class LocateParams(Schema):
    names: Selection
    power_dbm: Annotated[list[Annotated[Number, Field(ge=-1e3, le=1e3)]], BareOrList] = Field(
        description="What your receiver got under each beam, in order. An offset does no harm."
    )


async def _applicable(
    call: Call, controller: Controller, beam_store: BeamStore, selectors: Sequence[str]
) -> tuple[list[Beam], list[float]]:
    """The beams, checked before the first is set, and what each radiates (0 without precoders)."""

    def checked(name: str) -> tuple[Beam, float]:
        call.check()
        beam = beam_store.get(name).model_copy(update={"codes": None, "bias_v": None})  # unused
        solution = worked_out(controller, *sent_under(controller, beam), (), beam.offsets_hz)
        return beam, solution.radiated_power_mw or 0.0

    def check_all() -> tuple[list[Beam], list[float]]:
        names = beam_store.names(selectors)
        distinct = beam_store.names(list(dict.fromkeys(names)), whole=True)
        found = {name: checked(name) for name in distinct}
        return [found[name][0] for name in names], [found[name][1] for name in names]

    return await asyncio.to_thread(check_all)


def _decibels(power_mw: float) -> float:
    return 10 * math.log10(power_mw) if power_mw else SILENCE_DB


def _check_comparable(beams: list[Beam], radiated_mw: list[float], may_all_be_raw: bool) -> None:
    if not all(radiated_mw) and (any(radiated_mw) or not may_all_be_raw):
        raise InvalidError(
            f"beam {beams[radiated_mw.index(0)].name!r} has no precoders, or radiates nothing, so "
            "its power cannot be compared; leave it out"
        )


def _found(beams: list[Beam], radiated_mw: list[float], power_dbm: list[float]) -> dict[str, Any]:
    # A beam for a far point radiates more, so compare what arrives with what was radiated.
    gain_db = np.subtract(power_dbm, [_decibels(each or 1.0) for each in radiated_mw])
    best = beams[int(gain_db.argmax())]
    return {
        "best": best.name,
        "users": [user.summary() for user in best.users or ()],
        "contrast_db": float(gain_db.max() - np.median(gain_db)),
        "names": [beam.name for beam in beams],
        "power_dbm": power_dbm,
        "gain_db": gain_db,
    }


@command(
    "beams.step",
    StepParams,
    Access.CHANGE,
    returns="`job`, whose result has `steps`, their number, and `log`: the last 10000, each with "
    "`name`, `generation` and `time`.",
)
async def step(
    call: Call,
    params: StepParams,
    controller: Controller,
    turns: Turns,
    jobs: Jobs,
    events: Events,
    beam_store: BeamStore,
) -> dict[str, Any]:
    """Start a job that sets each beam in turn. It has the antenna, and leaves the last beam set."""
    beams, _ = await _applicable(call, controller, beam_store, params.names)
    total = len(beams) * params.cycles

    async def work(job: Job) -> dict[str, Any]:
        log: deque[dict[str, Any]] = deque(maxlen=MOST_BEAMS)
        steps = 0
        async with turns.take(job.call):
            while not total or steps < total:
                beam = beams[steps % len(beams)]
                applied = await apply_beam(controller, events, job.call, beam)
                log.append(
                    {"name": beam.name, "generation": applied.generation, "time": time.time()}
                )
                job.progress, job.detail = steps / total if total else None, beam.name
                steps += 1
                await asyncio.sleep(params.dwell_s)
        return {"steps": steps, "log": list(log)}

    controller.check_guards(call)
    return jobs.start(call, work, antenna=True).describe()


@command(
    "beams.sweep", SweepParams, Access.CHANGE, returns=f"`job`, whose result has `source`, {_FOUND}"
)
async def sweep(
    call: Call,
    params: SweepParams,
    controller: Controller,
    turns: Turns,
    jobs: Jobs,
    events: Events,
    measuring: Measuring,
    questions: Questions,
    beam_store: BeamStore,
) -> dict[str, Any]:
    """Start a job that reads the power under each beam, and ends on the one with the most gain.

    To step through the beams yourself instead, use `beams.apply` and `beams.locate`.
    """
    source = chosen_source(controller.config, params.source, power_only=True)
    listener = listener_for(params, source, measuring, questions)
    beams, radiated_mw = await _applicable(call, controller, beam_store, params.names)
    _check_comparable(beams, radiated_mw, may_all_be_raw=source in ("receiver", "meter"))

    async def work(job: Job) -> dict[str, Any]:
        receiver, power_dbm = listener(job), []
        async with measuring.using(receiver), turns.take(job.call):
            for index, beam in enumerate(beams):
                job.progress, job.detail = index / len(beams), beam.name
                applied = await apply_beam(controller, events, job.call, beam)
                await asyncio.sleep(params.dwell_s)
                power_dbm.append(await receiver.power_dbm(applied))
                measuring.check_delivery()
            found = _found(beams, radiated_mw, power_dbm)
            await apply_beam(controller, events, job.call, beams[int(found["gain_db"].argmax())])
        return found | {"source": source}

    controller.check_guards(call)
    return jobs.start(call, work, antenna=True).describe()


@command("beams.locate", LocateParams, Access.READ, returns=_FOUND)
async def locate(
    call: Call, params: LocateParams, controller: Controller, beam_store: BeamStore
) -> dict[str, Any]:
    """Find the best beam from powers that your own receiver measured. Touches nothing."""
    beams, radiated_mw = await _applicable(call, controller, beam_store, params.names)
    if len(params.power_dbm) != len(beams):
        raise InvalidError(
            f"power_dbm: has {len(params.power_dbm)} values for {len(beams)} beams",
            field="power_dbm",
        )
    _check_comparable(beams, radiated_mw, may_all_be_raw=True)
    return _found(beams, radiated_mw, params.power_dbm)
