"""Results kept by `request_key`, so that a command sent twice is carried out once."""

import asyncio
import hashlib
from collections.abc import Awaitable, Callable
from typing import Any

import orjson

from dmactl.errors import InvalidError, StorageError
from dmactl.service.calls import Call
from dmactl.service.packing import pack
from dmactl.service.store import Store
from dmactl.wire import to_json

REMEMBERED_KEYS = 10_000
# A retry may come under a new lease or with a new deadline, and is still the same command.
_NOT_PART_OF_COMMAND = ("deadline_unix_s", "client")


class Replies:
    """Only success is remembered: a refused command changed nothing, and may be tried again."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._digests: dict[str, str] = dict(
            store.query("SELECT request_key, digest FROM replies ORDER BY position")
        )
        self._running: dict[str, asyncio.Event] = {}

    async def once(self, call: Call, run: Callable[[], Awaitable[Any]]) -> Any:
        key = call.guards.request_key
        if key is None:
            return await run()
        while key in self._running:
            await self._running[key].wait()
        if key in self._digests:
            return await self._replay(key, call)
        self._running[key] = asyncio.Event()
        try:
            result = await run()
            with call.shield():
                await asyncio.to_thread(self._remember_if_possible, call, result)
            return result
        finally:
            self._running.pop(key).set()

    async def _replay(self, key: str, call: Call) -> Any:
        if self._digests[key] != _digest(call):
            raise InvalidError(
                "request_key: was already used for a different command; give each command its own",
                field="request_key",
            )
        sql = "SELECT result FROM replies WHERE request_key = ?"
        rows = await asyncio.to_thread(self._store.query, sql, key)
        if not rows:
            raise StorageError("this command was carried out, but its reply could not be stored")
        return self._store.unpacked(rows[0][0])

    def write(self, call: Call, result: Any) -> None:
        """Call inside the transaction that records the change, so no crash can part the two."""
        if call.guards.request_key is None:
            return
        with self._store.transaction() as database:
            position = database.execute(
                "INSERT OR REPLACE INTO replies VALUES (NULL, ?, ?, ?)",
                (call.guards.request_key, _digest(call), pack(result)),
            ).lastrowid
            database.execute(
                "DELETE FROM replies WHERE position <= ?", ((position or 0) - REMEMBERED_KEYS,)
            )

    def _remember_if_possible(self, call: Call, result: Any) -> None:
        self._digests[str(call.guards.request_key)] = _digest(call)
        try:
            self.write(call, result)
        except StorageError:
            return  # the command succeeded, and the digest alone keeps it from running again
        with self._store.transaction():
            while len(self._digests) > REMEMBERED_KEYS:
                del self._digests[next(iter(self._digests))]


def _digest(call: Call) -> str:
    request = {key: value for key, value in call.request.items() if key not in _NOT_PART_OF_COMMAND}
    canonical = orjson.dumps(orjson.loads(to_json(request)), option=orjson.OPT_SORT_KEYS)
    return hashlib.sha256(call.command.encode() + canonical).hexdigest()
