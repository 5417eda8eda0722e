"""Bench analysers that speak SCPI. They use channel 1, with its calibration, and never preset."""

import re
from abc import abstractmethod
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from dmactl_drivers.analysers.base import Analyser, SweepSettings
from dmactl_drivers.analysers.instrument import TextInstrument
from dmactl_drivers.errors import LinkTimeoutError, ProtocolError
from dmactl_drivers.links import Link
from dmactl_drivers.scpi_text import check_error_queue, take_errors

_TRACE = "dmactl"
# An error-corrected reading sweeps once from each calibrated port.
_SWEEPS_ALLOWED = 8
_CORRECTION = "SENS1:CORR:STAT"
# Our trace may inherit these from the user's. The first two exist only with an option.
_PROCESSING = ("CALC1:TRAN:TIME:STAT", "CALC1:FILT:TIME:STAT", "CALC1:SMO:STAT")
_OPTIONAL_WAIT_S = 0.5


class ScpiAnalyser(Analyser, TextInstrument):
    """A family says how it is recognised, held, triggered and read, and how it adds a trace."""

    identities: ClassVar[str]
    settings: ClassVar[dict[str, object]]
    trigger: ClassVar[str]
    data_query: ClassVar[str]
    bandwidth: ClassVar[str] = "SENS1:BAND"
    interpolation: ClassVar[str | None] = None  # where it can be switched off
    tells_sweep_time: ClassVar[bool] = True

    def __init__(self, link: Link, sweep: SweepSettings) -> None:
        super().__init__(link, sweep)
        self._ports: tuple[int, int] | None = None
        self._undo_trace: list[str] = []
        self._processing: list[str] = []
        self._was_corrected = False
        self._sweep_timeout_s = 0.0

    @abstractmethod
    def _reserve_trace(self) -> None:
        """Select a trace of our own, and put the commands that remove it in `_undo_trace`."""

    @abstractmethod
    def _define_trace(self, receiver_port: int, source_port: int) -> None: ...

    def _check_errors(self, doing: str) -> None:
        check_error_queue(self.link, self.noun, doing)

    def _set_up(self) -> None:
        if not re.search(self.identities, self.identity, re.IGNORECASE):
            raise self._fault(f"is {self.identity!r:.100}, which is not of this driver's family")
        self.link.write_line("*CLS")
        # A PNA tells of its correction only while a trace is selected, so ours is made first.
        self._reserve_trace()
        self._check_errors("a trace of dmactl's own")
        self._was_corrected = _is_on(self._ask_if_known(f"{_CORRECTION}?"))
        if self._was_corrected and self.interpolation:
            self._borrow({self.interpolation: 1})
        self._borrow({"SENS1:SWE:TYPE": "LIN"})
        self._borrow(
            {
                "SENS1:FREQ:STAR": self.sweep.start_hz,
                "SENS1:FREQ:STOP": self.sweep.stop_hz,
                "SENS1:SWE:POIN": self.points,
                self.bandwidth: self.sweep.if_bandwidth_hz,
                "SOUR1:POW": self.sweep.power_dbm,
                "SENS1:AVER:STAT": "OFF",
                **self.settings,
            }
        )
        self._processing = [each for each in _PROCESSING if _is_on(self._ask_if_known(f"{each}?"))]
        self._undo[:0] = [f"{each} ON" for each in self._processing]
        self._check_sweep()
        if not self._regain_correction():
            raise self._fault(
                "switches its error correction off for this sweep; calibrate it with a linear "
                "sweep that covers the carrier, the tones and any gate's span"
            )
        self._check_sweep()  # Switching the correction on can bring its own sweep back.

    def _check_sweep(self) -> None:
        self._check_frequencies(
            [self._ask_number(f"SENS1:FREQ:{end}?") for end in ("STAR", "STOP")]
        )
        if self.sweep.power_dbm is not None:
            self._check_power(self._ask_number("SOUR1:POW?"))

    def _restore(self) -> None:
        self._ports = None
        try:
            super()._restore()
        finally:
            is_back, self._was_corrected = self._regain_correction(), False
            self._undo, self._undo_trace = self._undo_trace, []
            super()._restore()
        if not is_back:
            raise self._fault("has its error correction off; switch it on again")

    def _regain_correction(self) -> bool:
        """A PNA drops it in silence when the sweep's type changes, or its range grows.

        See "Error Correction and Interpolation" in Keysight's help.
        """
        if not self._was_corrected or _is_on(self._ask(f"{_CORRECTION}?")):
            return True
        self.link.write_line(f"{_CORRECTION} ON")
        return not take_errors(self.link) and _is_on(self._ask(f"{_CORRECTION}?"))

    def _ask_if_known(self, query: str) -> str | None:
        """None from an instrument that lacks the feature, and so only queues an error."""
        try:
            return self._ask(query, min(_OPTIONAL_WAIT_S, self.link.settings.timeout_s))
        except ProtocolError:
            return None
        except LinkTimeoutError:  # It queued no error, so it was only slow.
            return self._ask(query)

    def _sweep(self, receiver_port: int, source_port: int) -> NDArray[np.complex128]:
        if self._ports != (receiver_port, source_port):
            self._ports = None
            self._define_trace(receiver_port, source_port)
            for header in self._processing:
                self.link.write_line(f"{header} OFF")
            self._check_errors(f"a trace from port {source_port} to port {receiver_port}")
            self._ports = receiver_port, source_port
            sweep_s = self._sweep_time_s(self._ask_number(f"{self.bandwidth}?"))
            if self.tells_sweep_time:  # The user may have set a dwell.
                sweep_s = max(sweep_s, self._ask_number("SENS1:SWE:TIME?"))
            self._sweep_timeout_s = self.link.settings.timeout_s + _SWEEPS_ALLOWED * sweep_s
        self.link.write_line(self.trigger)
        self._wait_until_done(self._sweep_timeout_s)
        numbers = self._ask_numbers(self.data_query)
        self._check_errors("a sweep")
        if len(numbers) % 2:
            raise self._fault("sent a real part with no imaginary part")
        return numbers[0::2] + 1j * numbers[1::2]

    def _ask_numbers(self, query: str) -> NDArray[np.float64]:
        """Read a list, or an IEEE 488.2 block of little-endian doubles, which may hold newlines."""
        self.link.write_line(query)
        first = self.link.read_exactly(1)
        if first != b"#":
            return self._numbers((first.decode("latin-1") + self.link.read_line()).split(","))
        digits = self.link.read_exactly(1)
        length = self.link.read_exactly(int(digits)) if digits.isdigit() else b""
        if not length.isdigit() or int(length) % 8:
            raise self._fault(f"sent a block with the header {b'#' + digits + length!r}")
        return np.frombuffer(self.link.read_block(int(length)), "<f8").astype(np.float64)


def _is_on(reply: str | None) -> bool:
    return (reply or "").lstrip("+").upper() in ("1", "ON")


class _NamedTraces(ScpiAnalyser):
    """Traces are known by name."""

    catalogue_query: ClassVar[str]

    def _reserve_trace(self) -> None:
        selected = self._ask("CALC1:PAR:SEL?").strip("'\"")
        if selected not in ("", _TRACE):
            quoted = selected.replace("'", "''")  # The user named it, so it must stay a string.
            self._undo_trace.insert(0, f"CALC1:PAR:SEL '{quoted}'")
        self._define_trace(2, 1)
        self._undo_trace.insert(0, f"CALC1:PAR:DEL '{_TRACE}'")

    def _define_trace(self, receiver_port: int, source_port: int) -> None:
        if _TRACE in self._ask(self.catalogue_query).strip("'\"").lower().split(","):
            self.link.write_line(f"CALC1:PAR:DEL '{_TRACE}'")
        self.link.write_line(self._definition(receiver_port, source_port))
        self.link.write_line(f"CALC1:PAR:SEL '{_TRACE}'")

    @abstractmethod
    def _definition(self, receiver_port: int, source_port: int) -> str: ...


class KeysightPna(_NamedTraces):
    identities = r"^(keysight|agilent).*,\s*(N52|E83[56]|M9[348]|P[59]\d\d\d|E508)"
    settings: ClassVar[dict[str, object]] = {
        "FORM": "REAL,64",
        "FORM:BORD": "SWAP",
        "TRIG:SOUR": "IMM",
        "SENS1:SWE:MODE": "HOLD",
    }
    trigger = "SENS1:SWE:MODE SING"
    data_query = "CALC1:DATA? SDATA"
    interpolation = "SENS1:CORR:INT"
    catalogue_query = "CALC1:PAR:CAT:EXT?"

    def _definition(self, receiver_port: int, source_port: int) -> str:
        gap = "_" if max(receiver_port, source_port) > 9 else ""
        return f"CALC1:PAR:DEF:EXT '{_TRACE}','S{receiver_port}{gap}{source_port}'"


class RohdeSchwarzZnb(_NamedTraces):
    identities = r"^rohde.*,\s*ZN"
    settings: ClassVar[dict[str, object]] = {
        "FORM": "REAL,64",
        "FORM:BORD": "SWAP",
        "TRIG1:SOUR": "IMM",
        "SENS1:SWE:COUN": 1,
        "INIT1:CONT": "OFF",
    }
    trigger = "INIT1:IMM"
    data_query = "CALC1:DATA? SDAT"
    catalogue_query = "CALC1:PAR:CAT?"

    def _definition(self, receiver_port: int, source_port: int) -> str:
        width = 2 if max(receiver_port, source_port) > 9 else 1
        return f"CALC1:PAR:SDEF '{_TRACE}','S{receiver_port:0{width}}{source_port:0{width}}'"


class KeysightEna(ScpiAnalyser):
    """Traces are known by number, so ours goes after the user's. The E5080 counts as a PNA."""

    identities = r"^(keysight|agilent).*,\s*E50[67]"
    settings: ClassVar[dict[str, object]] = {
        "FORM:DATA": "REAL",
        "FORM:BORD": "SWAP",
        "TRIG:SOUR": "BUS",
        "INIT1:CONT": "ON",
    }
    trigger = "TRIG:SEQ:SING"
    data_query = "CALC1:DATA:SDAT?"
    _trace = 0

    def _reserve_trace(self) -> None:
        count = self._whole_number(self._ask("CALC1:PAR:COUN?"))
        if active := self._ask_if_known("SERV:CHAN1:TRAC:ACT?"):
            self._undo_trace.insert(0, f"CALC1:PAR{self._whole_number(active)}:SEL")
        self._undo_trace.insert(0, f"CALC1:PAR:COUN {count}")
        self._trace = count + 1
        self.link.write_line(f"CALC1:PAR:COUN {self._trace}")
        self.link.write_line(f"CALC1:PAR{self._trace}:SEL")

    def _define_trace(self, receiver_port: int, source_port: int) -> None:
        self.link.write_line(f"CALC1:PAR{self._trace}:DEF S{receiver_port}{source_port}")
        self.link.write_line(f"CALC1:PAR{self._trace}:SEL")


class CopperMountain(KeysightEna):
    """The ENA's commands, as far as QCoDeS's driver confirms them, with data as text."""

    identities = r"^(cmt|copper mountain|planar)"
    bandwidth = "SENS1:BWID"
    tells_sweep_time = False
    settings: ClassVar[dict[str, object]] = {
        "FORM:DATA": "ASC",
        "TRIG:SOUR": "BUS",
        "INIT1:CONT": "ON",
    }
