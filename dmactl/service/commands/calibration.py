"""Commands that measure the antenna for a calibration, and list and fetch its readings."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from datetime import UTC, datetime
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from dmactl.config import Config
from dmactl.config.analyser import ProbePosition
from dmactl.errors import BusyError, DmactlError, InvalidError, LimitError
from dmactl.model.schema import Flag, Name, Schema, WholeNumber
from dmactl.service.commands import Access, NoParams, command
from dmactl.service.control.calls import Call, ChangeParams, ControlParams
from dmactl.service.control.controller import Controller
from dmactl.service.control.leases import Leases
from dmactl.service.control.measuring import Measuring, Source, chosen_source
from dmactl.service.control.sizes import check_plan
from dmactl.service.jobs import calibration as calibration_job
from dmactl.service.jobs.own_receiver import PATIENCE_S, OwnReceiver, Patience, Questions
from dmactl.service.jobs.registry import Job, Jobs
from dmactl.service.jobs.stepping import Drive, Stepping, checked_drive_mw, precoder_level
from dmactl.service.storage.readings import ReadingsName, ReadingsStore, summarise
from dmactl.service.transport.encoding import MOST_REPLY_MB, LongText, sendable
from dmactl.service.worker.fitting import Fitter
from dmactl.testbed.antenna import check_table
from dmactl.testbed.receivers import probe_positions_m
from dmactl_calibration.plans import PlanKind, make_plan, pattern_count
from dmactl_calibration.readings import MOST_PROBES, Readings


def _as_rows(positions: Any) -> Any:
    """MATLAB's encoder sends a matrix of one row flat."""
    is_flat = isinstance(positions, list) and not any(isinstance(row, list) for row in positions)
    return [positions] if is_flat and positions else positions


Result = TypeVar("Result")
_PLANNER = ThreadPoolExecutor(1, thread_name_prefix="plan")  # the largest plan takes 400 MB to make
_PROBE_KEYS = ("probe_position_m", "probes_m", "probes")
_PLAN_KEYS = {"plan", "readings_per_element", "levels", "seed", "shared_clock", *_PROBE_KEYS}
Positions = Annotated[
    list[ProbePosition], Field(min_length=1, max_length=MOST_PROBES), BeforeValidator(_as_rows)
]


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
    probes_m: Positions | None = Field(
        None, description="Or several, in the order of the analyser's probes or of your receivers."
    )
    probes: WholeNumber | None = Field(
        None, ge=1, le=MOST_PROBES, description="Or this many of the analyser's, as configured."
    )
    source: Source | None = Field(
        None,
        description="`receiver` waits for your answers. Default: the simulator, or else the "
        "analyser.",
    )
    shared_clock: Flag = Field(
        True, description="False if each reading of each receiver has a phase of its own."
    )
    drive_mw: Drive = None
    wait_s: Patience = PATIENCE_S
    resume: ReadingsName | None = Field(None, description="Finish these readings instead.")
    estimate_only: Flag = Field(False, description="Estimate the duration, and start nothing.")

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        if self.resume is not None and (given := sorted(_PLAN_KEYS & self.model_fields_set)):
            raise ValueError(f"{given[0]} cannot go with resume, which keeps its plan")
        if len(given := [key for key in _PROBE_KEYS if getattr(self, key) is not None]) > 1:
            raise ValueError(f"give {given[0]} or {given[1]}, not both")
        unused = "levels" if self.plan == "random" else "readings_per_element"
        if unused in self.model_fields_set:
            raise ValueError(f"{unused} does not apply to the plan {self.plan}")
        return self


class ContinueParams(ControlParams):
    job: Name = Field(description="The measurement's job.")
    strip: WholeNumber = Field(description="The feed that now has the cable.")


class ReadingsParams(Schema):
    readings: ReadingsName | None = Field(None, description="Their name. Default: the latest.")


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
    stepping: Stepping,
    questions: Questions,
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
    if not params.estimate_only:
        jobs.check_room(call, antenna=True)
    file = await _one_at_a_time(store.reopen, params.resume) if params.resume else None
    config = controller.config
    was_own = file is not None and file.readings.instrument == OwnReceiver.description
    source = chosen_source(config, params.source or ("receiver" if was_own else None))
    if file:
        await _check_resumable(controller, file.readings, was_own, source)
    positions_m = file.readings.probes_m if file else _positions_m(config, params, source)
    probes = None if source == "receiver" else measuring.probes(positions_m)
    if probes and params.drive_mw is not None:
        raise InvalidError("drive_mw: applies only to your own receiver", field="drive_mw")
    if probes and not params.shared_clock:
        raise InvalidError(f"shared_clock: the {source} always has one", field="shared_clock")
    level = precoder_level(config, checked_drive_mw(config, params.drive_mw))
    async with measuring.using(probes) if probes else nullcontext():
        instrument = (probes or OwnReceiver).description
        if probes and config.is_emulated and "emulated" not in instrument.lower():
            instrument += " (emulated)"  # a NanoVNA V2 has no name in which to say so
        planning = controller, params, positions_m, instrument
        readings = file.readings if file else await _one_at_a_time(_plan, *planning)
        estimated_s = await calibration_job.estimate_duration_s(controller, probes, readings)
    summary = await asyncio.to_thread(summarise, params.resume, readings)
    if params.estimate_only:
        return summary | {"job": None, "estimated_s": estimated_s}
    with call.shield():
        opened = file or await asyncio.to_thread(store.create, readings)

    async def work(job: Job) -> dict[str, Any]:
        count = len(positions_m)
        receiver = probes or OwnReceiver(
            questions, job, count, params.wait_s, must_vary=True, shared_clock=readings.shared_clock
        )
        return await calibration_job.measure(job, stepping, receiver, level, opened)

    try:
        controller.check_guards(call)
        job = jobs.start(call, work, antenna=True)
    except DmactlError:
        if file is None:  # or these empty readings would be the latest
            opened.path.unlink(missing_ok=True)
        raise
    job.remaining_s = estimated_s
    return summary | job.describe() | {"readings": opened.path.stem, "estimated_s": estimated_s}


def _one_at_a_time(work: Callable[..., Result], *arguments: Any) -> asyncio.Future[Result]:
    return asyncio.wrap_future(_PLANNER.submit(work, *arguments))


def _positions_m(config: Config, params: MeasureParams, source: str) -> list[list[float]]:
    given = [params.probe_position_m] if params.probe_position_m else params.probes_m
    if given is None and source == "receiver":
        raise InvalidError("probes_m: say where each of your receivers stands", field="probes_m")
    return [*map(list, given or probe_positions_m(config, params.probes or 1))]


def _plan(
    controller: Controller, params: MeasureParams, positions_m: list[list[float]], instrument: str
) -> Readings:
    aperture, table = controller.config.aperture, controller.table
    size = params.readings_per_element, params.levels
    patterns = pattern_count(params.plan, table.state_count, aperture.shape, *size, aperture.feeds)
    check_plan(controller.config, patterns, len(positions_m))
    plan = make_plan(
        params.plan,
        table,
        aperture.shape,
        feeds=aperture.feeds,
        readings_per_element=params.readings_per_element,
        levels=params.levels,
        seed=params.seed,
    )
    if params.source == "receiver" and params.plan == "random" and len(plan.states) > patterns:
        raise InvalidError(
            f"readings_per_element: {patterns} readings are too few to fit and to check",
            field="readings_per_element",
        )
    # Its file is read back beside it, so it should take little room.
    plan = replace(plan, states=plan.states.astype(np.min_scalar_type(table.state_count)))
    created = datetime.now(UTC).isoformat(timespec="seconds")
    keys = aperture.model_dump()
    return Readings(plan, table, keys, positions_m, instrument, created, params.shared_clock)


async def _check_resumable(
    controller: Controller, readings: Readings, was_own: bool, source: str
) -> None:
    """The boards and their limits may have changed since the readings were begun."""
    if readings.taken.all():
        raise InvalidError("resume: those readings are complete; fit them", field="resume")
    if was_own != (source == "receiver"):
        raise InvalidError(
            f"source: those readings were begun with the {readings.instrument}, so the {source} "
            "cannot finish them",
            field="source",
        )
    try:
        table = replace(readings.table, aperture=readings.aperture)
        await asyncio.to_thread(check_table, controller.config, controller.backend, table)
    except InvalidError as error:
        raise InvalidError(f"resume: those readings are of another set-up: {error}") from None


@command("calibration.continue", ContinueParams, Access.JOB, returns="The job's state.")
async def continue_measuring(call: Call, params: ContinueParams, jobs: Jobs, leases: Leases) -> Any:
    """Tell a waiting measurement that the cable has been moved."""
    job = jobs.get_own(params.job, call, leases)
    calibration_job.confirm_cable(job, params.strip)
    return job.describe()


@command(
    "calibration.list",
    NoParams,
    Access.READ,
    returns="`readings`, oldest first: each with its name in `readings`, `plan`, `created`, "
    "`instrument`, `probes_m`, `probe_position_m` (the first), `shared_clock`, `taken`, `planned` "
    "and `drift_db`, or with an `error`.",
)
async def list_readings(store: ReadingsStore, fitter: Fitter) -> dict[str, Any]:
    """List the raw readings that the daemon keeps."""
    summaries = []
    for name in await asyncio.to_thread(store.names):
        try:
            summary, _ = await fitter.described(await asyncio.to_thread(store.path, name))
        except (InvalidError, LimitError) as error:  # One damaged file must not hide the others.
            summary = sendable({"readings": name, "error": str(error)})
        summaries.append(summary)
    return {"readings": summaries}


@command(
    "calibration.readings",
    ReadingsParams,
    Access.READ,
    returns="`readings`, their name, and `content`, the text of their file.",
)
async def fetch_readings(params: ReadingsParams, store: ReadingsStore) -> dict[str, Any]:
    """Fetch raw readings, complete or not."""
    name = params.readings or await asyncio.to_thread(store.latest)
    return {"readings": name, "content": LongText(store.text(name, MOST_REPLY_MB))}
