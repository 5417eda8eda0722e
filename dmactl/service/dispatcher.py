"""From a message to its reply: limits, validation, access, and then the command's handler."""

import asyncio
import difflib
import logging
from typing import Any

from dmactl.errors import (
    BusyError,
    CancelledError,
    DmactlError,
    ForbiddenError,
    HardwareError,
    LimitError,
    StorageError,
)
from dmactl.model.schema import Schema, parse
from dmactl.service.commands import Access, Command, all_commands
from dmactl.service.control.calls import Call, ChangeParams
from dmactl.service.control.controller import Controller
from dmactl.service.control.turns import Turns
from dmactl.service.jobs.registry import Jobs
from dmactl.service.transport import jsonrpc
from dmactl.service.transport.sockets import Message, Sockets

_log = logging.getLogger(__name__)
_LARGEST_MESSAGES_AT_ONCE = 4


class Dispatcher:
    def __init__(self, *parts: Any) -> None:
        """`parts` are what handlers may ask for, one of each type."""
        self._parts: dict[type, Any] = {type(part): part for part in parts}
        self._sockets: Sockets = self._parts[Sockets]
        self._controller: Controller = self._parts[Controller]
        self._turns: Turns = self._parts[Turns]
        self._jobs: Jobs = self._parts[Jobs]
        self._commands = all_commands()
        for entry in self._commands.values():
            entry.params.model_rebuild()  # now, rather than during the first request
            if lacking := set(entry.needs.values()) - {Call, entry.params, *self._parts}:
                raise TypeError(f"{entry.name} asks for {lacking}, which the daemon does not offer")
        self._tasks: set[asyncio.Task[None]] = set()
        self._calls: dict[Call, Command] = {}
        self._bytes_in_progress = 0
        self._refusal: DmactlError | None = None

    def accept(self, message: Message) -> None:
        task = asyncio.ensure_future(self._answer(message))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def stop(self) -> None:
        """Refuse new requests, cancel those that have not reached the hardware, answer them all."""
        self._refusal = BusyError("the daemon is stopping; nothing was changed")
        for call in self._calls:
            if call.command != "safe":
                call.cancel(self._refusal)
        await asyncio.gather(*self._tasks)

    def cancel_revoked(self) -> None:
        """End the calls and jobs that their sender's key no longer allows."""
        jobs = {job.call: self._commands[job.call.command] for job in self._jobs.running()}
        for call, entry in (self._calls | jobs).items():
            refusal = self._forbidden(entry, call.public_key)
            if refusal is not None and call.command != "safe":
                call.cancel(refusal)

    def _forbidden(self, entry: Command, public_key: str | None) -> ForbiddenError | None:
        gate = self._sockets.gate
        if gate is None:
            return None
        client = gate.client(public_key or "")
        if client is None:
            return ForbiddenError("your key has been revoked; ask for a new one")
        if entry.access is not Access.READ and not client[1]:
            return ForbiddenError(f"{entry.name} needs a control key, and yours is read-only")
        return None

    async def _answer(self, message: Message) -> None:
        limits = self._controller.config.limits
        reply: bytes | None
        try:
            if message.frame_count > limits.frames:
                raise LimitError(
                    f"the request has {message.frame_count} frames, over limits.frames = "
                    f"{limits.frames}; send one JSON frame",
                    limit="frames",
                )
            if message.body is None:
                raise jsonrpc.MalformedRequestError("send the request as one JSON frame")
            decoded = jsonrpc.decode(message.body, limits)
        except DmactlError as error:
            reply = jsonrpc.failure(None, error)
        else:
            self._bytes_in_progress += len(message.body)
            try:
                if isinstance(decoded, list) and decoded:
                    reply = await self._reply_to_batch(decoded, message)
                else:
                    reply = await self._reply_to(decoded, message)
            finally:
                self._bytes_in_progress -= len(message.body)
        if reply is not None:
            self._sockets.reply(message, reply)

    async def _reply_to_batch(self, batch: list[Any], message: Message) -> bytes | None:
        turns, replies = self._turns, []
        own_clearings = turns.times_cleared
        for decoded in batch:
            # Another client's `safe` overtakes the rest of a batch too; the batch's own does not.
            overtaken = turns.times_cleared > own_clearings
            if reply := await self._reply_to(decoded, message, overtaken):
                replies.append(reply)
            if not overtaken and isinstance(decoded, dict) and decoded.get("method") == "safe":
                own_clearings = min(own_clearings + 1, turns.times_cleared)
            await asyncio.sleep(0)
        return b"[" + b",".join(replies) + b"]" if replies else None

    async def _reply_to(
        self, decoded: Any, message: Message, overtaken: bool = False
    ) -> bytes | None:
        identifier = jsonrpc.identifier_of(decoded)
        try:
            reply = jsonrpc.success(identifier, await self._run(decoded, message, overtaken))
        except jsonrpc.MalformedRequestError as error:
            return jsonrpc.failure(identifier, error)
        except DmactlError as error:
            if isinstance(error, HardwareError | StorageError):
                _log.warning("%s", error)
            reply = jsonrpc.failure(identifier, error)
        except Exception as error:
            _log.exception("internal error")
            reply = jsonrpc.failure(identifier, DmactlError(f"internal error: {error!r}"))
        # A notification gets no reply, except that a REQ socket would wait for one for ever.
        return reply if "id" in decoded or message.expects_reply else None

    async def _run(self, decoded: Any, message: Message, overtaken: bool) -> Any:
        request = jsonrpc.request_of(decoded)
        entry = self._admit(request, message)
        if overtaken and entry.access in (Access.OWNER, Access.CHANGE):
            raise CancelledError("cancelled by safe")
        params = parse(entry.params, request.params)
        call = _call_for(entry, params, message)
        self._calls[call] = entry
        try:
            return await self._controller.replies.once(
                call, lambda: self._handle(entry, call, params)
            )
        except asyncio.CancelledError:
            if call.cancellation is None or call.task is None:
                raise
            call.task.uncancel()
            raise call.cancellation from None
        finally:
            del self._calls[call]
            call.task = None

    def _admit(self, request: jsonrpc.Request, message: Message) -> Command:
        limits = self._controller.config.limits
        if self._refusal is not None:
            raise self._refusal
        entry = self._commands.get(request.method)
        if entry is None:
            name = request.method[:60]
            close = difflib.get_close_matches(name, self._commands, n=1)
            hint = f"did you mean {close[0]}?" if close else "rpc.discover lists them"
            raise jsonrpc.UnknownMethodError(f"method: {name!r} is not a command; {hint}")
        if refusal := self._forbidden(entry, message.public_key):
            raise refusal
        room_mb = _LARGEST_MESSAGES_AT_ONCE * limits.message_mb
        if not entry.quick and self._bytes_in_progress > room_mb * 1e6:
            raise LimitError(
                f"over {room_mb:g} MB of requests ({_LARGEST_MESSAGES_AT_ONCE} times "
                "limits.message_mb) are already in progress; wait for their replies",
                limit="message_mb",
            )
        if not entry.quick and len(self._calls) >= limits.queue:
            raise LimitError(
                f"limits.queue = {limits.queue} requests are already in progress; wait for their "
                "replies",
                limit="queue",
            )
        users = request.params.get("users")
        if isinstance(users, list) and len(users) > limits.users:
            raise LimitError(
                f"users: {len(users)} is over limits.users = {limits.users}", limit="users"
            )
        return entry

    async def _handle(self, entry: Command, call: Call, params: Schema) -> Any:
        offered = self._parts | {Call: call, entry.params: params}
        arguments = {name: offered[kind] for name, kind in entry.needs.items()}
        if entry.access is Access.OWNER:
            self._controller.check_guards(call)
            with self._turns.preparing(call):
                return await entry.handler(**arguments)
        if entry.access is not Access.CHANGE:
            return await entry.handler(**arguments)
        self._controller.leases.check(call.guards.lease)
        async with self._turns.take(call):
            self._controller.check_guards(call)
            return await entry.handler(**arguments)


def _call_for(entry: Command, params: Schema, message: Message) -> Call:
    given = {name: value for name, value in params if name in params.model_fields_set}
    guards = {name: given[name] for name in given.keys() & ChangeParams.model_fields.keys()}
    given.pop("lease", None)  # a secret, and the request goes into the history
    client = f"{given['client']} ({message.sender})" if given.get("client") else message.sender
    call = Call(entry.name, client, given, ChangeParams.model_construct(**guards))
    call.task, call.public_key = asyncio.current_task(), message.public_key
    return call
