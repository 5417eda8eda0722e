"""Jobs: work that takes more than a few seconds, with an id, progress and cancellation."""

import asyncio
import logging
import secrets
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

from dmactl.errors import CancelledError, DmactlError, InvalidError, LimitError
from dmactl.service.control.calls import Call, ChangeParams
from dmactl.service.control.controller import Controller
from dmactl.service.control.leases import Leases
from dmactl.service.control.turns import Turns
from dmactl.service.transport.encoding import count_values
from dmactl.service.transport.events import Events
from dmactl.solution import Solution

_log = logging.getLogger(__name__)
Contact = TypeVar("Contact")
_FINISHED_KEPT = 32
_RESULT_VALUES_KEPT = 6_000_000  # about 100 MB of fitted tables
_RUNNING_LIMIT = 8
_ENDING_S = 0.5
_PROGRESS_INTERVAL_S = 0.25


@dataclass(eq=False)
class Job:
    """The job's work sets `progress`, `detail` and `remaining_s`, from any thread.

    Work that waits for word from a client sets `contact`, through which a command reaches it.
    """

    call: Call
    identifier: str = field(default_factory=lambda: secrets.token_hex(4))
    state: Literal["running", "done", "failed", "cancelled"] = "running"
    progress: float | None = 0.0  # 0 to 1; None for a job without an end
    detail: str = ""
    remaining_s: float | None = None
    result: Any = None
    error: DmactlError | None = None
    started_unix_s: float = field(default_factory=time.time)
    contact: object = None
    result_values: int = 0

    def describe(self) -> dict[str, Any]:
        error = self.error and {"kind": self.error.kind, "message": str(self.error)}
        return {
            "job": self.identifier,
            "command": self.call.command,
            "client": self.call.client,
            "state": self.state,
            "progress": self.progress,
            "detail": self.detail,
            "remaining_s": self.remaining_s,
            "started_unix_s": self.started_unix_s,
            "error": error,
        }


class Jobs:
    def __init__(self, events: Events, turns: Turns) -> None:
        self._events, self._turns = events, turns
        self._jobs: dict[str, Job] = {}

    def check_room(self, parent: Call, *, antenna: bool = False) -> None:
        """Raise if no job could start now. Those open to anyone cannot crowd out the holder's."""
        alike = [job for job in self.running() if job.call.needs_lease == parent.needs_lease]
        if len(alike) >= _RUNNING_LIMIT:
            raise LimitError(f"{_RUNNING_LIMIT} jobs are running; cancel one first", limit="jobs")
        if antenna:
            self._turns.check_free(parent)

    def start(
        self, parent: Call, work: Callable[[Job], Awaitable[Any]], *, antenna: bool = False
    ) -> Job:
        """Run `work(job)`. With `antenna`, that is kept for the turn it takes with `job.call`."""
        parent.check()
        self.check_room(parent, antenna=antenna)
        # The other guards held for the start of the job, not for each of its changes.
        guards = ChangeParams(lease=parent.guards.lease)
        job = Job(Call(parent.command, parent.client, parent.request, guards, is_job=True))
        job.call.public_key, job.call.sender = parent.public_key, parent.sender
        job.call.needs_lease = parent.needs_lease
        if antenna:
            self._turns.claim(job.call)
        self._jobs[job.identifier] = job
        job.call.task = asyncio.ensure_future(work(job))
        job.call.task.add_done_callback(lambda task: self._finish(job, task))
        _log.info("job %s (%s) started by %s", job.identifier, parent.command, parent.client)
        self._report(job, None)
        return job

    def _report(self, job: Job, last: dict[str, Any] | None) -> None:
        if job.state == "running":
            description = job.describe()
            if description != last:
                self._events.publish("job", **description)
            loop = asyncio.get_running_loop()
            loop.call_later(_PROGRESS_INTERVAL_S, self._report, job, description)

    def _finish(self, job: Job, task: asyncio.Task[Any]) -> None:
        cancellation = job.call.cancellation or CancelledError("the job was cancelled")
        error = cancellation if task.cancelled() else task.exception()
        if error is None:
            job.state, job.progress, job.result = "done", 1.0, task.result()
            job.result_values = count_values(job.result, _RESULT_VALUES_KEPT)
        elif isinstance(error, DmactlError):
            job.state = "cancelled" if isinstance(error, CancelledError) else "failed"
            job.error = error
        else:
            _log.error("job %s failed", job.call.command, exc_info=error)
            job.state, job.error = "failed", DmactlError(f"internal error: {error!r}")
        job.remaining_s = job.contact = None
        # A finished job is kept, and must not keep its request, or its data through a traceback.
        job.call.request = {}
        with suppress(Exception, asyncio.CancelledError):
            task.result()  # until asked, a task holds on to its cancellation
        for each in filter(None, (error, cancellation)):
            each.__traceback__ = each.__context__ = each.__cause__ = None
        self._turns.release(job.call)
        _log.info("job %s %s%s", job.identifier, job.state, f": {job.error}" if job.error else "")
        self._events.publish("job", **job.describe())
        self._forget_oldest(job)

    def _forget_oldest(self, ended: Job) -> None:
        older = [job for job in self.kept() if job.state != "running" and job is not ended]
        while (
            len(older) >= _FINISHED_KEPT
            or sum(job.result_values for job in older) > _RESULT_VALUES_KEPT
        ):
            del self._jobs[older.pop(0).identifier]

    def get(self, identifier: str) -> Job:
        if identifier not in self._jobs:
            raise InvalidError(
                f"job: there is no job {identifier!r}; jobs do not outlive the daemon", field="job"
            )
        return self._jobs[identifier]

    def get_own(self, identifier: str, call: Call, leases: Leases) -> Job:
        """For a command that steers a job. A lease taken after its start does not part the two."""
        job = self.get(identifier)
        is_its_client = call.client in (job.call.client, job.call.sender)  # by name, or with none
        if not is_its_client or call.guards.lease != job.call.guards.lease:
            leases.check(call.guards.lease)
        return job

    async def let_cancelled_end(self) -> None:
        """Wait for them, though not for a board that has stalled."""
        ending = [job.call for job in self.running() if job.call.cancellation is not None]
        if tasks := [call.task for call in ending if call.task]:
            await asyncio.wait(tasks, timeout=_ENDING_S)

    def kept(self) -> list[Job]:
        """Running and recently finished jobs, oldest first."""
        return list(self._jobs.values())

    def running(self) -> list[Job]:
        return [job for job in self._jobs.values() if job.state == "running"]

    def contacts(self, kind: type[Contact]) -> list[Contact]:
        """Those of this kind among the running jobs."""
        return [job.contact for job in self.running() if isinstance(job.contact, kind)]

    def cancel_all(self, reason: DmactlError) -> None:
        for job in self.running():
            job.call.cancel(reason)


async def overtake_with_safe(
    call: Call, controller: Controller, turns: Turns, jobs: Jobs
) -> Solution:
    """Cancel every job, plan and waiting change, and set the safe pattern."""
    reason = CancelledError("cancelled by safe")
    jobs.cancel_all(reason)
    turns.clear(reason)
    with controller.withdrawing(call):
        async with turns.take(call):
            return await controller.go_safe(call)
