"""The two ZeroMQ sockets, owned by the daemon's loop."""

import asyncio
import fcntl
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import zmq

from dmactl.config import Config
from dmactl.errors import InvalidError

_READS_PER_TURN = 32  # then the loop attends to other work
_LINGER_MS = 500


@dataclass(frozen=True)
class Message:
    envelope: list[bytes]  # echoed whole, or REQ would discard the reply
    body: bytes | None  # None if it came in several frames
    frame_count: int
    sender: str
    may_control: bool = True

    @property
    def expects_reply(self) -> bool:
        return self.envelope[-1] == b""


class Sockets:
    def __init__(self, config: Config) -> None:
        self._resources = ExitStack()
        self._context = self._resources.enter_context(zmq.Context())
        self._on_message: Callable[[Message], None] | None = None
        self._on_subscriber: Callable[[], None] | None = None
        try:
            # ZeroMQ drops an oversized sender without a word, so leave room to refuse in words.
            largest_bytes = int(config.limits.message_mb * 2e6) + 2**20
            self._commands = self._bind(zmq.ROUTER, "commands", config, largest_bytes)
            self._events = self._bind(zmq.XPUB, "events", config, 256)
        except BaseException:
            self._resources.close()
            raise
        self._events.xpub_verbose = 1
        self.commands_endpoint = self._commands.getsockopt_string(zmq.LAST_ENDPOINT)
        self.events_endpoint = self._events.getsockopt_string(zmq.LAST_ENDPOINT)

    def _bind(self, kind: int, key: str, config: Config, largest_bytes: int) -> zmq.Socket[bytes]:
        endpoint: str = getattr(config.service, key)
        socket = self._resources.enter_context(self._context.socket(kind))
        socket.linger, socket.maxmsgsize, socket.ipv6 = _LINGER_MS, largest_bytes, "[" in endpoint
        try:
            if endpoint.startswith("ipc://") and not endpoint.startswith("ipc://@"):
                # Binding would silently take the path from a daemon that is using it.
                lock = self._resources.enter_context(Path(f"{endpoint[6:]}.lock").open("w"))  # noqa: SIM115
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except (zmq.ZMQError, OSError) as error:
            in_use = isinstance(error, BlockingIOError) or error.errno == zmq.EADDRINUSE
            cause = "it is in use, perhaps by another dmactl" if in_use else error.strerror
            raise InvalidError(f"service.{key}: cannot listen on {endpoint}: {cause}") from None
        return socket

    def listen(
        self, on_message: Callable[[Message], None], on_subscriber: Callable[[], None]
    ) -> None:
        self._on_message, self._on_subscriber = on_message, on_subscriber
        loop = asyncio.get_running_loop()
        for socket, read in ((self._commands, self._read), (self._events, self._greet)):
            descriptor = int(socket.getsockopt(zmq.FD))
            loop.add_reader(descriptor, read)
            self._resources.callback(loop.remove_reader, descriptor)
            read()

    # ZeroMQ's descriptor fires on edges, and a send can swallow one, so each send looks again.

    def reply(self, message: Message, body: bytes) -> None:
        self._commands.send_multipart([*message.envelope, body])
        asyncio.get_running_loop().call_soon(self._read)

    def publish(self, body: bytes) -> None:
        self._events.send(body)
        asyncio.get_running_loop().call_soon(self._greet)

    def _read(self) -> None:
        for _ in range(_READS_PER_TURN):
            if self._on_message is None or not _readable(self._commands):
                return
            self._on_message(self._message(self._commands.recv_multipart(copy=False)))
        asyncio.get_running_loop().call_soon(self._read)

    def _message(self, frames: list[zmq.Frame]) -> Message:
        parts = [frame.bytes for frame in frames]
        split = parts.index(b"") + 1 if b"" in parts[:-1] else 1
        sender = "local"
        with suppress(zmq.ZMQError):
            sender = str(frames[-1].get("Peer-Address"))
        body = parts[-1] if len(parts) == split + 1 else None
        return Message(parts[:split], body, len(parts), sender)

    def _greet(self) -> None:
        """A new subscriber gets a heartbeat at once, and so knows that it is connected."""
        subscribed = False
        while self._on_subscriber is not None and _readable(self._events):
            subscribed |= self._events.recv().startswith(b"\x01")
        if subscribed and self._on_subscriber is not None:
            self._on_subscriber()

    def close(self) -> None:
        self._on_message = self._on_subscriber = None
        self._resources.close()


def _readable(socket: zmq.Socket[bytes]) -> bool:
    return bool(int(socket.getsockopt(zmq.EVENTS)) & 1)  # POLLIN; the enum's operator is slow
