"""Results kept by `request_key`, so that a command sent twice is carried out once."""

import asyncio
import hashlib
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, TypeVar

import orjson

from dmactl.errors import DmactlError, InvalidError, StorageError
from dmactl.service.control.calls import Call
from dmactl.service.control.recording import Recorder
from dmactl.service.storage.packing import pack
from dmactl.service.storage.store import Store
from dmactl.wire import to_json

Result = TypeVar("Result")
REMEMBERED_KEYS = 10_000
_RESULT_BYTES = 200_000_000  # beyond this, older keys are kept without their results
# A retry may come under a new lease or with a new deadline, and is still the same command.
_NOT_PART_OF_COMMAND = ("deadline_unix_s", "client", "lease")


class Replies:
    """Only success is remembered: a refused command changed nothing, and may be tried again."""

    def __init__(self, store: Store, recorder: Recorder) -> None:
        self._store, self._recorder = store, recorder
        rows = store.query("SELECT request_key, digest FROM replies ORDER BY position")
        self._digests: OrderedDict[str, str] = OrderedDict(rows)
        self._running: dict[str, tuple[Call, asyncio.Future[DmactlError | None]]] = {}

    async def once(self, call: Call, run: Callable[[], Awaitable[Any]]) -> Any:
        key = call.guards.request_key
        if key is None:
            return await run()
        digest = call.digest
        while key in self._running:
            first, ended = self._running[key]
            _check_same(first.digest, digest)
            # A copy shares the first one's fate. Run again, it could undo the `safe` that ended it.
            if error := await asyncio.shield(ended):
                raise error
        if key in self._digests:
            _check_same(self._digests[key], digest)
            return await self._replay(key)
        ended = asyncio.get_running_loop().create_future()
        self._running[key] = call, ended
        failure = None
        try:
            result = await run()
            await self._remember(key, call, result)
            return result
        except BaseException as error:
            failure = error if isinstance(error, DmactlError) else call.cancellation
            raise
        finally:
            del self._running[key]
            ended.set_result(failure)

    async def _replay(self, key: str) -> Any:
        sql = "SELECT result FROM replies WHERE request_key = ?"
        rows = await asyncio.to_thread(self._store.query, sql, key)
        if not rows or not rows[0][0]:
            raise StorageError("this command was carried out, but its reply is no longer stored")
        return self._store.unpacked(rows[0][0])

    async def stored_with(self, call: Call, change: Callable[[], Result]) -> Result:
        """Make a change to the store and keep its result, in one transaction."""

        def write() -> Result:
            with self._store.transaction(give_up=call.check):
                self.write(call, result := change())
            return result

        with call.shield():
            call.stored_reply = result = await asyncio.to_thread(write)
        return result

    def write(self, call: Call, result: Any) -> None:
        """Call inside the transaction that records the change, so no crash can part the two."""
        if call.guards.request_key is None:
            return
        content = pack(result)
        with self._store.transaction() as database:
            position = database.execute(
                "INSERT OR REPLACE INTO replies VALUES (NULL, ?, ?, ?)",
                (call.guards.request_key, call.digest, content),
            ).lastrowid
            database.execute(
                "DELETE FROM replies WHERE position <= ? - ?", (position, REMEMBERED_KEYS)
            )
            if (room := _RESULT_BYTES // len(content) + 1) < REMEMBERED_KEYS:
                database.execute(
                    "UPDATE replies SET result = x'' WHERE position <= ? - ? AND length(result)",
                    (position, room),
                )

    async def _remember(self, key: str, call: Call, result: Any) -> None:
        self._digests[key] = call.digest
        if len(self._digests) > REMEMBERED_KEYS:
            self._digests.popitem(last=False)
        if result is not call.stored_reply:
            # The command has succeeded, and the digest alone keeps it from running again.
            with call.shield():
                await self._recorder.record(partial(self.write, call, result))


def _check_same(first_digest: str, digest: str) -> None:
    if first_digest != digest:
        raise InvalidError(
            "request_key: was already used for a different command; give each command its own",
            field="request_key",
        )


def digest_of(command: str, given: dict[str, Any]) -> str:
    request = {key: value for key, value in given.items() if key not in _NOT_PART_OF_COMMAND}
    canonical = orjson.dumps(orjson.loads(to_json(request)), option=orjson.OPT_SORT_KEYS)
    return hashlib.sha256(command.encode() + canonical).hexdigest()
