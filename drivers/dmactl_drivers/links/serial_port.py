"""Serial devices and pyserial URLs."""

import fcntl
import termios
import time
from contextlib import suppress
from typing import Any

import serial

from dmactl_drivers.errors import LinkTimeoutError
from dmactl_drivers.links.base import Link
from dmactl_drivers.links.diagnosis import open_failure

# Changing pyserial's timeout reconfigures the port, so it stays short and reads loop on it.
POLL_S = 0.02
WRITE_CHUNK_BYTES = 4096  # Some servers take one read for one message, so small ones stay whole.


def shut_others_out(port: Any, shut: bool) -> None:
    """pyserial's `exclusive` is only flock, which stops none but those who ask for it.

    TIOCEXCL makes every later open fail, unless root makes it (ioctl_tty(2)).
    """
    if isinstance(port, serial.Serial):
        with suppress(OSError):
            fcntl.ioctl(port.fileno(), termios.TIOCEXCL if shut else termios.TIOCNXCL)


class SerialLink(Link):
    _port: Any = None

    def _connect(self) -> None:
        address = self.settings.address
        write_timeout_s = self.settings.timeout_s + self.transfer_time_s(WRITE_CHUNK_BYTES)
        try:
            self._port = serial.serial_for_url(
                address,
                baudrate=self.settings.baud_rate,
                timeout=POLL_S,
                # rfc2217 rejects a write timeout; its socket has one of its own.
                write_timeout=None if address.lower().startswith("rfc2217:") else write_timeout_s,
                exclusive=True,
                rtscts=self.settings.flow_control == "rts-cts",
            )
            shut_others_out(self._port, True)
            if self.settings.flow_control == "xon-xoff":
                self._port.xonxoff = True  # Opening without it has cancelled any old XOFF.
        except Exception as error:  # URL handlers and termios raise types of their own.
            raise open_failure(address, error) from error

    def _disconnect(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            shut_others_out(port, False)
            with suppress(OSError):
                port.close()

    def _send(self, data: bytes) -> None:
        try:
            for start in range(0, len(data), WRITE_CHUNK_BYTES):
                self._port.write(data[start : start + WRITE_CHUNK_BYTES])
        except serial.SerialTimeoutException:
            raise LinkTimeoutError(f"{self.settings.address} is not taking data") from None

    def _receive(self, wait_s: float, end_byte: int | None) -> bytes:
        deadline = time.monotonic() + wait_s
        data = b""
        while not data and time.monotonic() < deadline:
            data = self._port.read(1)
        # socket:// ports report at most one byte waiting, hence the loop.
        while len(data) < 65536 and (waiting := self._port.in_waiting):
            data += self._port.read(waiting)
        return data
