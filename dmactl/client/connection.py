"""One request and its reply, over a socket that survives a timeout."""

import itertools
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

import orjson
import zmq
from zmq.utils.monitor import recv_monitor_message

from dmactl.errors import ForbiddenError, InvalidError, LimitError, NoReplyError, error_of_kind
from dmactl.files.keys import ClientKey, read_client_key
from dmactl.wire import DEFAULT_COMMANDS, to_json

_ALWAYS_ANSWERED_BYTES = 2**20  # the daemon may drop a larger request without a word
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_KEEPALIVE_S = 10


class Connection:
    """The base of `Client`. Threads may share one, and none waits for another's call.

    `key` is a file from `dmactl keys add`, for a daemon that asks for keys.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_COMMANDS,
        *,
        timeout_s: float = 60.0,
        name: str | None = None,
        key: str | Path | None = None,
    ) -> None:
        self.endpoint, self.timeout_s, self.name = endpoint, timeout_s, name
        self._key: ClientKey | None = None if key is None else read_client_key(key)
        self._lease: str | None = None
        self._idle: deque[zmq.Socket[bytes]] = deque()
        # The token tells the daemon that the sockets of several threads are one client's.
        self._token, self._numbers = uuid4().hex, itertools.count(1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the sockets that are not in use. A later call opens another."""
        with suppress(IndexError):
            while True:
                self._idle.pop().close()

    def call(self, method: str, /, *, timeout_s: float | None = None, **params: Any) -> Any:
        """Send any command and return its result as plain JSON. Parameters of None are left out.

        Raises the exception of `dmactl.errors` that matches the error's kind.
        """
        identifier = f"{self._token}-{next(self._numbers)}"
        params = {key: value for key, value in params.items() if value is not None}
        try:
            body = to_json({"jsonrpc": "2.0", "id": identifier, "method": method, "params": params})
        except TypeError as error:
            raise InvalidError(f"{method}: {error.__cause__ or error}") from None
        if len(body) > _ALWAYS_ANSWERED_BYTES:
            self._check_size(len(body) / 1e6, timeout_s)
        reply = orjson.loads(self._exchange(body, timeout_s or self.timeout_s))
        if "error" in reply:
            data = dict(reply["error"].get("data") or {})
            raise error_of_kind(data.pop("kind", ""))(reply["error"]["message"], **data)
        return reply["result"]

    def _control(self, method: str, /, **params: Any) -> Any:
        """`call`, with this client's name and lease."""
        identity: dict[str, Any] = {"client": self.name, "lease": self._lease}
        return self.call(method, **(identity | params))

    def _check_size(self, size_mb: float, timeout_s: float | None) -> None:
        limit_mb = self.call("status", timeout_s=timeout_s)["limits"]["message_mb"]
        if size_mb > limit_mb:
            raise LimitError(
                f"the request has {size_mb:.3g} MB, over limits.message_mb = {limit_mb:g}",
                limit="message_mb",
            )

    def _exchange(self, body: bytes, timeout_s: float) -> bytes:
        try:
            socket, is_new = self._idle.pop(), False
        except IndexError:
            socket, is_new = self._new_socket(zmq.REQ), True
        try:
            if is_new:
                answered = self._first_exchange(socket, body, timeout_s)
            else:
                socket.send(body)
                answered = bool(socket.poll(round(timeout_s * 1e3)))
            if not answered:
                raise NoReplyError(
                    f"no reply from {self.endpoint} within {timeout_s:g} s. Is `dmactl serve` "
                    "running there? If it is, the command may still be carried out"
                )
            reply = socket.recv()
        except BaseException:
            # A kept socket would deliver this request whenever a daemon next appears.
            socket.close()
            raise
        self._idle.append(socket)
        return reply

    def _first_exchange(self, socket: zmq.Socket[bytes], body: bytes, timeout_s: float) -> bool:
        """Also watches the handshake, since a refusal would otherwise look like silence."""
        monitor = socket.get_monitor_socket(_REFUSALS, f"inproc://dmactl-{uuid4().hex}")
        try:
            _connect(socket, self.endpoint)
            with suppress(zmq.Again):  # a refusal has already closed the connection
                socket.send(body, zmq.DONTWAIT)
            poller = zmq.Poller()
            poller.register(socket, zmq.POLLIN)
            poller.register(monitor, zmq.POLLIN)
            ready = dict(poller.poll(round(timeout_s * 1e3)))
            if monitor in ready and socket not in ready:
                raise ForbiddenError(self._refusal(recv_monitor_message(monitor)["event"]))
            return bool(ready)
        finally:
            socket.disable_monitor()
            monitor.close(linger=0)

    def _refusal(self, event: int) -> str:
        if self._key is None:
            return f"{self.endpoint} asks for a key; give one from `dmactl keys add`"
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            return f"{self.endpoint} does not admit this key: it is revoked, or awaits a reload"
        return f"{self.endpoint} does not use keys; connect without one"

    def _new_socket(self, kind: int) -> zmq.Socket[bytes]:
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
        socket.linger = 0
        # A subscriber never sends, so without this it would not notice the daemon's host restart.
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, _KEEPALIVE_S
        if self._key is not None:
            socket.curve_publickey = self._key.public_key.encode()
            socket.curve_secretkey = self._key.secret_key.encode()
            socket.curve_serverkey = self._key.daemon_public_key.encode()
        return socket

    def _connect(self, kind: int, endpoint: str) -> zmq.Socket[bytes]:
        socket = self._new_socket(kind)
        try:
            _connect(socket, endpoint)
        except InvalidError:
            socket.close()
            raise
        return socket

    def _twin(self) -> "Connection":
        """A connection to the same daemon that can be closed separately."""
        twin = Connection(self.endpoint, timeout_s=self.timeout_s, name=self.name)
        twin._key = self._key
        return twin


def _connect(socket: zmq.Socket[bytes], endpoint: str) -> None:
    socket.ipv6 = "[" in endpoint
    try:
        socket.connect(endpoint)
    except zmq.ZMQError:
        raise InvalidError(f"{endpoint!r} is not an endpoint like {DEFAULT_COMMANDS}") from None
