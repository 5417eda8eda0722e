"""One request and its reply, over a socket that survives a timeout."""

import itertools
import threading
from typing import Any, Self

import orjson
import zmq

from dmactl.errors import InvalidError, NoReplyError, error_of_kind
from dmactl.wire import DEFAULT_COMMANDS, to_json


class Connection:
    """The base of `Client`. Threads may share one; their calls then take turns."""

    def __init__(
        self, endpoint: str = DEFAULT_COMMANDS, *, timeout_s: float = 60.0, name: str | None = None
    ) -> None:
        self.endpoint, self.timeout_s, self.name = endpoint, timeout_s, name
        self._lease: str | None = None
        self._socket: zmq.Socket[bytes] | None = None
        self._mutex = threading.Lock()
        self._identifiers = itertools.count(1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Discard the socket, and any request not yet sent. A later call opens another."""
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def call(self, method: str, /, *, timeout_s: float | None = None, **params: Any) -> Any:
        """Send any command and return its result as plain JSON. Parameters of None are left out.

        Raises the exception of `dmactl.errors` that matches the error's kind.
        """
        identifier = next(self._identifiers)
        params = {key: value for key, value in params.items() if value is not None}
        try:
            body = to_json({"jsonrpc": "2.0", "id": identifier, "method": method, "params": params})
        except TypeError as error:
            raise InvalidError(f"{method}: {error.__cause__ or error}") from None
        reply = orjson.loads(self._exchange(body, timeout_s or self.timeout_s))
        if "error" in reply:
            data = dict(reply["error"].get("data") or {})
            raise error_of_kind(data.pop("kind", ""))(reply["error"]["message"], **data)
        return reply["result"]

    def _control(self, method: str, /, **params: Any) -> Any:
        """`call`, with this client's name and lease."""
        identity: dict[str, Any] = {"client": self.name, "lease": self._lease}
        return self.call(method, **(identity | params))

    def _exchange(self, body: bytes, timeout_s: float) -> bytes:
        with self._mutex:
            socket = self._socket = self._socket or self._connect(zmq.REQ, self.endpoint)
            try:
                socket.send(body)
                if socket.poll(round(timeout_s * 1e3)):
                    return socket.recv()
                raise NoReplyError(
                    f"no reply from {self.endpoint} within {timeout_s:g} s. Is `dmactl serve` "
                    "running there? If it is, the command may still be carried out"
                )
            except BaseException:
                # A kept socket would deliver this request whenever a daemon next appears.
                self.close()
                raise

    def _connect(self, kind: int, endpoint: str) -> zmq.Socket[bytes]:
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
        socket.linger, socket.ipv6 = 0, "[" in endpoint
        try:
            socket.connect(endpoint)
        except zmq.ZMQError:
            socket.close()
            raise InvalidError(f"{endpoint!r} is not an endpoint like {DEFAULT_COMMANDS}") from None
        return socket

    def _twin(self) -> "Connection":
        """A separate socket to the same daemon, for a background thread."""
        return Connection(self.endpoint, timeout_s=self.timeout_s, name=self.name)
