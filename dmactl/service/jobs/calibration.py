"""The job that steps the antenna through a plan and records what the probe reads."""

import asyncio
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmactl.errors import HardwareError, InvalidError
from dmactl.service.control.controller import Controller, RawWriter
from dmactl.service.control.measuring import Measuring
from dmactl.service.control.turns import Turns
from dmactl.service.jobs.registry import Job
from dmactl.service.storage.readings import storage_errors, summarise
from dmactl.testbed.probes import Sounder
from dmactl_calibration.readings import Readings, ReadingsFile


@dataclass(frozen=True)
class _CableMove:
    feed: int
    done: asyncio.Event = field(default_factory=asyncio.Event)


async def estimate_duration_s(
    controller: Controller, sounder: Sounder, readings: Readings
) -> float:
    """From one timed sounding and the last write, without moving the antenna or a cable."""
    feeds = readings.feeds
    sample = range(1 if sounder.needs_operator else feeds)[:4]
    await sounder.gains(sample[-1:])  # The first also sets up a trace.
    started_s = time.perf_counter()
    await sounder.gains(sample)
    reading_s = (time.perf_counter() - started_s) / len(sample)
    write_s = max(
        controller.solution.timing_ms.get("write", 0) / 1e3,
        getattr(controller.config.backend, "settle_s", 0),
    )
    return len(_steps(readings, sounder)) * write_s + int((~readings.taken).sum()) * reading_s


async def measure(
    controller: Controller, turns: Turns, measuring: Measuring, file: ReadingsFile, job: Job
) -> dict[str, Any]:
    name = file.path.stem
    try:
        # The analyser is outermost: the antenna goes safe first, whatever a sweep is doing.
        async with (
            measuring.sounding(file.readings.probes_m) as sounder,
            turns.take(job.call),
            controller.take_over(job.call) as write,
        ):
            await _take_readings(controller, sounder, write, file, job)
    except HardwareError as error:
        raise HardwareError(f"{error}. The readings so far are kept; resume {name}") from error
    return summarise(name, file.readings)


def confirm_cable(job: Job, feed: int) -> None:
    if not isinstance(move := job.contact, _CableMove):
        raise InvalidError("job: is not waiting for a cable to be moved", field="job")
    if feed != move.feed:
        raise InvalidError(f"strip: the job is waiting for strip {move.feed}", field="strip")
    job.detail = f"measuring strip {feed}"
    move.done.set()


def _steps(readings: Readings, sounder: Sounder) -> list[tuple[int, list[int]]]:
    """Each pattern still to write, and the feeds to read under it. Cables move the least."""
    missing = ~readings.taken
    if sounder.needs_operator:
        return [(pattern, [feed]) for feed, pattern in np.argwhere(missing.T).tolist()]
    return [(index, np.flatnonzero(row).tolist()) for index, row in enumerate(missing) if row.any()]


async def _take_readings(
    controller: Controller, sounder: Sounder, write: RawWriter, file: ReadingsFile, job: Job
) -> None:
    readings, connected, spent_s = file.readings, None, 0.0
    steps = _steps(readings, sounder)
    for done, (pattern, feeds) in enumerate(steps, start=1):
        if sounder.needs_operator and connected != feeds[0]:
            connected = feeds[0]
            await _wait_for_cable(job, connected)
        # A cancellation on its way must land here, not on the safe pattern that follows an error.
        await asyncio.sleep(0)
        controller.check_guards(job.call)
        started_s, states = time.perf_counter(), readings.plan.states[pattern]
        outputs = readings.table.codes_for(states), readings.table.bias_for(states)
        await controller.on_antenna_thread(write, *outputs)
        gains = await sounder.gains(feeds)
        if controller.backend.delivery() == "unknown":
            raise HardwareError("a board was lost during a reading")
        with storage_errors():
            await asyncio.to_thread(file.record, pattern, feeds, gains, time.time())
        spent_s += time.perf_counter() - started_s
        taken = int(readings.taken.sum())
        job.progress = taken / readings.time_s.size
        job.remaining_s = spent_s / done * (len(steps) - done)
        job.detail = f"{taken} of {readings.time_s.size} readings"


async def _wait_for_cable(job: Job, feed: int) -> None:
    job.contact = move = _CableMove(feed)
    # Clients read this text, which calls a feed a strip even where several strips share it.
    job.detail = f"waiting for strip {feed}: connect it, then send calibration.continue"
    try:
        await move.done.wait()
    finally:
        job.contact = None
