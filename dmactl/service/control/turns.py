"""The queue for the antenna: changes take turns, in order, and `safe` can clear it."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

from dmactl.errors import BusyError, CancelledError, DmactlError
from dmactl.service.control.calls import Call


class Turns:
    def __init__(self) -> None:
        self._lock = asyncio.Lock()  # first come, first served
        self._calls: list[Call] = []
        self._holder: Call | None = None
        self._preparing: list[Call] = []
        self._claimant: Call | None = None
        self.times_cleared = 0

    def __len__(self) -> int:
        return len(self._calls)

    def check_free(self, call: Call) -> None:
        """A job may keep the antenna for hours, so nothing waits behind one."""
        job = self._claimant
        if job is not None and job is not call and job.cancellation is None:
            raise BusyError(
                f"the job '{job.command}' has the antenna; wait for it, cancel it with "
                "job.cancel, or send safe",
                running=job.command,
            )

    def claim(self, job: Call) -> None:
        """Keep the antenna for a job, from its start until its turn ends or it is `released`."""
        self.check_free(job)
        self._claimant = job

    def release(self, call: Call) -> None:
        if self._claimant is call:
            self._claimant = None

    @asynccontextmanager
    async def take(self, call: Call) -> AsyncIterator[None]:
        """Wait for the antenna."""
        self.check_free(call)
        self._calls.append(call)
        try:
            async with self._lock:
                self._holder = call
                yield
        finally:
            self._calls.remove(call)
            self.release(call)

    @contextmanager
    def preparing(self, call: Call) -> Iterator[None]:
        """For a call that takes no turn, yet must not outlast a `safe`."""
        self._preparing.append(call)
        try:
            yield
        finally:
            self._preparing.remove(call)

    def plans(self) -> list[Call]:
        return [call for call in self._preparing if call.command == "plan"]

    def clear(self, reason: DmactlError) -> None:
        """Cancel all but `safe` itself. A write that has begun is finished first."""
        self.times_cleared += 1
        for call in (*self._calls, *self._preparing):
            if call.command != "safe":
                call.cancel(reason)

    def supersede(self, newest: Call) -> None:
        for call in self._calls:
            waiting = call is not self._holder
            if waiting and call.request.get("newest_only") and call.has_sender_of(newest):
                call.cancel(CancelledError("superseded by a newer request", superseded=True))
