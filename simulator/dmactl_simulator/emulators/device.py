"""The interface of an emulated device, which takes bytes from a port and answers in bytes."""

from abc import ABC, abstractmethod


class Device(ABC):
    """Each method returns the bytes that the device sends. A port calls one at a time."""

    @abstractmethod
    def receive(self, data: bytes) -> bytes:
        """Take bytes from the host, cut at any place. May sleep, as a busy device would."""

    def connected(self) -> bytes:
        """The host has opened the port."""
        return b""

    def reboot(self) -> bytes:
        """Power has come back: forget everything that the real device would."""
        return b""

    def idle(self) -> bytes:
        """Called about every 50 ms while nothing arrives."""
        return b""


class LineDevice(Device):
    """A device that acts on whole lines."""

    line_end = b"\n"
    _partial = b""

    @abstractmethod
    def answer(self, line: str) -> str | bytes | None:
        """Act on a stripped line. Text is sent with `line_end` after it, bytes as they are."""

    def receive(self, data: bytes) -> bytes:
        *lines, self._partial = (self._partial + data).split(self.line_end)
        sent = b""
        for line in lines:
            reply = self.answer(line.decode("latin-1").strip())
            if isinstance(reply, str):
                reply = reply.encode("latin-1") + self.line_end
            sent += reply or b""
        return sent

    def connected(self) -> bytes:
        self._partial = b""
        return b""
