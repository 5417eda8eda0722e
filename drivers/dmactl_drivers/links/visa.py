"""VISA resources, through pyvisa-py or a vendor's library."""

import logging
import os
import select
import socket
from contextlib import suppress
from typing import Any

import pyvisa
from pyvisa.constants import (
    VI_TRUE,
    ControlFlow,
    InterfaceType,
    ResourceAttribute,
    SerialTermination,
    StatusCode,
)

from dmactl_drivers.errors import LinkError, LinkTimeoutError
from dmactl_drivers.links.base import IN_USE, Link
from dmactl_drivers.links.diagnosis import open_failure
from dmactl_drivers.links.serial_port import shut_others_out

SOCKET_CHUNK_BYTES = 4096  # The most that pyvisa-py moves in one step.
MESSAGE_CHUNK_BYTES = 65536
_FLOW_CONTROLS = {"xon-xoff": ControlFlow.xon_xoff, "rts-cts": ControlFlow.rts_cts}

# pyvisa-py logs a traceback each time an instrument is absent, and raises as well.
logging.getLogger("pyvisa").addFilter(lambda entry: not str(entry.msg).startswith("Failed to open"))


def resource_manager(library: str) -> Any:
    """pyvisa shares one manager for each library across the process, so it is never closed."""
    try:
        return pyvisa.ResourceManager(library)
    except (OSError, ValueError, pyvisa.Error) as error:
        raise LinkError(
            f"the VISA library {library!r} could not be loaded ({error}); correct visa_library, "
            "or leave it out to use pyvisa-py"
        ) from error


class VisaLink(Link):
    _resource: Any = None
    # pyvisa-py's own socket. Left alone it reports no refused connection, writes with no
    # deadline, and spins on a closed peer; so we wait on it, and pyvisa moves the bytes.
    _socket: socket.socket | None = None
    _serial_port: Any = None

    def resynchronise(self) -> None:
        if not self.is_open or self._resource.resource_class == "SOCKET":
            self.open()  # Only a new connection shuts out an answer that is yet to come.
        else:
            self.drain()

    def drain(self, quiet_s: float = 0.1) -> bytes:
        if not (self.is_open and self._is_message_based):
            return super().drain(quiet_s)
        # Where replies are fetched as messages, a read with no query is itself an error (-420).
        pending = self._take(len(self._buffer))
        try:
            self._resource.clear()
        except (OSError, NotImplementedError, pyvisa.Error):
            self.open()
        return pending

    def _connect(self) -> None:
        manager = resource_manager(self.settings.visa_library)
        try:
            self._resource = manager.open_resource(
                self.settings.address, open_timeout=_milliseconds(self.settings.timeout_s)
            )
            self._prepare()
        except LinkError:
            raise
        except Exception as error:  # pyvisa-py raises bare Exception when it cannot connect.
            raise open_failure(self.settings.address, error) from error

    def _prepare(self) -> None:
        resource = self._resource
        session = getattr(resource.visalib, "sessions", {}).get(resource.session)
        carrier: Any = getattr(session, "interface", None)
        self._is_serial = resource.interface_type == InterfaceType.asrl
        self._is_message_based = not (self._is_serial or resource.resource_class == "SOCKET")
        if isinstance(carrier, socket.socket):
            if number := carrier.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(number, os.strerror(number))
            carrier.getpeername()
            carrier.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            carrier.settimeout(self.settings.timeout_s)
            self._socket = carrier
        elif self._is_serial and carrier is not None:
            carrier.exclusive, self._serial_port = True, carrier
            shut_others_out(carrier, True)
        else:
            self._lock()
        if self._is_serial:
            resource.baud_rate = self.settings.baud_rate
            resource.end_input = SerialTermination.none
            if self.settings.flow_control in _FLOW_CONTROLS:
                resource.flow_control = _FLOW_CONTROLS[self.settings.flow_control]

    def _lock(self) -> None:
        try:
            self._resource.lock_excl(_milliseconds(self.settings.timeout_s))
        except NotImplementedError:
            pass
        except pyvisa.VisaIOError as error:
            if error.error_code in (StatusCode.error_resource_locked, StatusCode.error_timeout):
                raise LinkError(f"{self.settings.address} {IN_USE}") from error

    def _disconnect(self) -> None:
        shut_others_out(self._serial_port, False)
        resource, self._resource, self._socket, self._serial_port = self._resource, None, None, None
        if resource is not None:
            with suppress(Exception):
                resource.close()

    def _send(self, data: bytes) -> None:
        if self._socket is None:
            self._write(data)
            return
        for start in range(0, len(data), SOCKET_CHUNK_BYTES):
            if not select.select([], [self._socket], [], self.settings.timeout_s)[1]:
                raise LinkTimeoutError(f"{self.settings.address} is not taking data")
            self._write(data[start : start + SOCKET_CHUNK_BYTES])

    def _write(self, data: bytes) -> None:
        try:
            timeout_s = self.settings.timeout_s + self.transfer_time_s(len(data))
            self._resource.timeout = _milliseconds(timeout_s)
            self._resource.write_raw(data)
        except pyvisa.VisaIOError as error:
            _raise_unless_timeout(error)
            raise LinkTimeoutError(f"{self.settings.address} is not taking data") from error

    def _receive(self, wait_s: float, end_byte: int | None) -> bytes:
        try:
            if self._socket is not None:
                if not select.select([self._socket], [], [], wait_s)[0]:
                    return b""
                if not (waiting := self._socket.recv(SOCKET_CHUNK_BYTES, socket.MSG_PEEK)):
                    raise OSError("the device closed the connection")
                return self._read(len(waiting), self.settings.timeout_s)
            if self._is_serial and (count := self._resource.bytes_in_buffer):
                return self._read(count, self.settings.timeout_s)
            if wait_s <= 0:
                return b""
            if self._is_serial:
                return self._read(1, wait_s)
            if end_byte is None and not self._is_message_based:  # a vendor's raw socket
                self._resource.set_visa_attribute(ResourceAttribute.termchar_enabled, 0)
                return self._read(1, wait_s)
            if end_byte is not None:
                self._resource.set_visa_attribute(ResourceAttribute.termchar, end_byte)
            enabled = VI_TRUE * (end_byte is not None)
            self._resource.set_visa_attribute(ResourceAttribute.termchar_enabled, enabled)
            data = self._read(MESSAGE_CHUNK_BYTES, wait_s)
            # VXI-11, HiSLIP, USB and GPIB end a message by END, with or without a line feed.
            self._message_ended = len(data) < MESSAGE_CHUNK_BYTES and self._is_message_based
            return data
        except pyvisa.VisaIOError as error:
            _raise_unless_timeout(error)
            return b""

    def _read(self, count: int, timeout_s: float) -> bytes:
        self._resource.timeout = _milliseconds(timeout_s)
        with self._resource.ignore_warning(StatusCode.success_max_count_read):
            return bytes(self._resource.visalib.read(self._resource.session, count)[0])


def _milliseconds(seconds: float) -> int:
    return max(1, round(1000 * seconds))  # pyvisa takes less than 1 to mean "immediately".


def _raise_unless_timeout(error: pyvisa.VisaIOError) -> None:
    if error.error_code != StatusCode.error_timeout:
        raise OSError(str(error)) from error
