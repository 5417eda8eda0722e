"""The base class of links: buffering, deadlines, exclusive use and the wire log."""

import hashlib
import itertools
import logging
import socket
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Self, TypeVar

from dmactl_drivers.errors import LinkError, LinkTimeoutError, ProtocolError

T = TypeVar("T")
BITS_PER_BYTE = 10  # 8N1
LONGEST_REPLY_BYTES = 64 * 2**20
QUIET_S, LONGEST_QUIET_S = 0.02, 1.0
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


class Link(ABC):
    """A byte stream to one device, for one thread at a time.

    A read returns all that was asked for, or raises `LinkTimeoutError` once its `timeout_s` (by
    default the link's own) has passed; call `resynchronise` after that. A lost link closes
    itself and raises `LinkError`; `open` may then be called again.
    """

    def __init__(self, settings: LinkSettings) -> None:
        self.settings = settings
        self.is_open = False
        self.bytes_sent = 0
        self.bytes_received = 0
        self._buffer = bytearray()
        self._sent_by = 0.0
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
        self.is_open = True
        self._log("open")

    def close(self) -> None:
        if self.is_open:
            self._log("close")
        self.is_open = False
        self._buffer.clear()
        self._sent_by = 0.0
        self._disconnect()
        if self._claim is not None:
            self._claim.close()
            self._claim = None

    def write(self, data: bytes) -> None:
        """Send bytes. After a timeout, some of them may have gone."""
        self._log(">", data)
        self._guarded(lambda: self._send(data))
        self.bytes_sent += len(data)
        self._sent_by = max(self._sent_by, time.monotonic()) + self.transfer_time_s(len(data))

    def wait_until_sent(self) -> None:
        """For a device that never answers: wait as long as the baud rate says that it takes."""
        time.sleep(max(0.0, self._sent_by - time.monotonic()))

    def write_line(self, text: str) -> None:
        """Send one ASCII line. Text that would become two commands is refused."""
        if not text.isascii() or "\n" in text or "\r" in text:
            raise ProtocolError(f"{text!r} is not one line of ASCII, so it was not sent")
        self.write(text.encode() + self.settings.line_end)

    def read_exactly(self, count: int, timeout_s: float | None = None) -> bytes:
        """The next `count` bytes, whatever they hold."""
        deadline = self._deadline(timeout_s)
        while len(self._buffer) < count:
            self._fill(deadline, count - len(self._buffer), None)
        return self._take(count)

    def read_until(self, end: bytes, timeout_s: float | None = None) -> bytes:
        """Everything up to and including the next `end`."""
        deadline = self._deadline(timeout_s)
        searched = 0
        while (found := self._buffer.find(end, searched)) < 0:
            searched = max(0, len(self._buffer) - len(end) + 1)
            self._fill(deadline, 65536, end[-1])
        return self._take(found + len(end))

    def read_line(self, timeout_s: float | None = None) -> str:
        """The next line, without its end or the white space around it."""
        line = self.read_until(self.settings.line_end, timeout_s)
        return line.decode("ascii", "replace").strip()

    def query(self, text: str, timeout_s: float | None = None) -> str:
        """Send a line and return the line that answers it."""
        self.write_line(text)
        return self.read_line(timeout_s)

    def read_pending(self, wait_s: float = 0.0) -> bytes:
        """What has arrived unasked; if nothing has, what arrives first within `wait_s`."""
        self._collect(0.0 if self._buffer else wait_s, 65536, None)
        return self._take(len(self._buffer))

    def drain(self, quiet_s: float = 0.1) -> bytes:
        """Everything that arrives until the device has been silent for `quiet_s`."""
        deadline = self._deadline(self.settings.timeout_s + quiet_s)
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

    def get_in_step(self, ask: Callable[[], T], patience_s: float | None = None) -> T:
        """The answer to a harmless question, once it is sure that it answers this very asking.

        A stale line leaves every later reply one behind, and each of those looks plausible. So
        two answers in a row must agree, and silence must follow them.
        """
        deadline = self._deadline(patience_s)
        self.read_pending()
        for attempt in itertools.count():
            first, asked_at = ask(), time.monotonic()
            second = ask()
            extra = self.drain(min(QUIET_S + 2 * (time.monotonic() - asked_at), LONGEST_QUIET_S))
            if first == second and not extra.strip():
                break
            if attempt and time.monotonic() > deadline:
                raise ProtocolError(
                    f"{self.settings.address} does not answer one question twice alike "
                    f"({first!r:.60}, then {second!r:.60}, then {extra[:40]!r}); check the cable "
                    "and baud_rate"
                )
        return first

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
    def _receive(self, wait_s: float, wanted: int, end_byte: int | None) -> bytes:
        """Some bytes, or none after `wait_s`. The rest tells a message-based link when to stop."""

    def _deadline(self, timeout_s: float | None) -> float:
        if timeout_s is not None:
            return time.monotonic() + timeout_s
        # A write returns once it is queued, which on a slow line is long before it has gone.
        return max(self._sent_by, time.monotonic()) + self.settings.timeout_s

    def _fill(self, deadline: float, wanted: int, end_byte: int | None) -> None:
        # What has already arrived still counts when the host, not the device, was slow. The
        # second of grace ends even that for a device that never stops sending.
        left_s = deadline - time.monotonic()
        if left_s > -1 and self._collect(max(left_s, 0.0), wanted, end_byte):
            if len(self._buffer) > LONGEST_REPLY_BYTES:
                self._buffer.clear()
                raise ProtocolError(f"{self.settings.address} sent a reply with no end")
        elif time.monotonic() >= deadline:
            heard = f", only {bytes(self._buffer[-60:])!r}" if self._buffer else ""
            raise LinkTimeoutError(f"no answer in time from {self.settings.address}{heard}")

    def _collect(self, wait_s: float, wanted: int, end_byte: int | None) -> bool:
        data = self._guarded(lambda: self._receive(wait_s, wanted, end_byte))
        if data:
            self._log("<", data)
            self.bytes_received += len(data)
            self._buffer += data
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
