"""A lab's own receiver: a job asks for each reading, and a client answers over the socket.

Readings are numbered within their job, and only the one that is wanted now can be answered. A late
answer can therefore never be taken for that of a later pattern.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from dmactl.errors import CancelledError, HardwareError, InvalidError, StaleError
from dmactl.model.schema import Complexes, Number, with_shape
from dmactl.model.solution import SolutionData, sent_precoders
from dmactl.service.jobs.registry import Job
from dmactl.service.transport.events import Events
from dmactl.testbed.receivers import Receiver

Patience = Annotated[
    Number,
    Field(gt=0, le=86400, description="With `receiver`, give up after this long with no answer."),
]
PATIENCE_S = 60.0
Quantity = Literal["received", "power_dbm"]
_LARGEST = {"received": 1e15, "power_dbm": 300.0}
# An element that is stepped alone may be dead, but every ninth pattern or so is a random check.
_MOST_REPEATS = 11


@dataclass(frozen=True)
class _Question:
    wanted: dict[str, Any]
    answer: asyncio.Future[NDArray[Any]] = field(default_factory=asyncio.Future)


class Questions:
    """The reading that each job waits for."""

    def __init__(self, events: Events) -> None:
        self._events = events
        self._open: dict[Job, _Question] = {}
        self._next_asked: asyncio.Future[None] = asyncio.Future()

    async def ask(self, job: Job, wanted: dict[str, Any]) -> NDArray[Any]:
        question = self._open[job] = _Question(wanted)
        self._events.publish("reading", job=job.identifier, command=job.call.command, **wanted)
        self._next_asked.set_result(None)
        self._next_asked = asyncio.Future()
        try:
            return await question.answer
        finally:
            if self._open.get(job) is question:
                del self._open[job]

    async def wanted(self, job: Job, wait_s: float) -> dict[str, Any] | None:
        """Wait until the job wants a reading or has ended, but no longer than this."""
        assert job.call.task is not None
        until_s = (loop := asyncio.get_running_loop()).time() + wait_s
        while (question := self._of(job)) is None and job.state == "running":
            if (left_s := until_s - loop.time()) <= 0:
                break
            either = self._next_asked, job.call.task
            await asyncio.wait(either, timeout=left_s, return_when=asyncio.FIRST_COMPLETED)
        return question.wanted if question else None

    def answer(self, job: Job, reading: int, quantity: Quantity, values: NDArray[Any]) -> None:
        question = self._numbered(job, reading)
        if quantity == (wants := question.wanted["wants"]):
            question.answer.set_result(values)
        else:
            fault = f"the receiver sent {quantity} for reading {reading}, but {wants} is wanted"
            question.answer.set_exception(InvalidError(fault))

    def give_up(self, job: Job, reading: int, cause: str) -> None:
        fault = CancelledError(f"the receiver failed at reading {reading}: {cause}")
        self._numbered(job, reading).answer.set_exception(fault)

    def _of(self, job: Job) -> _Question | None:
        question = self._open.get(job)
        return None if question is None or question.answer.done() else question

    def _numbered(self, job: Job, reading: int) -> _Question:
        question = self._of(job)
        wanted = question.wanted["reading"] if question else None
        if question is None or wanted != reading:
            raise StaleError(
                f"reading: the job wants {'none now' if wanted is None else wanted}, not "
                f"{reading}, so this answer is ignored; ask receiver.next",
                reading=wanted,
            )
        return question


class OwnReceiver(Receiver):
    """`count` receivers, read by whoever answers the job's questions.

    With `must_vary`, the patterns keep changing, so a long run of equal readings is a fault.
    `names` and `shared_clock` only tell the client who is meant, and whether phase must be kept.
    """

    description = "receiver"

    def __init__(
        self,
        questions: Questions,
        job: Job,
        count: int,
        wait_s: float | None,
        *,
        must_vary: bool = False,
        names: Sequence[str | None] | None = None,
        shared_clock: bool = False,
    ) -> None:
        self._questions, self._job, self._count, self._wait_s = questions, job, count, wait_s
        self._must_vary = must_vary
        self._about = {"names": names or [None] * count, "shared_clock": shared_clock}
        self._reading = 0
        self._last: Complexes | None = None
        self._repeats = np.zeros(count, dtype=np.int64)

    @property
    def may_be_stuck(self) -> bool:
        """Whether the last reading repeated the one before, and so may yet prove to be a fault."""
        return bool(self._repeats.any())

    async def hear(self, solution: SolutionData) -> Complexes:
        precoders = sent_precoders(solution)
        assert precoders is not None
        *tones, _, streams = precoders.shape
        axes = "[tone]" * len(tones) + "[receiver][stream]"
        received = await self._ask(solution, "received", (*tones, self._count, streams), axes)
        if self._must_vary:
            self._check_varies(np.moveaxis(received, -2, 0).reshape(self._count, -1))
        return received

    async def power_dbm(self, solution: SolutionData) -> float:
        return float((await self._ask(solution, "power_dbm", (1,), "one number"))[0])

    async def _ask(
        self, solution: SolutionData, wants: Quantity, shape: tuple[int, ...], axes: str
    ) -> NDArray[Any]:
        self._reading += 1
        wanted = {"reading": self._reading, "wants": wants, "shape": shape, "solution": solution}
        origin = f"the receiver's reading {self._reading}"
        try:
            async with asyncio.timeout(self._wait_s):
                values = await self._questions.ask(self._job, wanted | self._about)
        except TimeoutError:
            raise HardwareError(
                f"the receiver fell silent: reading {self._reading} got no answer within wait_s = "
                f"{self._wait_s:g} s"
            ) from None
        values = with_shape(values, shape, origin, axes)
        if not np.isfinite(values).all():
            place = np.argwhere(~np.isfinite(values))[0].tolist()
            where = f" at {axes} = {place}" * (values.size > 1)
            raise InvalidError(f"{origin} is NaN or infinite{where}")
        if (largest := np.abs(values).max()) > _LARGEST[wants]:
            raise InvalidError(f"{origin} is absurd, at {largest:.3g}; check the units of {wants}")
        return values

    def _check_varies(self, by_receiver: Complexes) -> None:
        if self._last is not None:
            self._repeats = (self._repeats + 1) * (by_receiver == self._last).all(axis=1)
        self._last = by_receiver
        if self._repeats.max() >= _MOST_REPEATS:
            which = f"receiver {self._repeats.argmax()}" if self._count > 1 else "the receiver"
            raise InvalidError(
                f"{which} returned a constant for readings {self._reading - _MOST_REPEATS} to "
                f"{self._reading}, whatever the pattern; is it on, in front of the antenna, and "
                "reporting fresh values?"
            )
