"""Emulated SCPI bench analysers. Each starts with a user's sweep, averaging and trace.

A careless client gets wrong data and no error. A read returns the last sweep that was waited
for, and while averaging is on, that is mixed with the sweeps before. A command that no manual
or vendor's driver confirms for a family is refused.
"""

import re

import numpy as np
from numpy.typing import NDArray

from dmactl_simulator.emulators.analysers.bench import Bench
from dmactl_simulator.emulators.analysers.instrument import Instrument, RefusalError, Reply

_START, _STOP = "SENS:FREQ:STAR", "SENS:FREQ:STOP"
_OFF = ("OFF", "0")
_CORRECTION, _INTERPOLATION = "SENS:CORR:STAT", "SENS:CORR:INT"
_PROCESSING = ("CALC:TRAN:TIME:STAT", "CALC:FILT:TIME:STAT", "CALC:SMO:STAT")
_CABLES = 0.7 * np.exp(1j)  # what error correction takes out


class AnalyserEmulator(Instrument):
    """`_PROCESSING` holds for every trace, as when a PNA couples them, and spoils the data."""

    ports = 4
    highest_hz = 67e9
    bandwidth = "SENS:BAND"
    after_block = b"\n"

    def __init__(self, bench: Bench, own_settings: dict[str, str]) -> None:
        super().__init__(
            {
                "SENS:SWE:TYPE": "LIN",
                _START: "10000000.0",
                _STOP: "3000000000.0",
                "SENS:SWE:POIN": "201",
                self.bandwidth: "10000",
                _CORRECTION: "1",
                "SOUR:POW": "-5",
                "SENS:AVER:STAT": "1",
                "FORM:BORD": "NORM",
            }
            | dict.fromkeys(_PROCESSING, "0")
            | own_settings
        )
        self.bench = bench
        self.traces = {"Trc1": (1, 1)}
        self.selected = "Trc1"
        self.sweeps = 0
        self._sweeping = False
        self._data: dict[tuple[int, int], NDArray[np.complex128]] = {}
        self.handlers |= {
            "*OPC?": self._finish_sweep,
            _START: lambda value: self.set_sweep_end(_START, _STOP, value, self.highest_hz),
            _STOP: lambda value: self.set_sweep_end(_STOP, _START, value, self.highest_hz),
            "SOUR:POW": self._set_power,
            "SENS:SWE:TIME?": lambda _: repr(
                len(self._frequencies_hz()) / float(self.settings[self.bandwidth])
            ),
        }

    def dispatch(self, header: str, argument: str) -> Reply:
        if header in (_CORRECTION, *_PROCESSING):
            argument = "0" if argument.upper() in _OFF else "1"
        return super().dispatch(header, argument)

    def _set_power(self, value: str) -> None:
        if not -90 <= float(value) <= 20:
            raise RefusalError(-222)
        self.settings["SOUR:POW"] = value

    def _frequencies_hz(self) -> NDArray[np.float64]:
        ends = float(self.settings[_START]), float(self.settings[_STOP])
        return np.linspace(*ends, int(self.settings["SENS:SWE:POIN"]))

    def _finish_sweep(self, _: str) -> str:
        if self._sweeping:
            self._sweeping = False
            self.sweeps += 1
            for ports in set(self.traces.values()):
                fresh = self.bench.sweep(*ports, self._frequencies_hz())
                if self.settings[_CORRECTION] in _OFF:
                    fresh = fresh * _CABLES
                if any(self.settings.get(each) == "1" for each in _PROCESSING):
                    fresh = np.fft.ifft(fresh)
                if self.settings["SENS:AVER:STAT"] not in _OFF:
                    fresh = (fresh + self._held(ports)) / 2
                self._data[ports] = fresh
        return "+1"

    def _held(self, ports: tuple[int, int]) -> NDArray[np.complex128]:
        return np.resize(self._data.get(ports, np.zeros(1, complex)), len(self._frequencies_hz()))

    def _send_trace(self, _: str) -> Reply:
        if self.selected not in self.traces:
            raise RefusalError(-221)
        return self._encode(self._held(self.traces[self.selected]).view(np.float64))

    def _encode(self, numbers: NDArray[np.float64]) -> Reply:
        form = self.settings.get("FORM") or self.settings["FORM:DATA"]
        if form.startswith("ASC"):
            return ",".join(f"{number:+.11E}" for number in numbers)
        order = "<" if self.settings["FORM:BORD"] == "SWAP" else ">"
        block = numbers.astype(order + ("f4" if form.endswith("32") else "f8")).tobytes()
        return f"#{len(str(len(block)))}{len(block)}".encode() + block + self.after_block

    def _parse_ports(self, parameter: str) -> tuple[int, int]:
        forms = r"S(?:(\d)(\d)|(\d+)_(\d+)|(\d\d)(\d\d))"
        match = re.fullmatch(forms, parameter.strip("'\" ").upper())
        ports = [int(port) for port in match.groups() if port] if match else [0]
        if not all(1 <= port <= max(self.ports, *self.bench.feeds, 0) for port in ports):
            raise RefusalError(-224)
        return ports[0], ports[1]


class _NamedTraces(AnalyserEmulator):
    def __init__(self, bench: Bench, own_settings: dict[str, str], quote: str) -> None:
        super().__init__(bench, {"FORM": "ASC,0", "TRIG:SOUR": "IMM"} | own_settings)
        self._quote = quote
        self.handlers |= {
            "CALC:PAR:SEL": self._select,
            "CALC:PAR:SEL?": lambda _: f"{quote}{self.selected}{quote}",
            "CALC:PAR:DEL": self._delete,
            "CALC:DATA?": self._send_trace,
        }

    def _catalogue(self, _: str) -> str:
        entries = ",".join(f"{name},S{ports[0]}{ports[1]}" for name, ports in self.traces.items())
        return f"{self._quote}{entries}{self._quote}"

    def _define(self, argument: str) -> None:
        name, parameter = (part.strip("'\" ") for part in argument.split(","))
        if name in self.traces:
            raise RefusalError(-221)
        self.traces[name] = self._parse_ports(parameter)

    def _select(self, argument: str) -> None:
        if argument.strip("'\"") not in self.traces:
            raise RefusalError(-224)
        self.selected = argument.strip("'\"")

    def _delete(self, argument: str) -> None:
        if self.traces.pop(argument.strip("'\""), None) is None:
            raise RefusalError(-224)


class PnaEmulator(_NamedTraces):
    """It drops its correction as "Error Correction and Interpolation" in Keysight's help says."""

    identity = "Keysight Technologies,N5247B,EMULATED,A.10.65.01"
    calibrated_hz = (10e6, 67e9)

    def __init__(self, bench: Bench) -> None:
        super().__init__(bench, {"SENS:SWE:MODE": "CONT", _INTERPOLATION: "0"}, '"')
        self.handlers |= {
            "CALC:PAR:CAT:EXT?": self._catalogue,
            "CALC:PAR:DEF:EXT": self._define,
            "SENS:SWE:MODE": self._set_mode,
        }

    def dispatch(self, header: str, argument: str) -> Reply:
        if header.startswith("SENS:CORR") and self.selected not in self.traces:
            raise RefusalError(-221)  # The help: "you must select a measurement".
        if header == _CORRECTION and argument.upper() not in _OFF and not self._is_calibrated():
            raise RefusalError(-221)
        before = self.settings.get(header)
        reply = super().dispatch(header, argument)
        if self.settings.get(header) != before and (
            header == "SENS:SWE:TYPE"
            or (header in (_START, _STOP, "SENS:SWE:POIN") and not self._can_interpolate())
        ):
            self.settings[_CORRECTION] = "0"
        return reply

    def _is_calibrated(self) -> bool:
        lowest_hz, highest_hz = self.calibrated_hz
        return (
            lowest_hz <= float(self.settings[_START]) <= float(self.settings[_STOP]) <= highest_hz
        )

    def _can_interpolate(self) -> bool:
        return self.settings[_INTERPOLATION] not in _OFF and self._is_calibrated()

    def _set_mode(self, mode: str) -> None:
        self._sweeping = mode.upper() == "SING" and self.settings["TRIG:SOUR"] == "IMM"
        self.settings["SENS:SWE:MODE"] = "HOLD" if self._sweeping else mode.upper()


class ZnbEmulator(_NamedTraces):
    identity = "Rohde-Schwarz,ZNB40-4Port,EMULATED,2.82"
    highest_hz = 40e9

    def __init__(self, bench: Bench) -> None:
        super().__init__(bench, {"INIT:CONT": "1", "SENS:SWE:COUN": "1", "FORM:BORD": "SWAP"}, "'")
        self.handlers |= {
            "CALC:PAR:CAT?": self._catalogue,
            "CALC:PAR:SDEF": self._define,
            "INIT:IMM": self._initiate,
        }

    def _initiate(self, _: str) -> None:
        if self.settings["INIT:CONT"] not in _OFF:
            raise RefusalError(-213)
        self._sweeping = True


class EnaEmulator(AnalyserEmulator):
    identity = "Agilent Technologies,E5071C,EMULATED,A.09.10"
    highest_hz = 20e9  # Its BAND is as in PyMeasure's agilentE5062A.py.

    def __init__(self, bench: Bench) -> None:
        super().__init__(bench, {"FORM:DATA": "ASC", "TRIG:SOUR": "INT", "INIT:CONT": "1"})
        self.handlers |= {
            "CALC:PAR:COUN?": lambda _: f"{len(self.traces):+d}",
            "CALC:PAR:COUN": self._set_trace_count,
            "CALC:DATA:SDAT?": self._send_trace,
            "SERV:CHAN:TRAC:ACT?": lambda _: self.selected.removeprefix("Trc"),
            "TRIG:SEQ:SING": self._trigger,
        }

    def dispatch(self, header: str, argument: str) -> Reply:
        match = re.fullmatch(r"CALC:PAR(\d*):(DEF|SEL)", header)
        if not match:
            return super().dispatch(header, argument)
        name = f"Trc{match[1] or 1}"
        if name not in self.traces:
            raise RefusalError(-222)
        if match[2] == "DEF":
            self.traces[name] = self._parse_ports(argument)
        else:
            self.selected = name
        return None

    def _set_trace_count(self, count: str) -> None:
        names = [f"Trc{number + 1}" for number in range(int(count))]
        self.traces = {name: self.traces.get(name, (1, 1)) for name in names}
        self.selected = self.selected if self.selected in names else "Trc1"

    def _trigger(self, _: str) -> None:
        if self.settings["TRIG:SOUR"] != "BUS" or self.settings["INIT:CONT"] in _OFF:
            raise RefusalError(-211)
        self._sweeping = True


class CopperMountainEmulator(EnaEmulator):
    identity = "CMT, S5243, EMULATED, 25.3.1/2"
    highest_hz = 44e9
    bandwidth = "SENS:BWID"  # as in QCoDeS's CopperMountain/_M5xxx.py, which asks no sweep time

    def __init__(self, bench: Bench) -> None:
        super().__init__(bench)
        del self.handlers["SENS:SWE:TIME?"]
