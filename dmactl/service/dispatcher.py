"""From a message to its reply: access, room in a lane, and then the command's handler."""

import asyncio
import logging
from collections.abc import Iterable
from contextlib import AsyncExitStack, nullcontext
from functools import partial
from typing import Any

import orjson

from dmactl.errors import (
    BusyError,
    CancelledError,
    DmactlError,
    ForbiddenError,
    HardwareError,
    LeasedError,
    StorageError,
)
from dmactl.service.commands import Access, Command, all_commands
from dmactl.service.control.calls import Call, ChangeParams
from dmactl.service.control.controller import Controller
from dmactl.service.control.turns import Turns
from dmactl.service.intake import Intake, Request
from dmactl.service.jobs.registry import Jobs
from dmactl.service.lanes import LANE, Lane, Lanes
from dmactl.service.room import Room
from dmactl.service.transport import jsonrpc
from dmactl.service.transport.encoding import count_values, encoded
from dmactl.service.transport.peers import Peer
from dmactl.service.transport.sockets import Message, Sockets
from dmactl.wire import to_json

_log = logging.getLogger(__name__)
Reply = bytes | bytearray
# A reply with more values is encoded on a thread.
_ON_THE_LOOP = {Lane.CONTROL: 100_000, Lane.READ: 20_000, Lane.BYSTANDER: 4_000}
_NEED_THE_LEASE = (Access.OWNER, Access.CHANGE)
_UNGUARDED, _GUARDS = ChangeParams(), set(ChangeParams.model_fields)


class Dispatcher:
    def __init__(self, *parts: Any) -> None:
        """`parts` are what handlers may ask for, one of each type."""
        self._parts: dict[type, Any] = {type(part): part for part in parts}
        self._sockets: Sockets = self._parts[Sockets]
        self._controller: Controller = self._parts[Controller]
        self._turns: Turns = self._parts[Turns]
        self._jobs: Jobs = self._parts[Jobs]
        self._intake: Intake = self._parts[Intake]
        self._lanes: Lanes = self._parts[Lanes]
        self._commands = all_commands()
        for entry in self._commands.values():
            entry.params.model_rebuild()  # now, rather than during the first request
            if lacking := set(entry.needs.values()) - {Call, entry.params, *self._parts}:
                raise TypeError(f"{entry.name} asks for {lacking}, which the daemon does not offer")
        self._tasks: set[asyncio.Task[None]] = set()
        self._calls: set[Call] = set()
        self._room = Room()
        self._refusal: DmactlError | None = None
        self._controller.leases.on_change = self._end_without_lease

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

    def _calls_and_jobs(self) -> list[Call]:
        return [*self._calls, *(job.call for job in self._jobs.running())]

    def cancel_revoked(self) -> None:
        """End the calls and jobs that their sender's key no longer allows."""
        for call in self._calls_and_jobs():
            refusal = self._forbidden(self._commands[call.command], call.public_key)
            if refusal is not None and call.command != "safe":
                call.cancel(refusal)

    def _end_without_lease(self, ended: str | None, error: LeasedError) -> None:
        """What would be refused at its write must not keep the new holder waiting until then."""
        for call in self._calls_and_jobs():
            is_spared = call.is_job and call.guards.lease is None  # see `Controller.check_guards`
            if call.needs_lease and call.guards.lease == ended and not is_spared:
                call.cancel(error)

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
        clearings, reply = self._turns.times_cleared, None
        LANE.set(Lane.BYSTANDER if message.is_read_only else Lane.READ)
        async with self._intake.opened(message, self._controller.config.limits) as opened:
            is_batch, requests = opened
            if is_batch:
                reply = await self._reply_to_batch(requests, message, clearings)
            else:
                (request,) = requests
                reply = await self._reply_to(request, message, clearings)
        if reply:
            self._sockets.reply(message, reply)

    async def _reply_to_batch(
        self, batch: Iterable[Request], message: Message, clearings: int
    ) -> Reply:
        turns, replies, role = self._turns, bytearray(), message.is_read_only
        try:
            for request in batch:
                # Another client's `safe` overtakes the rest of a batch; the batch's own does not.
                is_overtaken = turns.times_cleared > clearings
                if reply := await self._reply_to(request, message, clearings, is_batched=True):
                    replies += b"," if replies else b"["
                    replies += reply
                    self._room.batched_bytes[role] += len(reply) + 1
                if not is_overtaken and request.method == "safe":
                    clearings = min(clearings + 1, turns.times_cleared)
                async with self._lanes.pace:
                    await asyncio.sleep(0)
        finally:
            self._room.batched_bytes[role] -= len(replies)
        replies += b"]" if replies else b""
        return replies

    async def _reply_to(
        self, request: Request, message: Message, clearings: int, *, is_batched: bool = False
    ) -> Reply | None:
        """`clearings` is the count of `safe`s that it has not been overtaken by."""
        try:
            entry, lane = self._admit(request, message, is_batched)
            if self._turns.times_cleared > clearings and _ends_at_safe(entry):
                raise CancelledError("cancelled by safe")
            reply = await self._run(entry, lane, request, message)
        except DmactlError as error:
            if isinstance(error, HardwareError | StorageError):
                _log.warning("%s", error)
            reply = jsonrpc.failure(request.identifier, error)
            error.__traceback__ = error.__context__ = None  # a cycle, which would keep the request
        except Exception as error:
            _log.exception("internal error")
            reply = jsonrpc.failure(request.identifier, DmactlError(f"internal error: {error!r}"))
        # A notification gets no reply, except that a REQ socket would wait for one for ever.
        return reply if request.wants_reply or message.expects_reply else None

    def _admit(self, request: Request, message: Message, is_batched: bool) -> tuple[Command, Lane]:
        if request.method is None:
            assert request.fault is not None
            raise request.fault
        entry = self._commands[request.method]
        if refusal := self._refusal or self._forbidden(entry, message.public_key) or request.fault:
            raise refusal
        lane = Lane.CONTROL if entry.access is not Access.READ else Lane.READ
        if message.is_read_only or entry.name == "plan":
            lane = Lane.BYSTANDER
        if lane and message.peer.is_gone:
            raise _abandoned()
        if entry.name != "safe":
            queue = self._controller.config.limits.queue
            self._room.check(lane, message, queue, is_quick=entry.quick, is_batched=is_batched)
        return entry, lane

    async def _run(self, entry: Command, lane: Lane, request: Request, message: Message) -> Reply:
        call, is_status = _call_for(entry, request, message), entry.name == "status"
        LANE.set(lane)
        self._calls.add(call)
        self._room.in_lane[lane] += not entry.quick
        # A change is carried out whether or not anyone waits for it. A read is only for its reply.
        message.peer.requests[call] = lambda: call.cancel(_abandoned()) if lane else None
        try:
            async with AsyncExitStack() as held:
                if lane and not entry.waits and not is_status:
                    await self._pace(held, lane, message.peer, is_gated=not entry.quick)
                handle = partial(self._handle, entry, call, request.params)
                result = await self._controller.replies.once(call, handle)
                if call.published and call.published[0] is result:
                    result = orjson.Fragment(call.published[1])
                reply = jsonrpc.success(request.identifier, result)
                if is_status or count_values(result, _ON_THE_LOOP[lane]) <= _ON_THE_LOOP[lane]:
                    return to_json(reply)
                if not lane:
                    held.enter_context(call.shield())  # it has been carried out
                elif entry.waits:
                    await self._pace(held, lane, message.peer, is_gated=True)
                return await asyncio.to_thread(encoded, reply)
        except asyncio.CancelledError:
            if call.cancellation is None or call.task is None:
                raise
            call.task.uncancel()
            raise call.cancellation from None
        finally:
            self._calls.remove(call)
            self._room.in_lane[lane] -= not entry.quick
            del message.peer.requests[call]
            call.task = call.published = None

    async def _pace(self, held: AsyncExitStack, lane: Lane, peer: Peer, *, is_gated: bool) -> None:
        """A connection's reads are made one at a time, and no faster than it takes them."""
        with self._room.holding_back(lane) if is_gated else nullcontext():
            await held.enter_async_context(peer.reading)
            await self._sockets.wait_for(peer)
        if is_gated:
            await held.enter_async_context(self._lanes.gates[lane])

    async def _handle(self, entry: Command, call: Call, params: Any) -> Any:
        offered = self._parts | {Call: call, entry.params: params}
        arguments = {name: offered[kind] for name, kind in entry.needs.items()}
        if entry.access is Access.CHANGE:
            self._controller.leases.check(call.guards.lease)
            is_newest = call.request.get("newest_only")
            if is_newest and self._controller.may_yet_pass(call, len(self._turns)):
                self._turns.supersede(call)
            async with self._turns.take(call):
                self._controller.check_guards(call)
                return await entry.handler(**arguments)
        if entry.access is Access.OWNER:
            self._controller.check_guards(call)
        if not _ends_at_safe(entry):
            return await entry.handler(**arguments)
        with self._turns.preparing(call):
            return await entry.handler(**arguments)


def _ends_at_safe(entry: Command) -> bool:
    return entry.access in _NEED_THE_LEASE or entry.name in ("plan", "calibration.fit")


def _abandoned() -> CancelledError:
    return CancelledError("the client has gone")


def _call_for(entry: Command, request: Request, message: Message) -> Call:
    named = request.params.model_fields_set
    given = {name: value for name, value in vars(request.params).items() if name in named}
    guards = {name: given[name] for name in named & _GUARDS}
    if message.is_read_only:  # its `measure` must not push others' keys out of the store
        guards.pop("request_key", None)
    given.pop("lease", None)  # a secret, and the request goes into the history
    client = f"{given['client']} ({message.sender})" if given.get("client") else message.sender
    call = Call(entry.name, client, given, _UNGUARDED.model_copy(update=guards))
    call.task, call.public_key = asyncio.current_task(), message.public_key
    call.sender, call.origin, call.digest = message.sender, message.origin, request.digest
    call.needs_lease, call.is_read_only = entry.access in _NEED_THE_LEASE, message.is_read_only
    return call
