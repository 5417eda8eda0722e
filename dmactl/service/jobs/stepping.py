"""Stepping the antenna through patterns for a job, with a reading under each."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Annotated, TypeVar

import numpy as np
from pydantic import Field

from dmactl.config import Config
from dmactl.errors import LimitError
from dmactl.model.schema import Complexes, Integers, Number
from dmactl.service.control.controller import Controller, RawWriter
from dmactl.service.control.measuring import Measuring
from dmactl.service.control.turns import Turns
from dmactl.service.jobs.registry import Job
from dmactl.solution import Solution
from dmactl.testbed.receivers import PowerReceiver
from dmactl_calibration import CalibrationTable

Reading = TypeVar("Reading")
Drive = Annotated[
    Annotated[Number, Field(ge=1e-15, le=1e12)] | None,
    Field(description="On each feed. Default: 1, or what the amplifiers allow if that is less."),
]
_DEFAULT_DRIVE_MW = 1.0
_ROUNDING = 1 - 1e-12  # so that a drive at the limit is not over it


def checked_drive_mw(config: Config, asked_mw: float | None) -> float:
    """The drive of each feed while all of them are driven."""
    amplifiers, feeds = config.amplifiers, config.aperture.feeds
    most_mw, limit = min(
        (float(amplifiers.chain_limits_mw(feeds).min()), "max_chain_drive_mw"),
        ((amplifiers.max_total_drive_mw or np.inf) / feeds, "max_total_drive_mw"),
    )
    if asked_mw is not None and asked_mw > most_mw:
        raise LimitError(
            f"drive_mw: amplifiers.{limit} allows {most_mw:.4g} mW on each feed, not {asked_mw:g}",
            limit=limit,
        )
    return asked_mw or min(_DEFAULT_DRIVE_MW, most_mw)


def precoder_level(config: Config, drive_mw: float) -> float:
    """The size of a precoder that takes this drive, in √mW."""
    return float(np.sqrt(drive_mw * config.aperture.element_coupling) * _ROUNDING)


class Steps:
    """What a job uses while it has the antenna. None of its patterns is stored or `applied`."""

    def __init__(
        self, job: Job, controller: Controller, measuring: Measuring, write: RawWriter, count: int
    ) -> None:
        self._job, self._controller, self._measuring = job, controller, measuring
        self._write, self._count = write, count
        self._done, self._spent_s = 0, 0.0

    async def read(
        self,
        listen: Callable[[Solution], Awaitable[Reading]],
        states: Integers,
        precoders: Complexes,
        *,
        offsets_hz: Sequence[float] | None = None,
        table: CalibrationTable | None = None,
    ) -> Reading:
        """Set a pattern, and `listen` under these precoders, which are the same on each tone."""
        controller, job = self._controller, self._job
        # A cancellation on its way must land here, not on the pattern that follows an error.
        await asyncio.sleep(0)
        started_s, table = time.perf_counter(), table or controller.table
        controller.check_guards(job.call)
        controller.config.amplifiers.check(controller.config.aperture, precoders)
        outputs = table.codes_for(states), table.bias_for(states)
        await controller.on_antenna_thread(self._write, *outputs)
        band = None if offsets_hz is None else np.array(offsets_hz)
        reading = await listen(
            Solution(
                aperture=controller.config.aperture,
                table=table.identifier,
                states=states,
                precoders=precoders,
                offsets_hz=band,
                tone_precoders=None if band is None else np.tile(precoders, (len(band), 1, 1)),
            )
        )
        self._measuring.check_delivery()
        self._done, self._spent_s = self._done + 1, self._spent_s + time.perf_counter() - started_s
        job.progress, job.detail = (
            self._done / self._count,
            f"{self._done} of {self._count} readings",
        )
        job.remaining_s = self._spent_s / self._done * (self._count - self._done)
        return reading


class Stepping:
    """Lends the antenna and a receiver to a job."""

    def __init__(self, controller: Controller, turns: Turns, measuring: Measuring) -> None:
        self._controller, self._turns, self._measuring = controller, turns, measuring

    @asynccontextmanager
    async def steps(
        self, job: Job, receiver: PowerReceiver, count: int, *, restore: bool
    ) -> AsyncIterator[Steps]:
        """Afterwards the antenna has what the job committed, if anything.

        Otherwise it is safe or, with `restore` and if nobody has sent `safe`, as it was.
        """
        controller, turns = self._controller, self._turns
        clearings = turns.times_cleared

        def may_restore() -> bool:
            return restore and turns.times_cleared == clearings

        # The instruments are outermost: the antenna is given back first, whatever a sweep is doing.
        async with (
            self._measuring.using(receiver),
            turns.take(job.call),
            controller.take_over(job.call, may_restore) as write,
        ):
            yield Steps(job, controller, self._measuring, write, count)
