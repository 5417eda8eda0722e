"""The base class of links: buffering, deadlines, exclusive use and the wire log."""

import hashlib
import logging
import socket
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, Self, TypeVar

from dmactl_drivers.errors import LinkError, LinkTimeoutError, ProtocolError

T = TypeVar("T")
FlowControl = Literal["none", "xon-xoff", "rts-cts"]
BITS_PER_BYTE = 10  # 8N1
LONGEST_REPLY_BYTES = 64 * 2**20
QUIET_S = 0.02  # longer than a USB serial adapter holds bytes back
IN_USE = "is in use by another program; stop that program (is dmactl already serving?)"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LinkSettings:
    """Where a device is and how to talk to it. `line_end` is what the line methods use."""

    address: str
    baud_rate: int = 115200
    timeout_s: float = 2.0
    line_end: bytes = b"\n"
    visa_library: str = "@py"
    wire_log: Path | None = None
    flow_control: FlowControl = "none"
    command_pause_s: float = 0.0


class Link(ABC):
    """A byte stream to one device, for one thread at a time.

    A read returns all that was asked for, or raises `LinkTimeoutError` once its `timeout_s` (by
    default the link's own) has passed; call `resynchronise`, then `get_in_step`. A lost link closes
    itself and raises `LinkError`; `open` may then be called again.
    """

    def __init__(self, settings: LinkSettings) -> None:
        self.settings = settings
        self.is_open = False
        self.opened_at = 0.0
        self.bytes_sent = 0
        self.bytes_received = 0
        self.listened_first: bool | None = None  # whether a read came before any write
        self._buffer = bytearray()
        self._message_ended = self._line_end_may_follow = False
        self._sent_by = self._next_write_at = self._close_after = 0.0
        self._claim: socket.socket | None = None

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def open(self) -> None:
        """Connect, for this link's use alone. An open link is closed first."""
        self.close()
        try:
            self._claim = _claim_address(self.settings.address)
            self._connect()
        except BaseException:
            self.close()
            raise
        self.is_open, self.opened_at = True, time.monotonic()
        self._log("open")

    def close(self) -> None:
        if self.is_open:
            _sleep_until(self._close_after)
            self._log("close")
        self.is_open = self._line_end_may_follow = False
        self._buffer.clear()
        self._sent_by = self._close_after = 0.0
        self._disconnect()
        if self._claim is not None:
            self._claim.close()
            self._claim = None

    def write(self, data: bytes) -> None:
        """Send bytes. After a timeout, some of them may have gone."""
        self.listened_first = bool(self.listened_first)
        _sleep_until(self._next_write_at)
        self._log(">", data)
        self._guarded(lambda: self._send(data))
        self.bytes_sent += len(data)
        self._sent_by = max(self._sent_by, time.monotonic()) + self.transfer_time_s(len(data))
        if self.settings.command_pause_s:
            self._next_write_at = self._sent_by + self.settings.command_pause_s

    def stay_open_for(self, seconds: float) -> None:
        """Hold `close` back, for a device that the next opening would reset too soon."""
        self._close_after = time.monotonic() + seconds

    def wait_until_sent(self) -> None:
        """For a device that never answers: wait as long as the baud rate says that it takes."""
        _sleep_until(self._sent_by)

    def write_line(self, text: str) -> None:
        """Send one ASCII line. Text that would become two commands is refused."""
        if not text.isascii() or "\n" in text or "\r" in text:
            raise ProtocolError(f"{text!r} is not one line of ASCII, so it was not sent")
        self.write(text.encode() + self.settings.line_end)

    def read_exactly(self, count: int, timeout_s: float | None = None) -> bytes:
        """The next `count` bytes, whatever they hold."""
        deadline = self._deadline(timeout_s)
        while len(self._buffer) < count:
            self._fill(deadline, None)
        return self._take(count)

    def read_block(self, count: int) -> bytes:
        """The same, for bytes that some instruments follow with a line end and others do not."""
        block = self.read_exactly(count)
        self._line_end_may_follow = True
        self._drop_line_end()
        return block

    def read_until(self, end: bytes, timeout_s: float | None = None) -> bytes:
        """Everything up to and including the next `end`."""
        return self._read_to(end, timeout_s, or_message_end=False)

    def read_line(self, timeout_s: float | None = None) -> str:
        """The next line, without its end or the white space around it."""
        line = self._read_to(self.settings.line_end, timeout_s, or_message_end=True)
        return line.decode("ascii", "replace").strip()

    def query(self, text: str, timeout_s: float | None = None) -> str:
        """Send a line and return the line that answers it."""
        self.write_line(text)
        return self.read_line(timeout_s)

    def read_pending(self, wait_s: float = 0.0) -> bytes:
        """What has arrived unasked; if nothing has, what arrives first within `wait_s`."""
        self._collect(0.0 if self._buffer else wait_s, None)
        return self._take(len(self._buffer))

    def drain(self, quiet_s: float = 0.1) -> bytes:
        """Everything that arrives until the device has been silent for `quiet_s`."""
        deadline = time.monotonic() + self.settings.timeout_s + quiet_s
        drained = b""
        while data := self.read_pending(quiet_s):
            drained += data
            if time.monotonic() > deadline:
                raise ProtocolError(
                    f"{self.settings.address} will not stop sending ({drained[-40:]!r}); check "
                    "that it is the right device and baud rate"
                )
        return drained

    def resynchronise(self) -> None:
        """After a timeout, keep a late answer from being taken for the next one."""
        self.drain()

    def transfer_time_s(self, count: int) -> float:
        """How long `count` bytes take at the link's baud rate."""
        return count * BITS_PER_BYTE / self.settings.baud_rate

    @abstractmethod
    def _connect(self) -> None: ...

    @abstractmethod
    def _disconnect(self) -> None:
        """Release whatever is held. Never raises, and may be called when nothing is."""

    @abstractmethod
    def _send(self, data: bytes) -> None: ...

    @abstractmethod
    def _receive(self, wait_s: float, end_byte: int | None) -> bytes:
        """Some bytes, or none after `wait_s`. `end_byte` tells a message-based link to stop."""

    def _read_to(self, end: bytes, timeout_s: float | None, or_message_end: bool) -> bytes:
        deadline = self._deadline(timeout_s)
        searched = 0
        while (found := self._buffer.find(end, searched)) < 0:
            if or_message_end and self._message_ended and self._buffer:
                return self._take(len(self._buffer))
            searched = max(0, len(self._buffer) - len(end) + 1)
            self._fill(deadline, end[-1])
        return self._take(found + len(end))

    def _drop_line_end(self) -> None:
        while self._line_end_may_follow and self._buffer:
            self._line_end_may_follow = self._buffer[0] == ord("\r")
            if self._buffer[0] in b"\r\n":
                del self._buffer[0]

    def _deadline(self, timeout_s: float | None) -> float:
        self.listened_first = self.listened_first is not False
        if timeout_s is not None:
            return time.monotonic() + timeout_s
        # A write returns once it is queued, which on a slow line is long before it has gone.
        return max(self._sent_by, time.monotonic()) + self.settings.timeout_s

    def _fill(self, deadline: float, end_byte: int | None) -> None:
        # What has already arrived still counts when the host, not the device, was slow. The
        # second of grace ends even that for a device that never stops sending.
        left_s = deadline - time.monotonic()
        if left_s > -1 and self._collect(max(left_s, 0.0), end_byte):
            if len(self._buffer) > LONGEST_REPLY_BYTES:
                self._buffer.clear()
                raise ProtocolError(f"{self.settings.address} sent a reply with no end")
        elif time.monotonic() >= deadline:
            heard = f", only {bytes(self._buffer[-60:])!r}" if self._buffer else ""
            raise LinkTimeoutError(f"no answer in time from {self.settings.address}{heard}")

    def _collect(self, wait_s: float, end_byte: int | None) -> bool:
        data = self._guarded(lambda: self._receive(wait_s, end_byte))
        if data:
            self._log("<", data)
            self.bytes_received += len(data)
            self._buffer += data
            self._drop_line_end()
            self._sent_by = 0.0
        return bool(data)

    def _take(self, count: int) -> bytes:
        data = bytes(self._buffer[:count])
        del self._buffer[:count]
        return data

    def _guarded(self, step: Callable[[], T]) -> T:
        if not self.is_open:
            raise LinkError(f"{self.settings.address} is not open")
        try:
            return step()
        except OSError as error:
            # A replugged adapter gets its old name back only once the old handle is closed.
            self._close_after = 0.0
            self.close()
            raise LinkError(
                f"lost {self.settings.address} ({error}); check its cable and power"
            ) from error

    def _log(self, event: str, data: bytes = b"") -> None:
        if self.settings.wire_log is None:
            return
        stamp = datetime.now(UTC).isoformat(timespec="microseconds")
        try:
            with self.settings.wire_log.open("a", encoding="ascii") as file:
                file.write(f"{stamp} {event} {repr(data)[1:] if data else ''}\n")
        except OSError as error:
            log.warning("cannot write the wire log: %s", error)


def _sleep_until(moment: float) -> None:
    if (left_s := moment - time.monotonic()) > 0:
        time.sleep(left_s)


def _claim_address(address: str) -> socket.socket | None:
    """Keep this host's other dmactl processes off the address: network ports have no lock."""
    if sys.platform != "linux":
        return None
    claim = socket.socket(socket.AF_UNIX)
    try:
        claim.bind("\0dmactl-link-" + hashlib.sha256(address.encode()).hexdigest())
    except OSError:
        claim.close()
        raise LinkError(f"{address} {IN_USE}") from None
    return claim
