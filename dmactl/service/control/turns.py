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
        self._preparing: set[Call] = set()
        self.times_cleared = 0

    def __len__(self) -> int:
        return len(self._calls)

    @asynccontextmanager
    async def take(self, call: Call) -> AsyncIterator[None]:
        """Wait for the antenna. A job may keep it for hours, so nothing waits behind one."""
        for other in self._calls:
            if other.is_job and other.cancellation is None:
                raise BusyError(
                    f"the job '{other.command}' has the antenna; wait for it, cancel it with "
                    "job.cancel, or send safe",
                    running=other.command,
                )
        if call.request.get("newest_only"):
            self._supersede(call)
        self._calls.append(call)
        try:
            async with self._lock:
                self._holder = call
                yield
        finally:
            self._calls.remove(call)

    @contextmanager
    def preparing(self, call: Call) -> Iterator[None]:
        """For a call that may yet start a job, and so must not outlast a `safe`."""
        self._preparing.add(call)
        try:
            yield
        finally:
            self._preparing.remove(call)

    def clear(self, reason: DmactlError) -> None:
        """Cancel all but `safe` itself. A write that has begun is finished first."""
        self.times_cleared += 1
        for call in (*self._calls, *self._preparing):
            if call.command != "safe":
                call.cancel(reason)

    def _supersede(self, newest: Call) -> None:
        for call in self._calls:
            waiting = call is not self._holder
            if waiting and call.request.get("newest_only") and call.client == newest.client:
                call.cancel(CancelledError("superseded by a newer request", superseded=True))
