"""From a message to its reply: limits, validation, access, and then the command's handler."""

import asyncio
import difflib
import logging
from typing import TYPE_CHECKING, Any

from dmactl.errors import BusyError, DmactlError, ForbiddenError, HardwareError, LimitError
from dmactl.model.schema import Schema, parse
from dmactl.service import jsonrpc
from dmactl.service.calls import Call, ChangeParams
from dmactl.service.commands import Access, Command, all_commands
from dmactl.service.sockets import Message
from dmactl.wire import to_json

if TYPE_CHECKING:
    from dmactl.service.daemon import Daemon

_log = logging.getLogger(__name__)


class Dispatcher:
    def __init__(self, daemon: "Daemon") -> None:
        self._daemon = daemon
        self._commands = all_commands()
        for entry in self._commands.values():
            entry.params.model_rebuild()  # now, rather than during the first request
        self._tasks: set[asyncio.Task[None]] = set()
        self._calls: set[Call] = set()
        self._refusal: DmactlError | None = None

    def accept(self, message: Message) -> None:
        task = asyncio.ensure_future(self._answer(message))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def stop(self) -> None:
        """Refuse new requests, cancel those that have not reached the hardware, answer them all."""
        self._refusal = BusyError("the daemon is stopping; nothing was changed")
        for call in self._calls:
            call.cancel(self._refusal)
        await asyncio.gather(*self._tasks)

    async def _answer(self, message: Message) -> None:
        limits = self._daemon.config.limits
        reply: Any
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
            if isinstance(decoded, list) and decoded:
                replies = [await self._reply_to(entry, message) for entry in decoded]
                reply = [entry for entry in replies if entry is not None]
            else:
                reply = await self._reply_to(decoded, message)
        if reply:
            self._daemon.sockets.reply(message, to_json(reply))

    async def _reply_to(self, decoded: Any, message: Message) -> dict[str, Any] | None:
        identifier = jsonrpc.identifier_of(decoded)
        try:
            reply = jsonrpc.success(identifier, await self._run(decoded, message))
        except jsonrpc.MalformedRequestError as error:
            return jsonrpc.failure(identifier, error)
        except DmactlError as error:
            if isinstance(error, HardwareError):
                _log.warning("%s", error)
            reply = jsonrpc.failure(identifier, error)
        except Exception as error:
            _log.exception("internal error")
            reply = jsonrpc.failure(identifier, DmactlError(f"internal error: {error!r}"))
        # A notification gets no reply, except that a REQ socket would wait for one for ever.
        return reply if "id" in decoded or message.expects_reply else None

    async def _run(self, decoded: Any, message: Message) -> Any:
        request = jsonrpc.request_of(decoded)
        entry = self._admit(request, message)
        params = parse(entry.params, request.params)
        call = _call_for(entry, params, message)
        self._calls.add(call)
        try:
            return await self._daemon.controller.replies.once(
                call, lambda: self._handle(entry, call, params)
            )
        except asyncio.CancelledError:
            if call.cancellation is None or call.task is None:
                raise
            call.task.uncancel()
            raise call.cancellation from None
        finally:
            self._calls.discard(call)
            call.task = None

    def _admit(self, request: jsonrpc.Request, message: Message) -> Command:
        limits = self._daemon.config.limits
        if self._refusal is not None:
            raise self._refusal
        entry = self._commands.get(request.method)
        if entry is None:
            name = request.method[:60]
            close = difflib.get_close_matches(name, self._commands, n=1)
            hint = f"did you mean {close[0]}?" if close else "rpc.discover lists them"
            raise jsonrpc.UnknownMethodError(f"method: {name!r} is not a command; {hint}")
        if entry.access is not Access.READ and not message.may_control:
            raise ForbiddenError(f"{entry.name} needs a control key, and yours is read-only")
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
        daemon = self._daemon
        if entry.access is Access.OWNER:
            daemon.controller.check_guards(call)
        if entry.access is not Access.CHANGE:
            return await entry.handler(daemon, call, params)
        daemon.controller.leases.check(call.guards.lease)
        async with daemon.turns.take(call):
            daemon.controller.check_guards(call)
            return await entry.handler(daemon, call, params)


def _call_for(entry: Command, params: Schema, message: Message) -> Call:
    given = {name: value for name, value in params if name in params.model_fields_set}
    guards = {name: given[name] for name in given.keys() & ChangeParams.model_fields.keys()}
    given.pop("lease", None)  # a secret, and the request goes into the history
    client = f"{given['client']} ({message.sender})" if given.get("client") else message.sender
    task = asyncio.current_task()
    return Call(entry.name, client, given, ChangeParams.model_construct(**guards), task=task)
