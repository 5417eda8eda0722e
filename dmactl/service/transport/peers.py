"""Who is connected to a socket, and what waits to be sent to them.

ZeroMQ queues up to 1000 messages for a client that has stopped reading, whatever their size. So
their bytes are counted here. Such a client's reads wait, and past a budget it is cut off. It
reconnects by itself.
"""

import asyncio
import logging
import os
import select
import socket
import stat
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from uuid import uuid4

import zmq
from zmq.utils.monitor import parse_monitor_message

_log = logging.getLogger(__name__)
MOST_UNREAD_MB = 64
_TRACKED_EVERY_BYTES = 2**16
_AHEAD_BYTES = 2**22
_LOOK_S = 0.01


@dataclass(eq=False)
class Peer:
    """One connection."""

    descriptor: int
    is_gone: bool = False
    origin: Any = None  # see `origins`
    untracked_bytes: int = 0  # sent since the last message that was tracked
    # What to do if it leaves, for each of its requests in progress.
    requests: dict[object, Callable[[], None]] = field(default_factory=dict)
    decoding: asyncio.Future[Any] | None = None  # its latest message that is not yet under way
    reading: asyncio.Lock = field(default_factory=asyncio.Lock)

    def leave(self) -> None:
        self.is_gone = True
        for on_leaving in list(self.requests.values()):
            on_leaving()


class _Unread(NamedTuple):
    tracker: zmq.MessageTracker
    size: int
    peer: Peer | None  # None for an event, which goes to all


class Peers:
    """Make it before the socket is bound, and call `update` when `fileno` is readable."""

    def __init__(self, link: zmq.Socket[bytes]) -> None:
        self._link, address = link, f"inproc://peers-{uuid4().hex}"
        link.copy_threshold = 0  # a message that is copied cannot be tracked
        link.monitor(address, zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._monitor: zmq.Socket[bytes] = link.context.socket(zmq.PAIR)
        self._monitor.rcvhwm = 0  # a full queue would stop ZeroMQ's own thread
        self._monitor.connect(address)
        self._peers: dict[int, Peer] = {}
        self._unread: list[_Unread] = []
        self._everyone = Peer(-1)

    def fileno(self) -> int:
        return self._monitor.fileno()

    def update(self) -> None:
        while is_readable(self._monitor):
            event = parse_monitor_message(self._monitor.recv_multipart())
            if event["event"] == zmq.EVENT_ACCEPTED:
                self._connected_at(event["value"])
            elif peer := self._peers.get(event["value"]):
                peer.leave()

    def connected(self) -> list[Peer]:
        return [peer for peer in self._peers.values() if not peer.is_gone]

    def sender_of(self, frame: zmq.Frame) -> Peer:
        self.update()
        try:
            descriptor = int(frame.get(zmq.SRCFD))
        except zmq.ZMQError:
            return Peer(-1)
        peer = self._peers.get(descriptor)
        # With several threads, a first message can overtake the news of its connection.
        if peer is None or (peer.is_gone and _is_open(descriptor)):
            return self._connected_at(descriptor)
        return peer

    def _connected_at(self, descriptor: int) -> Peer:
        if descriptor not in self._peers or self._peers[descriptor].is_gone:
            self._peers[descriptor] = Peer(descriptor)
        return self._peers[descriptor]

    def send(self, envelope: Sequence[bytes], body: bytes | bytearray, peer: Peer | None) -> None:
        """Messages leave in order, so one that is tracked stands for the small ones before it."""
        for part in envelope:
            self._link.send(part, zmq.SNDMORE)
        account = peer or self._everyone
        account.untracked_bytes += len(body)
        if account.untracked_bytes < _TRACKED_EVERY_BYTES:
            self._link.send(body)
            return
        self._make_room()
        tracker = self._link.send(body, copy=False, track=True)
        assert tracker is not None
        self._unread.append(_Unread(tracker, account.untracked_bytes, peer))
        account.untracked_bytes = 0

    async def wait_for(self, peer: Peer) -> None:
        """Until it has read enough that more can be sent to it."""
        while (
            sum(each.size for each in self._unread if each.peer is peer and not each.tracker.done)
            > _AHEAD_BYTES
        ):
            await asyncio.sleep(_LOOK_S)

    def _make_room(self) -> None:
        """Cut off whoever has left the oldest message unread, until the rest fit."""
        self._unread = [each for each in self._unread if not each.tracker.done]
        while sum(each.size for each in self._unread) > MOST_UNREAD_MB * 1e6:
            self.update()
            late = self._unread[0].peer
            for peer in self.connected():
                if late in (peer, None) and _cut_off_if_stalled(peer.descriptor):
                    _log.warning("dropped a client that left over %d MB unread", MOST_UNREAD_MB)
            self._unread = [each for each in self._unread if each.peer is not late]

    def close(self) -> None:
        self._link.disable_monitor()
        self._monitor.close(linger=0)


def _is_open(descriptor: int) -> bool:
    with suppress(OSError):
        return stat.S_ISSOCK(os.fstat(descriptor).st_mode)
    return False


def _cut_off_if_stalled(descriptor: int) -> bool:
    """ZeroMQ cannot drop one peer, but it does notice a connection that has been shut."""
    room = select.poll()
    room.register(descriptor, select.POLLOUT)
    if room.poll(0):
        return False
    with suppress(OSError), socket.socket(fileno=os.dup(descriptor)) as connection:
        connection.shutdown(socket.SHUT_RDWR)
    return True


def is_readable(link: zmq.Socket[bytes]) -> bool:
    return bool(int(link.getsockopt(zmq.EVENTS)) & 1)  # POLLIN; the enum's operator is slow
