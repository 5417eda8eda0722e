"""Recording what has already happened, without making anyone wait long for the store."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from dmactl.errors import StorageError
from dmactl.service.storage.store import Store

_PATIENCE_S = 0.05  # for another writer
_SLOWEST_DISK_S = 2.0
_RETRY_S = 0.5


class Recorder:
    """What cannot be written now is written when it can be, ahead of any later change."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="recorder")

    async def record(self, write: Callable[[], object]) -> str | None:
        """Return a warning if it has to wait."""
        self._store.defer(write)
        cause = await self._catch_up(_PATIENCE_S)
        return cause and f"not saved in the history yet: {cause}"

    async def keep_trying(self) -> None:
        while True:
            await asyncio.sleep(_RETRY_S)
            if self._store.is_behind:
                await self._catch_up(0)

    async def close(self) -> None:
        await self._catch_up(_SLOWEST_DISK_S)
        self._thread.shutdown()

    async def _catch_up(self, patience_s: float) -> str | None:
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(_SLOWEST_DISK_S):
                await loop.run_in_executor(self._thread, self._store.catch_up, patience_s)
        except StorageError as error:
            return str(error)
        except TimeoutError:
            return "the disk is slow"
        return None
