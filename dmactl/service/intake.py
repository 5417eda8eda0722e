"""From a message's bytes to validated requests.

Decoding JSON keeps every thread of a process waiting, for seconds at the limits. So a heavy message
is decoded and validated in a worker, and comes back as arrays, or as its refusal.
"""

import asyncio
import difflib
import logging
import re
import sys
from collections import Counter
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from dmactl.config.service import Limits
from dmactl.errors import DmactlError, LimitError, error_of_kind
from dmactl.model.schema import parse
from dmactl.service.commands import all_commands
from dmactl.service.control.replies import digest_of
from dmactl.service.transport import jsonrpc
from dmactl.service.transport.encoding import count_values
from dmactl.service.transport.sockets import Message
from dmactl.service.worker.handle import Worker

_log = logging.getLogger(__name__)
# Within these, decoding and validating take some tens of milliseconds at worst.
_LIGHT_BYTES = 1_500_000
_LIGHT_COUNTS = {"values": 50_000, "structures": 6_000}
_LARGEST_AT_ONCE = 2
_SAFE = re.compile(rb'"method"\s*:\s*"safe"')
_PROTOCOL_ERRORS = (jsonrpc.ParseError, jsonrpc.MalformedRequestError, jsonrpc.UnknownMethodError)
_commands = cache(all_commands)


@dataclass(frozen=True)
class Request:
    """Without a `method`, it has a `fault`. With one, access is checked before that is raised."""

    identifier: str | int | float | None = None
    wants_reply: bool = True
    method: str | None = None
    params: Any = None
    digest: str = ""  # if it has a `request_key`
    fault: DmactlError | None = None


Requests = tuple[bool, Iterable[Request]]  # whether they are a batch


class Intake:
    """Read-only keys have a worker and room of their own."""

    def __init__(self) -> None:
        self._workers = {is_read_only: Worker("decoder") for is_read_only in (False, True)}
        self._heavy_bytes: Counter[bool] = Counter()

    def close(self) -> None:
        for worker in self._workers.values():
            worker.close()

    @asynccontextmanager
    async def opened(self, message: Message, limits: Limits) -> AsyncIterator[Requests]:
        """A connection's messages get under way in order, except that `safe` waits for none."""
        peer, role, earlier = message.peer, message.is_read_only, message.peer.decoding
        under_way: asyncio.Future[None] = asyncio.Future()
        size = 0
        try:
            body = message.take_body(limits)
            if is_light := _is_light(body):
                requests = _requests_in(bytes(body), limits)
            if not is_light or (earlier and not earlier.done() and not _SAFE.search(body)):
                peer.decoding = under_way
                size += self._reserve(role, len(body), size, limits)
                if not is_light:
                    requests = await self._decoded(role, body, limits)
                    # As arrays, numbers of one digit take four times the room.
                    arrays = 8 * await asyncio.to_thread(count_values, requests, sys.maxsize)
                    size += self._reserve(role, max(arrays - size, 0), size, limits)
                if earlier:
                    await earlier
            del body
        except DmactlError as error:
            requests = False, [Request(fault=error)]
        finally:
            under_way.set_result(None)
        try:
            yield requests
        finally:
            self._heavy_bytes[role] -= size

    def _reserve(self, role: bool, more: int, own: int, limits: Limits) -> int:
        room_mb = limits.message_mb * (1 if role else _LARGEST_AT_ONCE)
        if self._heavy_bytes[role] > own and self._heavy_bytes[role] + more > room_mb * 1e6:
            raise LimitError(
                f"limits.message_mb leaves room for {room_mb:g} MB of large requests at once; wait "
                "for the replies to those in progress",
                limit="message_mb",
            )
        self._heavy_bytes[role] += more
        return more

    async def _decoded(self, role: bool, body: bytes | memoryview, limits: Limits) -> Requests:
        is_batch, records = await self._workers[role].run(_in_worker, body=body, limits=limits)
        return is_batch, await asyncio.to_thread(lambda: [*map(_from_record, records)])


def _is_light(body: bytes | memoryview) -> bool:
    if len(body) <= min(_LIGHT_COUNTS.values()):
        return True
    if len(body) > _LIGHT_BYTES:
        return False
    return all(count <= _LIGHT_COUNTS[name] for name, count in jsonrpc.counts(bytes(body)).items())


def _requests_in(body: bytes, limits: Limits) -> Requests:
    """Each is validated as it is taken."""
    try:
        decoded = jsonrpc.decode(body, limits)
    except DmactlError as error:
        return False, [Request(fault=error)]
    is_batch = isinstance(decoded, list) and bool(decoded)
    return is_batch, (_validated(each, limits) for each in (decoded if is_batch else [decoded]))


def _validated(decoded: Any, limits: Limits) -> Request:
    identifier, method = jsonrpc.identifier_of(decoded), None
    try:
        name, given = jsonrpc.request_of(decoded)
        if name not in _commands():
            close = difflib.get_close_matches(name := name[:60], _commands(), n=1)
            hint = f"did you mean {close[0]}?" if close else "rpc.discover lists them"
            raise jsonrpc.UnknownMethodError(f"method: {name!r} is not a command; {hint}")
        method = name
        if isinstance(users := given.get("users"), list) and len(users) > limits.users:
            raise LimitError(
                f"users: {len(users)} is over limits.users = {limits.users}", limit="users"
            )
        params = parse(_commands()[method].params, given)
    except DmactlError as error:
        wants_reply = isinstance(error, jsonrpc.MalformedRequestError) or "id" in decoded
        return Request(identifier, wants_reply, method, fault=error)
    except Exception as error:
        _log.exception("internal error")
        return Request(identifier, fault=DmactlError(f"internal error: {error!r}"))
    digest = ""
    if getattr(params, "request_key", None) is not None:
        digest = digest_of(method, {key: getattr(params, key) for key in params.model_fields_set})
    return Request(identifier, "id" in decoded, method, params, digest)


def _in_worker(body: bytes, limits: dict[str, Any]) -> tuple[bool, list[dict[str, Any]]]:
    is_batch, requests = _requests_in(body, Limits(**limits))
    return is_batch, [
        vars(each) | {"fault": (e := each.fault) and (e.code, e.kind, str(e), e.data)}
        for each in requests
    ]


def _from_record(record: dict[str, Any]) -> Request:
    request = Request(**record)
    if record["fault"]:
        code, kind, message, data = record["fault"]
        error = next((each for each in _PROTOCOL_ERRORS if each.code == code), error_of_kind(kind))
        return replace(request, fault=error(message, **data))
    return replace(request, params=parse(_commands()[record["method"]].params, request.params))
