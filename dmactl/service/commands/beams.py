"""Commands that store, list, exchange and apply beams."""

import asyncio
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from dmactl.beamforming.options import Method, SolveOptions
from dmactl.errors import DmactlError, InvalidError, LimitError, StaleError
from dmactl.model import User
from dmactl.model.beam import MOST_BEAMS, Beam, BeamName, Selector
from dmactl.model.schema import (
    BareOrList,
    Flag,
    IntegerArray,
    Number,
    Schema,
    parse,
)
from dmactl.service.commands import Access, command
from dmactl.service.control.beams import (
    apply_beam,
    beam_of,
    completed,
    rounding_v,
    rounding_warnings,
)
from dmactl.service.control.calls import Call, ChangeParams, ControlParams
from dmactl.service.control.controller import Controller
from dmactl.service.control.learnt import LearntUsers
from dmactl.service.control.patterns import PrecoderParams
from dmactl.service.control.replies import Replies
from dmactl.service.control.solving import Solving
from dmactl.service.jobs.registry import Job, Jobs
from dmactl.service.storage.beams import BeamStore, records_of
from dmactl.service.transport.events import Events
from dmactl.solution import Solution

_MOST_CODEBOOK_STATES = 2**23
Selection = Annotated[
    list[Selector],
    BareOrList,
    Field(
        min_length=1,
        max_length=MOST_BEAMS,
        description="Beams, in order. A name that ends in `/` selects all that begin with it.",
    ),
]
_Numbers = Annotated[list[Number], BareOrList, Field(min_length=1)]
_STORED = "`beams`: each with `name`, `table`, `streams`, `users`, `sinr_db` and `obstacle`."


class StoreParams(ControlParams):
    replace: Flag = Field(False, description="Overwrite what is stored under the same name.")


class SaveParams(StoreParams, PrecoderParams):
    name: BeamName = Field(description="Up to 200 characters.")
    states: IntegerArray | None = Field(None, description="Default: the solution last applied.")

    @model_validator(mode="after")
    def _has_states(self) -> Self:
        if self.sent is not None and self.states is None:
            raise ValueError("precoders: give states too")
        return self


class ImportParams(StoreParams):
    beams: Annotated[list[Beam], BareOrList] = Field(
        min_length=1, max_length=MOST_BEAMS, description="As `beams.export` gives them."
    )
    by_codes: Flag = Field(
        False, description="Move them to the table in force, choosing states with the same codes."
    )


class CodebookParams(StoreParams):
    name: BeamName = Field(max_length=150, description="Its entries are `NAME/0`, `NAME/1`, ...")
    theta_deg: _Numbers = Field(description="Angles from boresight; these vary fastest.")
    range_m: _Numbers = Field(description="Ranges; these vary slowest.")
    phi_deg: _Numbers = Field([0.0], description="Angles from the strips.")
    sinr_db: Number = Field(20.0, description="The target at each point.")
    noise_dbm: Number = Field(-75.0, description="The noise there.")
    method: Method | None = Field(None, description="Default: `[solver] method`.")


class ListParams(Schema):
    names: Selection | None = Field(
        None, description="Beams, or groups ending in `/`. Default: all."
    )


class DeleteParams(ControlParams):
    names: Selection


class ApplyBeamParams(ChangeParams):
    name: BeamName = Field(description="The stored beam.")


def _summary(controller: Controller, beam: Beam) -> dict[str, Any]:
    return {
        "name": beam.name,
        "table": beam.table,
        "streams": 0 if beam.precoders is None else beam.precoders.shape[1],
        "users": [user.summary() for user in beam.users or ()],
        "sinr_db": beam.sinr_db,
        "obstacle": beam.obstacle(controller.config.aperture, controller.table.identifier),
    }


async def _keep(
    controller: Controller,
    beam_store: BeamStore,
    call: Call,
    beams: Sequence[Beam],
    replace: bool,
    *,
    by_codes: bool = False,
    group: str | None = None,
) -> dict[str, Any]:
    aperture, table = controller.config.aperture, controller.table

    summaries, moves = [], []

    def checked() -> Iterator[Beam]:
        for beam in beams:
            call.check()
            whole = completed(beam, aperture, table, by_codes)
            summaries.append(_summary(controller, whole))
            moves.append((rounding_v(beam, whole), whole.name))
            yield whole

    def keep() -> dict[str, Any]:
        beam_store.put(records, replace, group)
        return {"beams": summaries} | rounding_warnings(moves)

    records = await asyncio.to_thread(records_of, checked())
    return await controller.replies.stored_with(call, keep)


@command("beams.save", SaveParams, Access.OWNER, returns=_STORED)
async def save(
    call: Call, params: SaveParams, controller: Controller, beam_store: BeamStore
) -> dict[str, Any]:
    """Store the solution last applied, trims included, or a pattern given here."""
    if params.states is not None:
        keys = ("name", "states", *PrecoderParams.model_fields)
        beam = Beam(**{key: getattr(params, key) for key in keys})
    elif controller.solution.states is None:
        raise InvalidError("a job has the antenna, so there is no pattern to save")
    else:
        beam = beam_of(params.name, controller.solution, controller.users)
    return await _keep(controller, beam_store, call, [beam], params.replace)


@command("beams.import", ImportParams, Access.OWNER, returns=f"{_STORED} Any `warnings`.")
async def import_beams(
    call: Call, params: ImportParams, controller: Controller, beam_store: BeamStore
) -> dict[str, Any]:
    """Store all of these beams, or none. Those of another antenna or table are kept, unusable."""
    return await _keep(
        controller, beam_store, call, params.beams, params.replace, by_codes=params.by_codes
    )


@command(
    "beams.codebook", CodebookParams, Access.OWNER, returns=f"`job`, whose result is {_STORED}"
)
async def codebook(
    call: Call,
    params: CodebookParams,
    controller: Controller,
    jobs: Jobs,
    solving: Solving,
    beam_store: BeamStore,
) -> dict[str, Any]:
    """Start a job that solves a beam for each point of a grid, and stores all or none of them.

    The antenna is not touched.
    """
    axes = {"range_m": params.range_m, "phi_deg": params.phi_deg, "theta_deg": params.theta_deg}
    elements = math.prod(controller.config.aperture.shape)
    count, most = math.prod(map(len, axes.values())), _MOST_CODEBOOK_STATES // elements
    if count > (most := min(most, MOST_BEAMS)):
        raise LimitError(f"the grid has {count} points, over {most}", limit="beams")
    need, group = {"sinr_db": params.sinr_db, "noise_dbm": params.noise_dbm}, f"{params.name}/"
    points = (dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values()))
    users = await asyncio.to_thread(lambda: [parse(User, need | point) for point in points])
    if not params.replace:
        await asyncio.to_thread(beam_store.check_free, group)

    async def work(job: Job) -> dict[str, Any]:
        beams = []
        for index, user in enumerate(users):
            job.progress, job.detail = index / count, f"{index} of {count} beams"
            beams.append(beam_of(f"{group}{index}", await _focus(solving, user, params), [user]))
        if {beam.table for beam in beams} != {controller.table.identifier}:
            raise StaleError("the table was replaced meanwhile; build the codebook again")
        controller.check_guards(job.call)
        return await _keep(controller, beam_store, job.call, beams, params.replace, group=group)

    controller.check_guards(call)
    return jobs.start(call, work).describe()


async def _focus(solving: Solving, user: User, params: CodebookParams) -> Solution:
    try:
        return await solving.solve([user], SolveOptions(method=params.method))
    except DmactlError as error:
        place = f"{user.range_m:g} m, θ {user.theta_deg:g}°, φ {user.phi_deg:g}°"
        raise type(error)(f"nothing was stored; at {place}: {error}", **error.data) from None


@command("beams.list", ListParams, Access.READ, returns=_STORED)
async def list_beams(
    params: ListParams, controller: Controller, beam_store: BeamStore
) -> dict[str, Any]:
    """List beams in the order saved. `obstacle` says why one cannot be applied, or is null."""
    return {"beams": (_summary(controller, beam) for beam in beam_store.each(params.names))}


@command("beams.export", ListParams, Access.READ, returns="`beams`, as `beams.import` takes them.")
async def export(params: ListParams, beam_store: BeamStore) -> dict[str, Any]:
    """Return beams whole, whichever table they belong to."""
    beams = beam_store.each(params.names, whole=True)
    return {"beams": (beam.model_dump(exclude_none=True) for beam in beams)}


@command("beams.delete", DeleteParams, Access.OWNER, returns="`deleted`, their names.")
async def delete(
    call: Call, params: DeleteParams, beam_store: BeamStore, replies: Replies
) -> dict[str, Any]:
    """Delete all of these beams, or none if one is unknown."""
    return await replies.stored_with(call, lambda: {"deleted": beam_store.delete(params.names)})


@command("beams.apply", ApplyBeamParams, Access.CHANGE, returns="The solution applied.")
async def apply(
    call: Call,
    params: ApplyBeamParams,
    controller: Controller,
    events: Events,
    beam_store: BeamStore,
    learnt: LearntUsers,
) -> Solution:
    """Set a stored beam, without solving. Returns once the hardware has it."""
    beam = await asyncio.to_thread(beam_store.get, params.name)
    estimates = await learnt.estimates(beam.users or ())
    return await apply_beam(controller, events, call, beam, estimates)
