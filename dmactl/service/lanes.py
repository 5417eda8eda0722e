"""Three lanes, each with room and threads of its own, so that none waits for a later one."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from enum import IntEnum
from typing import Any, TypeVar

Result = TypeVar("Result")


class Lane(IntEnum):
    CONTROL = 0  # whatever alters anything, and the jobs that it starts
    READ = 1  # reads, by a client that may also control
    BYSTANDER = 2  # plans, and all that a read-only key sends


LANE = ContextVar("lane", default=Lane.CONTROL)
_CONTROL_THREADS = 16
# Few, as each may hold a large reply, and each busy thread slows the loop.
_READS_AT_ONCE = {Lane.READ: 2, Lane.BYSTANDER: 1}


class Lanes(ThreadPoolExecutor):
    """As the loop's default executor, it gives `asyncio.to_thread` a thread of the task's lane."""

    def __init__(self) -> None:
        super().__init__(_CONTROL_THREADS, thread_name_prefix="control")
        self.gates = {lane: asyncio.Semaphore(count) for lane, count in _READS_AT_ONCE.items()}
        self.pace = asyncio.Lock()  # all batches together take one step in a turn of the loop
        # One more, for the replies of reads that pass the gate, such as `current`.
        self._pools = {
            lane: ThreadPoolExecutor(count + 1, thread_name_prefix=lane.name.lower())
            for lane, count in _READS_AT_ONCE.items()
        }

    def submit(self, work: Callable[..., Result], /, *args: Any, **keys: Any) -> Future[Result]:
        if pool := self._pools.get(LANE.get()):
            return pool.submit(work, *args, **keys)
        return super().submit(work, *args, **keys)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool in self._pools.values():
            pool.shutdown(wait, cancel_futures=True)
        super().shutdown(wait, cancel_futures=cancel_futures)
