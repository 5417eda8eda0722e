"""The two ZeroMQ sockets, owned by the daemon's loop."""

import asyncio
import fcntl
import resource
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import zmq

from dmactl.config import Config
from dmactl.config.service import Limits
from dmactl.errors import InvalidError, LimitError
from dmactl.service.transport.access import Gate
from dmactl.service.transport.jsonrpc import MalformedRequestError
from dmactl.service.transport.origins import origin_of
from dmactl.service.transport.peers import Peer, Peers, is_readable

_READS_PER_TURN = 16  # then the loop attends to other work, such as the watchdog
_SMALL_BYTES = 2**13  # a larger message is not copied
_PAUSE_S = 0.001
_UNREAD_PER_CLIENT = 8  # beyond this, a client's messages wait on its side
_SUBSCRIPTION_BYTES = 4096  # CURVE's handshake must fit too
# A connection goes to the least busy. On one, a large message would hold up everybody's.
_ENCRYPTING_THREADS = 16
_LINGER_MS = 500
_REBIND_S = 5.0
_MOST_DESCRIPTORS = 2**14


def allow_many_connections() -> None:
    """At the usual 1024 descriptors, a script that leaks sockets would lock everyone out."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        if 0 <= soft < (wanted := _MOST_DESCRIPTORS if hard < 0 else min(hard, _MOST_DESCRIPTORS)):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


@dataclass
class Message:
    envelope: list[bytes]  # echoed whole, or REQ would discard the reply
    body: bytes | memoryview | None  # None if it came in several frames
    frame_count: int
    peer: Peer
    sender: str = "local"
    origin: object = None  # see `origins`
    public_key: str | None = None  # where keys are in use
    is_read_only: bool = False

    @property
    def expects_reply(self) -> bool:
        return self.envelope[-1] == b""

    def take_body(self, limits: Limits) -> bytes | memoryview:
        """Only once, so that a request which waits does not hold on to its text."""
        body, self.body = self.body, None
        if self.frame_count > limits.frames:
            raise LimitError(
                f"the request has {self.frame_count} frames, over limits.frames = "
                f"{limits.frames}; send one JSON frame",
                limit="frames",
            )
        if body is None:
            raise MalformedRequestError("send the request as one JSON frame")
        if len(body) > limits.message_mb * 1e6:
            raise LimitError(
                f"the request has {len(body) / 1e6:.3g} MB, over limits.message_mb = "
                f"{limits.message_mb:g}",
                limit="message_mb",
            )
        return body


class Sockets:
    def __init__(self, config: Config) -> None:
        self._on_message: Callable[[Message], None] | None = None
        self._on_subscriber: Callable[[], None] | None = None
        self._next_read: asyncio.Handle | None = None
        self.gate: Gate | None = None
        with ExitStack() as self._resources:
            self._context = self._resources.enter_context(
                zmq.Context(1 if config.access.keys_dir is None else _ENCRYPTING_THREADS)
            )
            if config.access.keys_dir is not None:
                self.gate = Gate(self._context, config.access.keys_dir)
                self._resources.callback(self.gate.close)
            # ZeroMQ drops an oversized sender without a word, so leave room to refuse in words.
            self._commands = self._socket(zmq.ROUTER, int(config.limits.message_mb * 2e6) + 2**20)
            self._resources.callback(self._commands.close)
            self._clients = Peers(self._commands)
            self._resources.callback(self._clients.close)
            self._events = self._socket(zmq.XPUB, _SUBSCRIPTION_BYTES)
            self._resources.callback(lambda: self._events.close())
            self._subscribers = Peers(self._events)
            self._resources.callback(lambda: self._subscribers.close())
            self.commands_endpoint = self._bind(self._commands, "commands", config.service.commands)
            self.events_endpoint = self._bind(self._events, "events", config.service.events)
            self._resources = self._resources.pop_all()

    def _socket(self, kind: int, largest_bytes: int) -> zmq.Socket[bytes]:
        socket: zmq.Socket[bytes] = self._context.socket(kind)
        socket.linger, socket.maxmsgsize = _LINGER_MS, largest_bytes
        if kind == zmq.XPUB:
            socket.xpub_verbose = 1
        else:
            socket.rcvhwm = _UNREAD_PER_CLIENT
        if self.gate is not None:
            self.gate.protect(socket)
        return socket

    def _bind(self, socket: zmq.Socket[bytes], key: str, endpoint: str) -> str:
        socket.ipv6 = "[" in endpoint
        try:
            if endpoint.startswith("ipc://") and not endpoint.startswith("ipc://@"):
                # Binding would silently take the path from a daemon that is using it.
                lock = self._resources.enter_context(Path(f"{endpoint[6:]}.lock").open("w"))  # noqa: SIM115
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except (zmq.ZMQError, OSError) as error:
            in_use = isinstance(error, BlockingIOError) or error.errno == zmq.EADDRINUSE
            cause = (
                "it is in use, perhaps by another dmactl or a rehearsal"
                if in_use
                else error.strerror
            )
            raise InvalidError(f"service.{key}: cannot listen on {endpoint}: {cause}") from None
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def listen(
        self, on_message: Callable[[Message], None], on_subscriber: Callable[[], None]
    ) -> None:
        self._on_message, self._on_subscriber = on_message, on_subscriber
        loop = asyncio.get_running_loop()
        loop.add_reader(self._commands.fileno(), self._read_soon)
        loop.add_reader(self._clients.fileno(), self._clients.update)
        self._resources.callback(loop.remove_reader, self._commands.fileno())
        self._resources.callback(loop.remove_reader, self._clients.fileno())
        self._resources.callback(self._ignore_subscribers)
        self._clients.update()
        self._read()
        self._attend_subscribers()

    def _attend_subscribers(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_reader(self._events.fileno(), self._greet)
        loop.add_reader(self._subscribers.fileno(), self._subscribers.update)
        self._subscribers.update()
        self._greet()

    def _ignore_subscribers(self) -> None:
        for each in (self._events, self._subscribers):
            asyncio.get_running_loop().remove_reader(each.fileno())

    def read_keys(self) -> None:
        """Take up the key folder's present content."""
        if self.gate is not None and self.gate.read_keys():
            self._drop_subscribers()

    def _drop_subscribers(self) -> None:
        """ZeroMQ cannot drop just one. Those still admitted reconnect by themselves."""
        self._ignore_subscribers()
        self._subscribers.close()
        self._events.close(linger=0)
        self._events = self._socket(zmq.XPUB, _SUBSCRIPTION_BYTES)
        self._subscribers = Peers(self._events)
        self._events.ipv6 = "[" in self.events_endpoint
        deadline_s = time.monotonic() + _REBIND_S
        while True:  # the old socket frees its port in the background
            time.sleep(_PAUSE_S)
            try:
                self._events.bind(self.events_endpoint)
                break
            except zmq.ZMQError as error:
                if time.monotonic() > deadline_s:
                    raise InvalidError(f"service.events: cannot listen again: {error}") from None
        self._attend_subscribers()

    # ZeroMQ's descriptor fires on edges, and a send can swallow one, so each send looks again.

    def reply(self, message: Message, body: bytes | bytearray) -> None:
        self._clients.send(message.envelope, body, message.peer)
        self._read_soon()

    async def wait_for(self, peer: Peer) -> None:
        await self._clients.wait_for(peer)

    def publish(self, body: bytes) -> None:
        self._subscribers.send((), body, None)
        asyncio.get_running_loop().call_soon(self._greet)

    def _read_soon(self) -> None:
        """Once in a turn of the loop, however many replies were sent in the last."""
        if self._next_read is None:
            self._next_read = asyncio.get_running_loop().call_soon(self._read)

    def _read(self) -> None:
        self._next_read = None
        for _ in range(_READS_PER_TURN):
            if self._on_message is None or not is_readable(self._commands):
                return
            self._on_message(self._message(self._commands.recv_multipart(copy=False)))
        self._read_soon()

    def _message(self, frames: list[zmq.Frame]) -> Message:
        sizes, last = [*map(len, frames)], frames[-1]
        split = sizes.index(0) + 1 if 0 in sizes[:-1] else 1
        body = last.bytes if len(last) <= _SMALL_BYTES else last.buffer
        message = Message(
            [frame.bytes for frame in frames[:split]],
            body if len(frames) == split + 1 else None,
            len(frames),
            peer := self._clients.sender_of(last),
            origin=peer,
        )
        with suppress(zmq.ZMQError):
            message.sender = str(last.get("Peer-Address"))
        if self.gate is not None:
            message.public_key = str(last.get("User-Id"))
            name, may_control = self.gate.client(message.public_key) or (None, False)
            message.sender = f"{name}@{message.sender}" if name else message.sender
            message.is_read_only = not may_control
        if message.expects_reply:
            message.origin = origin_of(peer, message.sender, body, self._clients.connected)
        return message

    def _greet(self) -> None:
        """A new subscriber gets a heartbeat at once, and so knows that it is connected."""
        subscribed = False
        while self._on_subscriber is not None and is_readable(self._events):
            subscribed |= self._events.recv().startswith(b"\x01")
        if subscribed and self._on_subscriber is not None:
            self._on_subscriber()

    def close(self) -> None:
        self._on_message = self._on_subscriber = None
        self._resources.close()
