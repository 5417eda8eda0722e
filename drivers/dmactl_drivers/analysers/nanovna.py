"""NanoVNAs, over USB serial. They measure from port 1 to port 2 only.

Their firmware takes any frequency and returns numbers for it, so each model's range is kept here.
"""

import re
import struct

import numpy as np
from numpy.typing import NDArray

from dmactl_drivers.analysers.base import Analyser
from dmactl_drivers.links import get_in_step

_PROMPT = b"ch>"
_FREQUENCIES, _S11_AND_S21 = "0b001", "0b110"
_LOWEST_HZ = 10e3
# By a word of `info`, as in NanoVNA-Saver's Hardware/. Any other has the NanoVNA-H's synthesiser,
# whose last harmonic ends at FREQUENCY_MAX (DiSlord/NanoVNA-D, nanovna.h).
_HIGHEST_HZ = {
    "NanoVNA-F_V2": 3e9,
    "NanoVNA-F_V3": 6.3e9,
    "NanoVNA-F": 1.5e9,
    "JNCRadio_VNA_3G": 3e9,
    "SV4401A": 4.4e9,
    "SV6301A": 6.3e9,
}
_USUAL_HIGHEST_HZ = 2.7e9
_SLOWEST_POINT_S = 0.25  # two receivers, at 10 Hz of bandwidth

_READ, _READ_QUEUE, _WRITE_1, _WRITE_2, _WRITE_8 = 0x10, 0x18, 0x20, 0x21, 0x23
_START, _STEP, _POINTS, _REPEATS, _MODE, _QUEUE = 0x00, 0x10, 0x20, 0x22, 0x26, 0x30
_VARIANT, _PROTOCOL, _BOARD, _MAJOR, _MINOR = range(0xF0, 0xF5)
_MEASUREMENTS, _BACK_TO_SCREEN = 0, 2  # values of _MODE
_RECORD = struct.Struct("<6iH6x")
_V2_HIGHEST_HZ, _LITE_HIGHEST_HZ = 4.4e9, 6.3e9  # NanoVNA2-firmware, common.hpp; NanoVNA-Saver
_LAST_WITH_BAD_FIRST_POINT = (1, 1)  # "1.0.1" in NanoVNA-Saver, Hardware/NanoVNA_V2.py


class _OnePath(Analyser):
    def _check_ports(self, receiver_port: int, source_port: int) -> None:
        if (receiver_port, source_port) != (2, 1):
            raise self._fault("measures from port 1 to port 2 only")

    def _check_range(self, highest_hz: float) -> None:
        ends_hz = [self.sweep.start_hz, self.sweep.stop_hz]
        self._check_frequencies(np.clip(ends_hz, _LOWEST_HZ, highest_hz))

    @property
    def _sweep_timeout_s(self) -> float:
        return self.link.settings.timeout_s + _SLOWEST_POINT_S * (self.points - self.fewest_points)


class NanoVna(_OnePath):
    """The text shell of the NanoVNA and NanoVNA-H."""

    fewest_points, most_points = 11, 101  # what every firmware takes
    _undo: tuple[str, ...] = ()

    def _greet(self) -> str:
        self.link.write(b"\r")
        self.link.drain()
        return get_in_step(self.link, lambda: " ".join(["NanoVNA", *self._command("version")]))

    def _set_up(self) -> None:
        info = " ".join(self._command("info"))
        known = (highest_hz for name, highest_hz in _HIGHEST_HZ.items() if name in info)
        self._check_range(next(known, _USUAL_HIGHEST_HZ))
        # `scan` keeps its number of points for the screen's own sweep.
        sweep = re.fullmatch(r"\d+ \d+ \d+", " ".join(self._command("sweep")))
        self._undo = (f"sweep {sweep[0]}", "resume") if sweep else ("resume",)
        frequencies = self._scan(_FREQUENCIES)
        if len(frequencies) != self.points:
            raise self._fault(
                f"answered a scan with {' '.join(frequencies)!r:.80}; it needs firmware whose scan "
                "command takes an output mask, and a frequency within its range"
            )
        self._check_frequencies(self._numbers(frequencies))

    def _restore(self) -> None:
        undo, self._undo = self._undo, ()
        for command in undo:
            self._command(command)

    def _sweep(self, receiver_port: int, source_port: int) -> NDArray[np.complex128]:
        self._check_ports(receiver_port, source_port)
        rows = [self._numbers(line.split()) for line in self._scan(_S11_AND_S21)]
        if any(len(row) != 4 for row in rows):
            raise self._fault("sent a damaged line of data")
        return np.array([complex(row[2], row[3]) for row in rows])

    def _scan(self, mask: str) -> list[str]:
        command = f"scan {self.sweep.start_hz} {self.sweep.stop_hz} {self.points} {mask}"
        return self._command(command, self._sweep_timeout_s)

    def _command(self, command: str, timeout_s: float | None = None) -> list[str]:
        self.link.write(command.encode() + b"\r")
        reply = self.link.read_until(_PROMPT, timeout_s).removesuffix(_PROMPT).decode("latin-1")
        lines = [line.strip() for line in reply.splitlines() if line.strip()]
        if lines[:1] != [command]:
            raise self._fault(f"did not echo {command!r}, but sent {reply!r:.60}")
        return lines[1:]


class NanoVnaV2(_OnePath):
    """The binary protocol of the NanoVNA V2 and LiteVNA. Their data are never error-corrected."""

    most_points = 201
    _firmware = (0, 0)
    _spare_points = 0
    _took_the_screen = False

    def _greet(self) -> str:
        self.link.write(bytes(8))
        self.link.drain()
        return get_in_step(self.link, self._identify)

    def _identify(self) -> str:
        registers = _VARIANT, _PROTOCOL, _BOARD, _MAJOR, _MINOR
        self.link.write(b"".join(bytes([_READ, register]) for register in registers))
        variant, protocol, board, major, minor = self.link.read_exactly(len(registers))
        if (variant, protocol) != (2, 1):
            raise self._fault(f"is variant {variant} with protocol {protocol}, not a NanoVNA V2")
        self._firmware = major, minor
        # NanoVNA-Saver knows a LiteVNA by board 2 and firmware 2.2; a V2's firmware is 1.x.
        model = "LiteVNA" if (board, major) == (2, 2) else "NanoVNA V2"
        return f"{model}, firmware {major}.{minor}"

    def _set_up(self) -> None:
        self._check_range(_LITE_HIGHEST_HZ if "Lite" in self.identity else _V2_HIGHEST_HZ)
        step_hz = round((self.sweep.stop_hz - self.sweep.start_hz) / (self.points - 1))
        self._spare_points = int(self._firmware <= _LAST_WITH_BAD_FIRST_POINT)
        start_hz = max(0, self.sweep.start_hz - self._spare_points * step_hz)
        self._took_the_screen = True
        self.link.write(
            struct.pack("<BBB", _WRITE_1, _MODE, _MEASUREMENTS)
            + struct.pack("<BBQ", _WRITE_8, _START, start_hz)
            + struct.pack("<BBQ", _WRITE_8, _STEP, step_hz)
            + struct.pack("<BBH", _WRITE_2, _POINTS, self.points + self._spare_points)
            + struct.pack("<BBH", _WRITE_2, _REPEATS, 1)
        )

    def _restore(self) -> None:
        """The sweep registers belong to the USB link, so the screen's own set-up is untouched."""
        if self._took_the_screen:
            self._took_the_screen = False
            self.link.write(bytes([_WRITE_1, _MODE, _BACK_TO_SCREEN]))
            self._identify()  # Its answer shows that the write has arrived.

    def _sweep(self, receiver_port: int, source_port: int) -> NDArray[np.complex128]:
        self._check_ports(receiver_port, source_port)
        # It sweeps without pause. The point under way when the queue is emptied may predate the
        # pattern, so one more is read and the first is dropped.
        swept = self.points + self._spare_points
        self.link.write(bytes([_WRITE_1, _QUEUE, 0, _READ_QUEUE, _QUEUE, swept + 1]))
        data = self.link.read_exactly((swept + 1) * _RECORD.size, self._sweep_timeout_s)
        records = sorted(list(_RECORD.iter_unpack(data))[1:], key=lambda record: record[6])
        if [record[6] for record in records] != list(range(swept)):
            raise self._fault("sent records that do not make up one sweep")
        records = records[self._spare_points :]
        references = np.array([complex(*record[0:2]) for record in records])
        if not references.all():
            raise self._fault("measured no reference signal")
        return np.asarray(np.array([complex(*record[4:6]) for record in records]) / references)
