"""NanoVNAs, over USB serial. They measure from port 1 to port 2 only."""

import struct

import numpy as np
from numpy.typing import NDArray

from dmactl_drivers.analysers.base import Analyser

_PROMPT = b"ch>"
_FREQUENCIES, _S11_AND_S21 = "0b001", "0b110"

_READ, _READ_QUEUE, _WRITE_1, _WRITE_2, _WRITE_8 = 0x10, 0x18, 0x20, 0x21, 0x23
_START, _STEP, _POINTS, _QUEUE, _VARIANT, _PROTOCOL = 0x00, 0x10, 0x20, 0x30, 0xF0, 0xF1
_RECORD = struct.Struct("<6iH6x")
_V2_HIGHEST_HZ = 6.3e9  # the LiteVNA's, which is the highest of the family


class _OnePath(Analyser):
    def _check_ports(self, receiver_port: int, source_port: int) -> None:
        if (receiver_port, source_port) != (2, 1):
            raise self._fault("measures from port 1 to port 2 only")


class NanoVna(_OnePath):
    """The text shell of the NanoVNA and NanoVNA-H."""

    fewest_points, most_points = 11, 101  # what every firmware takes

    def _greet(self) -> str:
        self.link.write(b"\r")
        self.link.drain()
        return " ".join(["NanoVNA", *self._command("version")])

    def _set_up(self) -> None:
        frequencies = self._scan(_FREQUENCIES)
        if len(frequencies) != self.points:
            raise self._fault(
                f"answered a scan with {' '.join(frequencies)!r:.80}; it needs firmware whose scan "
                "command takes an output mask, and a frequency within its range"
            )
        self._check_frequencies(self._numbers(frequencies))

    def _restore(self) -> None:
        self._command("resume")

    def _sweep(self, receiver_port: int, source_port: int) -> NDArray[np.complex128]:
        self._check_ports(receiver_port, source_port)
        rows = [self._numbers(line.split()) for line in self._scan(_S11_AND_S21)]
        if any(len(row) != 4 for row in rows):
            raise self._fault("sent a damaged line of data")
        return np.array([complex(row[2], row[3]) for row in rows])

    def _scan(self, mask: str) -> list[str]:
        return self._command(
            f"scan {self.sweep.start_hz} {self.sweep.stop_hz} {self.points} {mask}"
        )

    def _command(self, command: str) -> list[str]:
        self.link.write(command.encode() + b"\r")
        reply = self.link.read_until(_PROMPT).removesuffix(_PROMPT).decode("latin-1")
        lines = [line.strip() for line in reply.splitlines() if line.strip()]
        if lines[:1] != [command]:
            self.link.resynchronise()
            raise self._fault(f"did not echo {command!r}, but sent {reply!r:.60}")
        return lines[1:]


class NanoVnaV2(_OnePath):
    """The binary protocol of the NanoVNA V2 and LiteVNA. Their data are never error-corrected."""

    most_points = 201

    def _greet(self) -> str:
        self.link.write(bytes(8))
        self.link.drain()
        self.link.write(bytes([_READ, _VARIANT, _READ, _PROTOCOL]))
        variant, protocol = self.link.read_exactly(2)
        if (variant, protocol) != (2, 1):
            raise self._fault(f"is variant {variant} with protocol {protocol}, not a NanoVNA V2")
        return "NanoVNA V2"

    def _set_up(self) -> None:
        self._check_frequencies(
            np.minimum([self.sweep.start_hz, self.sweep.stop_hz], _V2_HIGHEST_HZ)
        )
        step_hz = round((self.sweep.stop_hz - self.sweep.start_hz) / (self.points - 1))
        self.link.write(
            struct.pack("<BBQ", _WRITE_8, _START, self.sweep.start_hz)
            + struct.pack("<BBQ", _WRITE_8, _STEP, step_hz)
            + struct.pack("<BBH", _WRITE_2, _POINTS, self.points)
        )

    def _restore(self) -> None:
        """The sweep registers belong to the USB link; the screen's set-up was never touched."""

    def _sweep(self, receiver_port: int, source_port: int) -> NDArray[np.complex128]:
        self._check_ports(receiver_port, source_port)
        # It sweeps without pause. The point under way when the queue is emptied may predate the
        # pattern, so one more is read and the first is dropped.
        count = self.points + 1
        self.link.write(bytes([_WRITE_1, _QUEUE, 0, _READ_QUEUE, _QUEUE, count]))
        records = list(_RECORD.iter_unpack(self.link.read_exactly(count * _RECORD.size)))[1:]
        records.sort(key=lambda record: record[6])
        if [record[6] for record in records] != list(range(self.points)):
            self.link.resynchronise()
            raise self._fault("sent records that do not make up one sweep")
        references = np.array([complex(*record[0:2]) for record in records])
        if not references.all():
            raise self._fault("measured no reference signal")
        return np.asarray(np.array([complex(*record[4:6]) for record in records]) / references)
