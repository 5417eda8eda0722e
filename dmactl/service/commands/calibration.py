"""Calibration over the socket: measure, fit and load. Tables travel as base64 of their file."""

import asyncio
import base64
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any, Self

from pydantic import Field, model_validator

from dmactl.config.analyser import ProbePosition
from dmactl.errors import BusyError, InvalidError, LimitError
from dmactl.model.schema import Flag, Name, Schema, WholeNumber
from dmactl.service.commands import Access, NoParams, command
from dmactl.service.control.calls import Call, ChangeParams, ControlParams
from dmactl.service.control.controller import Controller
from dmactl.service.control.measuring import Measuring
from dmactl.service.control.turns import Turns
from dmactl.service.jobs import calibration as calibration_job
from dmactl.service.jobs.registry import Job, Jobs
from dmactl.service.storage.readings import ReadingsName, ReadingsStore, summarise
from dmactl.solution import Solution
from dmactl.testbed.antenna import check_table
from dmactl.testbed.fitting import fit_readings, fit_warnings
from dmactl_calibration import CalibrationTable, TableError
from dmactl_calibration.plans import PlanKind, make_plan, pattern_count
from dmactl_calibration.readings import Readings

_MOST_PLANNED_STATES = 2**24
_PLAN_KEYS = {"plan", "readings_per_element", "levels", "seed", "probe_position_m"}
_TABLE = "`table`, the `.npz` file in base64, with its `identifier`, `notes` and `warnings`."


class MeasureParams(ChangeParams):
    plan: PlanKind = Field(
        "random", description="Random patterns, all elements together, or one at a time."
    )
    readings_per_element: WholeNumber = Field(
        8, ge=2, le=10_000, description="For `random`; checks and references are included."
    )
    levels: WholeNumber | None = Field(
        None, ge=2, le=2**20, description="States to visit. Default: 32 `together`, 8 `single`."
    )
    seed: WholeNumber = Field(0, ge=0, lt=2**63, description="Seeds the random patterns.")
    probe_position_m: ProbePosition | None = Field(
        None, description="Default: the analyser's first probe, or `[0, 0, 1]` in the simulator."
    )
    resume: ReadingsName | None = Field(None, description="Finish these readings instead.")
    estimate_only: Flag = Field(False, description="Estimate the duration, and start nothing.")

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        if self.resume is not None and (given := sorted(_PLAN_KEYS & self.model_fields_set)):
            raise ValueError(f"{given[0]} cannot go with resume, which keeps its plan")
        unused = "levels" if self.plan == "random" else "readings_per_element"
        if unused in self.model_fields_set:
            raise ValueError(f"{unused} does not apply to the plan {self.plan}")
        return self


class ContinueParams(ControlParams):
    job: Name = Field(description="The measurement's job.")
    strip: WholeNumber = Field(description="The feed that now has the cable.")


class ReadingsParams(Schema):
    readings: ReadingsName | None = Field(None, description="Their name. Default: the latest.")


class FitParams(ReadingsParams, ControlParams):
    probe_position_m: ProbePosition | None = Field(
        None, description="Corrects the position recorded with the readings."
    )


class LoadParams(ChangeParams):
    table: str = Field(strict=True, description="The table's `.npz` file, in base64.")


@command(
    "calibration.measure",
    MeasureParams,
    Access.OWNER,
    returns="`job`, `readings` (their name), `planned`, `taken` and `estimated_s`. The job's "
    "result is an entry of `calibration.list`.",
)
async def measure(
    call: Call,
    params: MeasureParams,
    controller: Controller,
    turns: Turns,
    jobs: Jobs,
    measuring: Measuring,
    store: ReadingsStore,
) -> dict[str, Any]:
    """Start a job that measures the antenna. Nothing is transmitted meanwhile, and it ends safe.

    Readings are stored as they come. When a cable must be moved, the job's `detail` begins with
    `waiting for strip N`, where N counts feeds.
    """
    if running := [job for job in jobs.running() if job.call.command == call.command]:
        raise BusyError(f"job {running[0].identifier} is measuring; wait for it, or cancel it")
    file = await asyncio.to_thread(store.reopen, params.resume) if params.resume else None
    position_m = file.readings.probes_m[0] if file else params.probe_position_m
    if file:
        await _check_resumable(controller, file.readings)
    async with measuring.sounding([position_m] if position_m else None) as sounder:
        readings = (
            file.readings
            if file
            else await asyncio.to_thread(
                _plan, controller, params, list(sounder.probe_positions_m[0]), sounder.description
            )
        )
        estimated_s = await calibration_job.estimate_duration_s(controller, sounder, readings)
    if params.estimate_only:
        return summarise(params.resume, readings) | {"job": None, "estimated_s": estimated_s}
    controller.check_guards(call)
    file = file or await asyncio.to_thread(store.create, readings)
    job = jobs.start(call, partial(calibration_job.measure, controller, turns, measuring, file))
    job.remaining_s = estimated_s
    return summarise(file.path.stem, readings) | job.describe() | {"estimated_s": estimated_s}


def _plan(
    controller: Controller, params: MeasureParams, position_m: list[float], instrument: str
) -> Readings:
    aperture, table = controller.config.aperture, controller.table
    strips, elements = aperture.shape
    size = params.readings_per_element, params.levels
    patterns = pattern_count(params.plan, table.state_count, aperture.shape, *size, aperture.feeds)
    if patterns * strips * elements > _MOST_PLANNED_STATES:
        raise LimitError(
            f"the plan has {patterns} patterns, and at most "
            f"{_MOST_PLANNED_STATES // (strips * elements)} can be kept for this antenna",
            limit="patterns",
        )
    plan = make_plan(
        params.plan,
        table,
        aperture.shape,
        feeds=aperture.feeds,
        readings_per_element=params.readings_per_element,
        levels=params.levels,
        seed=params.seed,
    )
    created = datetime.now(UTC).isoformat(timespec="seconds")
    return Readings(plan, table, aperture.model_dump(), [position_m], instrument, created)


async def _check_resumable(controller: Controller, readings: Readings) -> None:
    """The boards and their limits may have changed since the readings were begun."""
    if readings.taken.all():
        raise InvalidError("resume: those readings are complete; fit them", field="resume")
    try:
        table = replace(readings.table, aperture=readings.aperture)
        await controller.on_antenna_thread(
            check_table, controller.config, controller.backend, table
        )
    except InvalidError as error:
        raise InvalidError(f"resume: those readings are of another set-up: {error}") from None


@command("calibration.continue", ContinueParams, Access.OWNER, returns="The job's state.")
async def continue_measuring(params: ContinueParams, jobs: Jobs) -> Any:
    """Tell a waiting measurement that the cable has been moved."""
    job = jobs.get(params.job)
    calibration_job.confirm_cable(job, params.strip)
    return job.describe()


@command(
    "calibration.list",
    NoParams,
    Access.READ,
    returns="`readings`, oldest first: each with its name in `readings`, `plan`, `created`, "
    "`instrument`, `probe_position_m`, `taken`, `planned` and `drift_db`, or with an `error`.",
)
async def list_readings(store: ReadingsStore) -> dict[str, Any]:
    """List the raw readings that the daemon keeps."""
    return {"readings": await asyncio.to_thread(store.summaries)}


@command(
    "calibration.readings",
    ReadingsParams,
    Access.READ,
    returns="`readings`, their name, and `content`, the text of their file.",
)
async def fetch_readings(params: ReadingsParams, store: ReadingsStore) -> dict[str, Any]:
    """Fetch raw readings, complete or not."""
    name = params.readings or await asyncio.to_thread(store.latest)
    content = await asyncio.to_thread(store.content, name)
    return {"readings": name, "content": content.decode(errors="replace")}


@command("calibration.fit", FitParams, Access.CONTROL, returns=f"`job`, whose result is {_TABLE}")
async def fit(call: Call, params: FitParams, jobs: Jobs, store: ReadingsStore) -> dict[str, Any]:
    """Start a job that fits a table to readings. The table in force does not change."""
    name = params.readings or await asyncio.to_thread(store.latest)
    readings = await asyncio.to_thread(store.read, name)

    def work(job: Job) -> dict[str, Any]:
        def progress(fraction: float) -> None:
            if job.call.cancellation is not None:
                raise job.call.cancellation
            job.progress = fraction

        return _encoded(fit_readings(readings, params.probe_position_m, progress))

    started = jobs.start(call, lambda job: asyncio.to_thread(work, job))
    return started.describe() | {"readings": name}


@command("calibration.table", NoParams, Access.READ, returns=_TABLE)
async def fetch_table(controller: Controller) -> dict[str, Any]:
    """Fetch the table in force."""
    return await asyncio.to_thread(_encoded, controller.table)


@command(
    "calibration.load",
    LoadParams,
    Access.CHANGE,
    returns="The safe pattern under the new table: `generation`, `table` and `warnings`.",
)
async def load(call: Call, params: LoadParams, controller: Controller) -> Solution:
    """Put a table in force and go safe. A table that does not fit leaves everything as it was.

    The table stays in force across restarts, until the configuration's antenna or table changes.
    """
    table = await asyncio.to_thread(_decoded, params.table)
    call.request["table"] = table.identifier  # The history keeps each table once, elsewhere.
    solution = await controller.replace_table(call, table)
    warnings = [*solution.warnings, *controller.warnings, *fit_warnings(table)]
    return replace(solution, warnings=warnings)


def _encoded(table: CalibrationTable) -> dict[str, Any]:
    return {
        "table": base64.b64encode(table.to_bytes()).decode(),
        "identifier": table.identifier,
        "notes": table.notes,
        "warnings": fit_warnings(table),
    }


def _decoded(text: str) -> CalibrationTable:
    try:
        return CalibrationTable.from_bytes(base64.b64decode("".join(text.split()), validate=True))
    except TableError as error:
        raise InvalidError(f"table: {error}", field="table") from None
    except ValueError:
        raise InvalidError("table: must be the file's content in base64", field="table") from None
