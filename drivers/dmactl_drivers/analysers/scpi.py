"""Bench analysers that speak SCPI. They use channel 1, with its calibration, and never preset."""

import re
from abc import abstractmethod
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from dmactl_drivers.analysers.base import Analyser, SweepSettings
from dmactl_drivers.analysers.instrument import TextInstrument
from dmactl_drivers.links import Link
from dmactl_drivers.scpi_text import check_error_queue

_TRACE = "dmactl"
# An error-corrected reading sweeps once from each calibrated port.
_SWEEPS_ALLOWED = 8


class ScpiAnalyser(Analyser, TextInstrument):
    """A family says how it is recognised, held, triggered and read, and how it adds a trace."""

    identities: ClassVar[str]
    settings: ClassVar[dict[str, object]]
    trigger: ClassVar[str]
    data_query: ClassVar[str]
    frequency_query: ClassVar[str]

    def __init__(self, link: Link, sweep: SweepSettings) -> None:
        super().__init__(link, sweep)
        self._ports: tuple[int, int] | None = None
        self._undo_trace: list[str] = []
        self._sweep_timeout_s = 0.0

    @abstractmethod
    def _reserve_trace(self) -> list[str]:
        """Make room for a trace of our own. Returns the commands that remove it."""

    @abstractmethod
    def _define_trace(self, receiver_port: int, source_port: int) -> None: ...

    def _check_errors(self, doing: str) -> None:
        check_error_queue(self.link, "analyser", doing)

    def _set_up(self) -> None:
        if not re.search(self.identities, self.identity, re.IGNORECASE):
            raise self._fault(f"is {self.identity!r:.100}, which is not of this driver's family")
        self.link.write_line("*CLS")
        self._borrow(
            {
                "SENS1:SWE:TYPE": "LIN",
                "SENS1:FREQ:STAR": self.sweep.start_hz,
                "SENS1:FREQ:STOP": self.sweep.stop_hz,
                "SENS1:SWE:POIN": self.points,
                "SENS1:BWID": self.sweep.if_bandwidth_hz,
                "SOUR1:POW": self.sweep.power_dbm,
                "SENS1:AVER:STAT": "OFF",
                **self.settings,
            }
        )
        self._undo_trace = self._reserve_trace()
        self._check_errors("a trace of dmactl's own")
        self._check_frequencies(self._ask_numbers(self.frequency_query))

    def _restore(self) -> None:
        undo, self._undo_trace, self._ports = self._undo_trace, [], None
        for command in undo:
            self.link.write_line(command)
        super()._restore()

    def _sweep(self, receiver_port: int, source_port: int) -> NDArray[np.complex128]:
        if self._ports != (receiver_port, source_port):
            self._ports = None
            self._define_trace(receiver_port, source_port)
            self._check_errors(f"a trace from port {source_port} to port {receiver_port}")
            self._ports = receiver_port, source_port
            sweep_s = self._numbers([self._ask("SENS1:SWE:TIME?")])[0]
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
            self.link.resynchronise()
            raise self._fault(f"sent a block with the header {b'#' + digits + length!r}")
        block = self.link.read_exactly(int(length))
        self.link.read_line()
        return np.frombuffer(block, "<f8").astype(np.float64)


class _NamedTraces(ScpiAnalyser):
    """Traces are known by name."""

    catalogue_query: ClassVar[str]

    def _reserve_trace(self) -> list[str]:
        selected = self._ask("CALC1:PAR:SEL?").strip("'\"")
        self._define_trace(1, 1)
        undo = [f"CALC1:PAR:DEL '{_TRACE}'"]
        if selected not in ("", _TRACE):
            undo.append(f"CALC1:PAR:SEL '{selected}'")
        return undo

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
    frequency_query = "SENS1:X?"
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
    frequency_query = "CALC1:DATA:STIM?"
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
    frequency_query = "SENS1:FREQ:DATA?"
    _trace = 0

    def _reserve_trace(self) -> list[str]:
        count = self._whole_number(self._ask("CALC1:PAR:COUN?"))
        self._trace = count + 1
        self.link.write_line(f"CALC1:PAR:COUN {self._trace}")
        return [f"CALC1:PAR:COUN {count}"]

    def _define_trace(self, receiver_port: int, source_port: int) -> None:
        self.link.write_line(f"CALC1:PAR{self._trace}:DEF S{receiver_port}{source_port}")
        self.link.write_line(f"CALC1:PAR{self._trace}:SEL")


class CopperMountain(KeysightEna):
    """The ENA's commands, with data as text: not every model's program sends binary."""

    identities = r"^(cmt|copper mountain|planar)"
    settings: ClassVar[dict[str, object]] = {
        "FORM:DATA": "ASC",
        "TRIG:SOUR": "BUS",
        "INIT1:CONT": "ON",
    }
