"""Serve an emulated device on a pseudo-terminal or a loopback TCP port, from its own thread."""

import fcntl
import os
import select
import socket
import struct
import termios
import threading
import tty
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Self

from dmactl_simulator.emulators.device import Device
from dmactl_simulator.emulators.faults import Faults

IDLE_S = 0.05
_TIOCGEXCL = 0x80045440  # Linux's; termios lacks it


class Port(ABC):
    """Serves from construction until `close`. `address` stays the same through replugging.

    Hold `lock` to look at the device, or change it, between two of its steps.
    """

    address: str

    def __init__(self, device: Device, faults: Faults | None) -> None:
        self.device = device
        self.faults = faults or Faults()
        self.lock = threading.RLock()
        self._outbox = bytearray()
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None
        self.plug()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def plug(self) -> None:
        """Put the cable back. The device keeps its state, as one with its own supply would."""
        if self._thread is None:
            self._attach()
            self._stop.clear()
            self._wake_read, self._wake_write = os.pipe()
            self._thread = threading.Thread(target=self._serve, name="emulator", daemon=True)
            self._thread.start()

    def unplug(self) -> None:
        """Pull the cable: the host's handle goes dead, and the address cannot be opened."""
        if self._thread is not None:
            self._stop.set()
            os.close(self._wake_write)
            self._thread.join()
            self._thread = None
            os.close(self._wake_read)
            self._outbox.clear()
            self._detach()

    def reboot(self) -> None:
        """Restart the device with the cable in place."""
        with self.lock:
            self._outbox.clear()
            self._emit(self.device.reboot())

    def send(self, data: bytes) -> None:
        """Send bytes to the host that the device did not."""
        with self.lock:
            self._emit(data)

    def close(self) -> None:
        self.unplug()

    @abstractmethod
    def _attach(self) -> None: ...

    @abstractmethod
    def _detach(self) -> None: ...

    @abstractmethod
    def _descriptors(self) -> list[int]:
        """What to wait on. The last one carries the data."""

    @abstractmethod
    def _read(self, descriptor: int) -> bytes: ...

    def _serve(self) -> None:
        while not self._stop.is_set():
            descriptors = self._descriptors()
            sending = descriptors[-1:] if self._outbox else []
            readable = select.select([self._wake_read, *descriptors], sending, [], IDLE_S)[0]
            with self.lock:
                if self._wake_read in readable:
                    return
                if not readable:
                    self._emit(self.device.idle())
                elif data := self._through_cable(self._read(readable[0])):
                    self._emit(self.device.receive(data))

    def _through_cable(self, data: bytes) -> bytes:
        data, late_s = self.faults.spoil(data)
        if late_s:
            self._stop.wait(late_s)
        return data

    def _emit(self, data: bytes) -> None:
        if self._stop.is_set():
            return
        if not self.faults.mute:
            self._outbox += self._through_cable(data)
        if self._outbox:
            try:
                del self._outbox[: os.write(self._descriptors()[-1], self._outbox)]
            except BlockingIOError:
                pass
            except OSError:
                self._outbox.clear()

    def _host_connected(self) -> None:
        self._outbox.clear()
        self._emit(self.faults.at_open + self.device.connected())


class PtyPort(Port):
    """A serial port at `path`, a symbolic link that is stable like a `/dev/serial/by-id` name.

    A pseudo-terminal has no DTR line, so the flush of input with which pyserial ends its `open`
    is taken as the sign that the host has connected.
    """

    def __init__(self, device: Device, path: Path, faults: Faults | None = None) -> None:
        self._path = path
        self.address = str(path)
        super().__init__(device, faults)

    @property
    def visa_resource(self) -> str:
        return f"ASRL{self.address}::INSTR"

    def _attach(self) -> None:
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave, termios.TCSANOW)
        fcntl.ioctl(self._master, termios.TIOCPKT, struct.pack("i", 1))
        os.set_blocking(self._master, False)
        if self._path.is_symlink():
            self._path.unlink()
        self._path.symlink_to(os.ttyname(self._slave))

    def _detach(self) -> None:
        self._path.unlink(missing_ok=True)
        os.close(self._master)
        os.close(self._slave)

    def _descriptors(self) -> list[int]:
        self._forget_a_dead_holder()
        return [self._master]

    def _forget_a_dead_holder(self) -> None:
        """A real port stops being exclusive at its last close, but we keep this one open."""
        with suppress(OSError):
            if any(fcntl.ioctl(self._slave, _TIOCGEXCL, bytes(4))):
                fcntl.flock(self._slave, fcntl.LOCK_EX | fcntl.LOCK_NB)
                fcntl.ioctl(self._slave, termios.TIOCNXCL)
                fcntl.flock(self._slave, fcntl.LOCK_UN)

    def _read(self, descriptor: int) -> bytes:
        try:
            packet = os.read(descriptor, 65536)
        except BlockingIOError:
            return b""
        if packet[0] & termios.TIOCPKT_FLUSHREAD:
            self._host_connected()
        return packet[1:]


class TcpPort(Port):
    """A free port on 127.0.0.1. `address` is its VISA resource, and `url` is for pyserial.

    It serves one client: a new connection closes the one before.
    """

    def __init__(self, device: Device, faults: Faults | None = None) -> None:
        self._client: socket.socket | None = None
        self._listener = _bound_socket(0)
        self.port_number: int = self._listener.getsockname()[1]
        self.address = f"TCPIP0::127.0.0.1::{self.port_number}::SOCKET"
        self.url = f"socket://127.0.0.1:{self.port_number}"
        super().__init__(device, faults)

    def reboot(self) -> None:
        """Restart the device, which ends its connection."""
        with self.lock:
            self.device.reboot()
            if self._client is not None:
                with suppress(OSError):
                    self._client.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        super().close()
        self._listener.close()

    def _attach(self) -> None:
        self._listener.listen()

    def _detach(self) -> None:
        self._listener.close()
        self._drop_client()
        # Bound but not listening: connections are refused, and nobody else takes the number.
        self._listener = _bound_socket(self.port_number)

    def _descriptors(self) -> list[int]:
        return [each.fileno() for each in (self._listener, self._client) if each is not None]

    def _read(self, descriptor: int) -> bytes:
        if self._client is None or descriptor != self._client.fileno():
            self._drop_client()
            self._client = self._listener.accept()[0]
            self._client.setblocking(False)
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._host_connected()
            return b""
        with suppress(OSError):
            if data := self._client.recv(65536):
                return data
        self._drop_client()
        return b""

    def _emit(self, data: bytes) -> None:
        if self._client is not None:
            super()._emit(data)

    def _drop_client(self) -> None:
        if self._client is not None:
            self._client.close()
        self._client = None
        self._outbox.clear()


def _bound_socket(port_number: int) -> socket.socket:
    bound = socket.socket()
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    bound.bind(("127.0.0.1", port_number))
    return bound
