"""Commands that learn users' channels from what they hear, and list and delete learnt users."""

import asyncio
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field

from dmactl.errors import InvalidError
from dmactl.learning import checked_readings, pattern_count, sounding_patterns
from dmactl.learning.readings import FEWEST_PATTERNS, MOST_PATTERNS, MOST_RECEIVERS, check_size
from dmactl.model.channels import band_of
from dmactl.model.schema import (
    BareOrList,
    ComplexArray,
    ComplexReadings,
    Flag,
    IntegerArray,
    Name,
    RealReadings,
    WholeNumber,
)
from dmactl.model.tones import Offsets
from dmactl.service.commands import Access, NoParams, command
from dmactl.service.control.calls import Call, ChangeParams, ControlParams
from dmactl.service.control.controller import Controller
from dmactl.service.control.learnt import LearntUsers
from dmactl.service.control.measuring import Measuring, Pilots, Source, chosen_source
from dmactl.service.control.replies import Replies
from dmactl.service.control.sizes import check_streams
from dmactl.service.jobs.own_receiver import PATIENCE_S, OwnReceiver, Patience, Questions
from dmactl.service.jobs.registry import Job, Jobs
from dmactl.service.jobs.stepping import Drive, Stepping, checked_drive_mw, precoder_level
from dmactl.service.storage.learnt import MOST_USERS, LearntStore


def _fit_to_store(names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        raise ValueError("give each receiver a name of its own")
    if not all(name.isprintable() and name == name.strip() for name in names):
        raise ValueError("must be printable, with no space at either end")
    return names


_Names = Annotated[
    list[Name],
    Field(min_length=1, max_length=MOST_RECEIVERS),
    BareOrList,
    AfterValidator(_fit_to_store),
]
_Clock = Annotated[
    Flag, Field(description="False if each reading of each receiver has a phase of its own.")
]
_Tones = Annotated[Offsets | None, Field(description="Tones, from the carrier. Default: none.")]
_USERS = (
    "`users`: each with `name`, `error_db` (on held-out patterns), `supported_sinr_db`, "
    "`estimate`, `patterns`, `missing`, `offsets_hz`, `source`, `table`, `measured_unix_s`, "
    "`age_s`, `obstacle` and `warnings`."
)


class SoundParams(ChangeParams):
    names: _Names | None = Field(
        None,
        description="The receivers, in the order of their readings. Default: all that the "
        "simulator or the analyser has by name.",
    )
    patterns: WholeNumber | None = Field(
        None,
        ge=FEWEST_PATTERNS,
        le=MOST_PATTERNS,
        description="Readings to take, checks included. Default: what the antenna needs.",
    )
    source: Source | None = Field(
        None,
        description="`receiver` waits for your answers. Default: the simulator, or else the "
        "analyser.",
    )
    shared_clock: _Clock = True
    offsets_hz: _Tones = None
    drive_mw: Drive = None
    seed: WholeNumber = Field(0, ge=0, lt=2**63, description="Seeds the patterns.")
    pilots: Pilots = 100
    wait_s: Patience = PATIENCE_S


class LearnParams(ControlParams):
    names: _Names = Field(description="The receivers, in the order of their readings.")
    states: IntegerArray = Field(description="`[pattern][strip][element]`, in the table in force.")
    received: ComplexReadings | None = Field(
        None,
        description="`[pattern][receiver][feed]` for unit precoders, or with `offsets_hz` "
        "`[pattern][tone][receiver][feed]`. Null is a missing value.",
    )
    power_dbm: RealReadings | None = Field(None, description="Or `[pattern][receiver]`.")
    precoders: ComplexArray | None = Field(
        None, description="With `power_dbm`: `[pattern][feed]` in √mW. Default: 1, for one feed."
    )
    shared_clock: _Clock = True
    offsets_hz: _Tones = None


class DeleteParams(ControlParams):
    names: Annotated[list[Name], BareOrList] = Field(
        min_length=1, max_length=MOST_USERS, description="The learnt users."
    )


@command(
    "sound", SoundParams, Access.CHANGE, returns=f"`job`, whose result has `drive_mw` and {_USERS}"
)
async def sound(
    call: Call,
    params: SoundParams,
    controller: Controller,
    jobs: Jobs,
    measuring: Measuring,
    stepping: Stepping,
    questions: Questions,
    learnt: LearntUsers,
) -> dict[str, Any]:
    """Start a job that sets patterns, and learns each receiver's channel from what it hears.

    Followers see null precoders meanwhile, and afterwards the earlier solution is back. All the
    users are stored, in place of any of those names, or none is.
    """
    config, model, tones_hz = controller.config, learnt.model, params.offsets_hz
    source = chosen_source(config, params.source)
    names = params.names or ([] if source == "receiver" else measuring.names())
    if not names:
        raise InvalidError("names: say what to call each receiver", field="names")
    count = params.patterns or pattern_count(model, params.shared_clock)
    band_of(config.aperture, [], tones_hz)
    check_size(model, count, len(names), tones_hz, params.shared_clock)
    tones = len(tones_hz or [0])
    check_streams(config, config.aperture.feeds, tones)
    await learnt.check_room(names, count, tones)
    drive_mw = checked_drive_mw(config, params.drive_mw)
    if source == "analyser" and params.drive_mw is not None:
        raise InvalidError("drive_mw: the analyser sounds with its power_dbm", field="drive_mw")
    level = precoder_level(config, drive_mw)
    built_in = None
    if source != "receiver":
        built_in = measuring.at_users(measuring.named(names), params.pilots, tones_hz)

    async def work(job: Job) -> dict[str, Any]:
        learnt.learner.start_soon()
        states = await asyncio.to_thread(sounding_patterns, model, count, params.seed)
        precoders = level * np.eye(config.aperture.feeds, dtype=np.complex128)
        receiver = built_in or OwnReceiver(
            questions,
            job,
            len(names),
            params.wait_s,
            must_vary=True,
            names=names,
            shared_clock=params.shared_clock,
        )
        async with stepping.steps(job, receiver, count, restore=True) as steps:
            heard = [
                await steps.read(
                    receiver.hear, pattern, precoders, offsets_hz=tones_hz, table=model.table
                )
                for pattern in states
            ]
        job.detail, job.remaining_s = "learning", None
        readings = await asyncio.to_thread(
            lambda: checked_readings(
                model,
                names,
                states,
                received=np.array(heard) / level,
                offsets_hz=tones_hz,
                shared_clock=params.shared_clock,
            )
        )
        users = await learnt.learn(model, readings, names, source)
        stored = await learnt.keep(job.call, users)
        return {"drive_mw": None if source == "analyser" else drive_mw, "users": stored}

    controller.check_guards(call)
    return jobs.start(call, work, antenna=True).describe()


@command("learn", LearnParams, Access.OWNER, returns=f"`job`, whose result has {_USERS}")
async def learn(
    call: Call, params: LearnParams, controller: Controller, jobs: Jobs, learnt: LearntUsers
) -> dict[str, Any]:
    """Start a job that learns channels from readings already taken. The antenna is not touched."""
    model, names = learnt.model, params.names
    band_of(model.aperture, [], params.offsets_hz)
    keys = ("received", "power_dbm", "precoders", "offsets_hz", "shared_clock")
    heard = {key: getattr(params, key) for key in keys}
    readings = await asyncio.to_thread(checked_readings, model, names, params.states, **heard)
    await learnt.check_room(names, len(readings.states), len(params.offsets_hz or [0]))

    async def work(job: Job) -> dict[str, Any]:
        job.progress, job.detail = None, "learning"
        return {
            "users": await learnt.keep(job.call, await learnt.learn(model, readings, names, "log"))
        }

    controller.check_guards(call)
    return jobs.start(call, work).describe()


@command("learnt.list", NoParams, Access.READ, waits=True, returns=_USERS)
async def list_learnt(learnt: LearntUsers) -> dict[str, Any]:
    """List the learnt users, oldest first.

    After a change of table, they are first learnt again from their readings. Any that 20 s do not
    reach keep the earlier figures, with a warning. `obstacle` says why one cannot be used.
    """
    return {"users": await learnt.listed()}


@command("learnt.delete", DeleteParams, Access.OWNER, returns="`deleted`, their names.")
async def delete(
    call: Call, params: DeleteParams, store: LearntStore, replies: Replies
) -> dict[str, Any]:
    """Delete all of these learnt users and their readings, or none if one is unknown."""
    return await replies.stored_with(call, lambda: {"deleted": store.delete(params.names)})
