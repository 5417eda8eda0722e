"""From a message's bytes to validated requests.

Decoding JSON keeps every thread of a process waiting, for seconds at the limits. So a heavy message
is decoded and validated in a worker, and comes back as arrays, or as its refusal. Light ones are
decoded on the loop, but get only a share of its time. Readers have all of this apart from changes.
"""

import asyncio
import difflib
import logging
import re
import sys
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from dmactl.config.service import Limits
from dmactl.errors import BusyError, CancelledError, DmactlError, LimitError, error_of_kind
from dmactl.model.schema import parse
from dmactl.service.commands import Access, all_commands
from dmactl.service.control.replies import digest_of
from dmactl.service.transport import jsonrpc
from dmactl.service.transport.encoding import count_values
from dmactl.service.transport.sockets import Message
from dmactl.service.worker.handle import Worker

_log = logging.getLogger(__name__)
# Within these, decoding and validating take some tens of milliseconds at worst.
_LIGHT_BYTES = 1_500_000
_LIGHT_COUNTS = {"values": 50_000, "structures": 6_000}
_WAITING_BYTES = 4096  # what a message costs while it waits, beside its text
_LONGEST_DECODING_S = 120  # then its worker is replaced; the worst takes a few seconds
_BURST_S = 0.004
_URGENT_BYTES = 4096
_URGENT = re.compile(rb'"method"\s*:\s*"(?:safe|lease\.renew)"')
_METHOD = re.compile(rb'"method"\s*:\s*"([a-z_.]+)"')
_GLANCE_BYTES = 200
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


class _Entrance:
    """Room for messages that wait or are heavy, a worker, and a share of the loop's time."""

    def __init__(self, largest_at_once: int) -> None:
        self.worker, self.held_bytes = Worker("decoder"), 0
        self._largest_at_once = largest_at_once
        self._turn, self._rested_s = asyncio.Lock(), 0.0

    def reserve(self, more: int, own: int, limits: Limits) -> int:
        room_mb = limits.message_mb * self._largest_at_once
        if self.held_bytes > own and self.held_bytes + more > max(room_mb * 1e6, _LIGHT_BYTES):
            raise LimitError(
                f"limits.message_mb leaves room for {room_mb:g} MB of requests at once; wait for "
                "the replies to those in progress",
                limit="message_mb",
            )
        self.held_bytes += more
        return more

    async def if_light(self, body: bytes | memoryview, limits: Limits) -> Requests | None:
        """After a burst, the loop is left alone for as long as the decoding took."""
        async with self._turn:
            if (ahead_s := self._rested_s - time.monotonic()) > _BURST_S:
                await asyncio.sleep(ahead_s)
            began_s, used_s = time.monotonic(), time.thread_time()
            requests = _requests_in(bytes(body), limits) if _is_light(body) else None
            self._rested_s = max(self._rested_s, began_s) + 2 * (time.thread_time() - used_s)
            return requests

    async def in_worker(self, body: bytes | memoryview, limits: Limits) -> Requests:
        try:
            async with asyncio.timeout(_LONGEST_DECODING_S):
                is_batch, records = await self.worker.run(_in_worker, body=body, limits=limits)
        except TimeoutError:
            raise BusyError(f"the request was not decoded in {_LONGEST_DECODING_S} s") from None
        return is_batch, await asyncio.to_thread(lambda: [*map(_from_record, records)])


class Intake:
    def __init__(self) -> None:
        self._for_changes, self._for_readers = _Entrance(2), _Entrance(1)
        self._reads = {n.encode() for n, each in _commands().items() if each.access is Access.READ}

    def close(self) -> None:
        self._for_changes.worker.close()
        self._for_readers.worker.close()

    async def get_ready(self) -> None:
        """Start the worker for changes, so that the first heavy one need not wait for that."""
        body = b'{"jsonrpc":"2.0","method":"reconfigure"}'
        with suppress(DmactlError):  # it is tried again when it is needed
            await self._for_changes.in_worker(body, Limits())

    @asynccontextmanager
    async def opened(self, message: Message, limits: Limits) -> AsyncIterator[Requests]:
        """A connection's messages get under way in order, but `safe` and renewals wait for none.

        Each has only its oldest in line, so connections take turns.
        """
        peer, earlier = message.peer, message.peer.decoding
        under_way: asyncio.Future[None] = asyncio.Future()
        entrance, size = self._for_changes, 0
        try:
            body = message.take_body(limits)
            if not message.is_read_only and len(body) <= _URGENT_BYTES and _URGENT.search(body):
                requests = _requests_in(bytes(body), limits)
            else:
                if is_read := message.is_read_only or self._seems_a_read(body):
                    entrance = self._for_readers
                if (earlier and not earlier.done()) or len(body) > _URGENT_BYTES:
                    size = entrance.reserve(len(body) + _WAITING_BYTES, 0, limits)
                peer.decoding = under_way
                if earlier:
                    await earlier
                if is_read and peer.is_gone:
                    raise CancelledError("the client has gone")
                if light := await entrance.if_light(body, limits):
                    entrance.held_bytes -= size
                    requests, size = light, 0
                else:
                    requests = await entrance.in_worker(body, limits)
                    # As arrays, numbers of one digit take four times the room.
                    arrays = 8 * await asyncio.to_thread(count_values, requests, sys.maxsize)
                    size += entrance.reserve(max(arrays - size, 0), size, limits)
            del body
        except DmactlError as error:
            requests = False, [Request(fault=error)]
        finally:
            under_way.set_result(None)
        try:
            yield requests
        finally:
            entrance.held_bytes -= size

    def _seems_a_read(self, body: bytes | memoryview) -> bool:
        """From a glance at both ends of a single request."""
        ends = bytes(body[:_GLANCE_BYTES]) + bytes(body[-_GLANCE_BYTES:])
        return ends.startswith(b"{") and not self._reads.isdisjoint(_METHOD.findall(ends))


def _is_light(body: bytes | memoryview) -> bool:
    if len(body) <= min(_LIGHT_COUNTS.values()):
        return True
    if len(body) > _LIGHT_BYTES:
        return False
    return all(count <= _LIGHT_COUNTS[name] for name, count in jsonrpc.counts(bytes(body)).items())


def _requests_in(body: bytes, limits: Limits) -> Requests:
    """Those of a batch are validated as they are taken."""
    try:
        decoded = jsonrpc.decode(body, limits)
    except DmactlError as error:
        return False, [Request(fault=error)]
    if isinstance(decoded, list) and decoded:
        return True, (_validated(each, limits) for each in decoded)
    return False, [_validated(decoded, limits)]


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
