"""The job that steps the antenna through a calibration plan and records what the probes read."""

import asyncio
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmactl.errors import DmactlError, InvalidError, StorageError
from dmactl.service.control.controller import Controller
from dmactl.service.jobs.own_receiver import OwnReceiver
from dmactl.service.jobs.registry import Job
from dmactl.service.jobs.stepping import Stepping, Steps
from dmactl.service.storage.readings import storage_errors, summarise
from dmactl.solution import Solution
from dmactl.testbed.receivers import Receiver
from dmactl_calibration.readings import Readings, ReadingsFile

_Step = tuple[int, list[int]]  # a pattern, and the feeds to read under it


@dataclass(frozen=True)
class _CableMove:
    feed: int
    done: asyncio.Event = field(default_factory=asyncio.Event)


async def estimate_duration_s(
    controller: Controller, probes: Receiver | None, readings: Readings
) -> float:
    """From one timed sounding and the last write, without moving the antenna or a cable.

    A lab's own receiver is not called for this, so without `probes` only the writes count.
    """
    by_hand, reading_s = probes is not None and probes.needs_operator, 0.0
    if probes is not None:
        sample = np.eye(readings.feeds, dtype=np.complex128)[:, : 1 if by_hand else 4]
        await probes.hear(Solution(precoders=sample[:, -1:]))  # The first also sets up a trace.
        started_s = time.perf_counter()
        await probes.hear(Solution(precoders=sample))
        reading_s = (time.perf_counter() - started_s) / sample.shape[1]
    write_s = max(
        controller.solution.timing_ms.get("write", 0) / 1e3,
        getattr(controller.config.backend, "settle_s", 0),
    )
    missing = ~readings.taken
    writes = missing if by_hand else missing.any(axis=1)
    return int(writes.sum()) * write_s + int(missing.sum()) * reading_s


async def measure(
    job: Job, stepping: Stepping, receiver: Receiver, level: float, file: ReadingsFile
) -> dict[str, Any]:
    """`level` is the size of each feed's precoder. The readings are for unit precoders."""
    name = file.path.stem
    remaining = await asyncio.to_thread(_remaining, file.readings, receiver.needs_operator)
    try:
        async with stepping.steps(job, receiver, len(remaining), restore=False) as steps:
            await _take_readings(job, steps, receiver, level, file, remaining)
    except DmactlError as error:
        if not file.path.exists():
            raise StorageError(f"{error}. The readings {name} have been deleted") from error
        kept = f"{error}. The readings so far are kept; resume {name}"
        raise type(error)(kept, **error.data) from error
    with job.call.shield():  # they are all taken
        return await asyncio.to_thread(summarise, name, file.readings)


def confirm_cable(job: Job, feed: int) -> None:
    if not isinstance(move := job.contact, _CableMove):
        raise InvalidError("job: is not waiting for a cable to be moved", field="job")
    if feed != move.feed:
        raise InvalidError(f"strip: the job is waiting for strip {move.feed}", field="strip")
    job.detail = f"measuring strip {feed}"
    move.done.set()


def _remaining(readings: Readings, by_hand: bool) -> list[_Step]:
    """A cable that is moved by hand moves the least. Otherwise all feeds are read together."""
    missing = ~readings.taken
    if by_hand:
        return [(pattern, [feed]) for feed, pattern in np.argwhere(missing.T).tolist()]
    return [(index, np.flatnonzero(row).tolist()) for index, row in enumerate(missing) if row.any()]


async def _take_readings(
    job: Job,
    steps: Steps,
    receiver: Receiver,
    level: float,
    file: ReadingsFile,
    remaining: list[_Step],
) -> None:
    readings, connected = file.readings, None
    precoders = level * np.eye(readings.feeds, dtype=np.complex128)
    unsaved: list[Any] = []
    taken, planned = int(readings.taken.sum()), readings.time_s.size
    for step in remaining:
        pattern, feeds = step
        if receiver.needs_operator and connected != feeds[0]:
            connected = feeds[0]
            await _wait_for_cable(job, connected)
        states = readings.plan.states[pattern].astype(np.int64)
        heard = await steps.read(receiver.hear, states, precoders[:, feeds], table=readings.table)
        unsaved.append((pattern, feeds, heard / level, time.time()))
        # What a stuck receiver repeats must not be kept, or it would spoil a resumed measurement.
        is_doubtful = isinstance(receiver, OwnReceiver) and receiver.may_be_stuck
        while unsaved and (step is remaining[-1] or not is_doubtful):
            with storage_errors():
                await asyncio.to_thread(file.record, *unsaved[0])
            taken += len(unsaved.pop(0)[1])
        job.progress, job.detail = taken / planned, f"{taken} of {planned} readings"


async def _wait_for_cable(job: Job, feed: int) -> None:
    job.contact = move = _CableMove(feed)
    # Clients read this text, which calls a feed a strip even where several strips share it.
    job.detail = f"waiting for strip {feed}: connect it, then send calibration.continue"
    try:
        await move.done.wait()
    finally:
        job.contact = None
