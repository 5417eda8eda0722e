"""Following the daemon's events without losing track of the pattern."""

import re
from collections import deque
from dataclasses import dataclass
from typing import Any, Self

import orjson
import zmq

from dmactl.client.connection import Connection
from dmactl.errors import NoReplyError
from dmactl.solution import Solution


@dataclass(frozen=True, eq=False)
class Event:
    """`data` is the whole event as sent. The kind `snapshot` is made by the client."""

    kind: str
    sequence: int
    data: dict[str, Any]

    @property
    def solution(self) -> Solution | None:
        """The pattern now in force, for `applied` and `snapshot` events."""
        return Solution.from_dict(self.data) if self.kind in ("applied", "snapshot") else None


class Subscription:
    """Events in order. A `snapshot` comes first, and again after missed events or a restart."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        endpoint = _reachable(connection.call("status")["events"], connection.endpoint)
        self._socket = connection._connect(zmq.SUB, endpoint)
        self._socket.subscribe(b"")
        self._position: tuple[str, int] = ("", 0)
        self._ready: deque[Event] = deque()
        try:
            # The daemon greets each subscriber, so after this nothing can slip past.
            self._receive(connection.timeout_s)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Event:
        return self.next()

    def next(self, timeout_s: float | None = None) -> Event:
        """The next event. Raises `NoReplyError` after silence, and can then be called again."""
        while not self._ready:
            self._receive(self._connection.timeout_s if timeout_s is None else timeout_s)
        return self._ready.popleft()

    def _receive(self, timeout_s: float) -> None:
        if not self._socket.poll(round(timeout_s * 1e3)):
            raise NoReplyError(f"no event from {self._connection.endpoint} for {timeout_s:g} s")
        data = orjson.loads(self._socket.recv())
        instance, sequence = self._position
        if data["instance"] == instance and data["sequence"] <= sequence:
            return  # the snapshot covers it
        if (data["instance"], data["sequence"]) == (instance, sequence + 1):
            event = Event(data["kind"], data["sequence"], data)
        else:
            data = self._connection.call("current") | {"kind": "snapshot"}
            event = Event("snapshot", data["sequence"], data)
        self._position = data["instance"], data["sequence"]
        self._ready.append(event)

    def close(self) -> None:
        self._socket.close()
        self._connection.close()


class EventCalls(Connection):
    def events(self) -> Subscription:
        """Subscribe. Use it in a `with` block, from one thread."""
        return Subscription(self._twin())


def _reachable(events: str, commands: str) -> str:
    """A daemon that listens on every interface cannot say which one this client can reach."""
    anywhere = re.fullmatch(r"tcp://(?:0\.0\.0\.0|\[::\]):(\d+)", events)
    if anywhere is None:
        return events
    host = commands.rpartition(":")[0] if commands.startswith("tcp://") else "tcp://127.0.0.1"
    return f"{host}:{anywhere[1]}"
