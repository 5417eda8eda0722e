"""The SCPI server of LibreVNA-GUI: no error queue, data as text, and a sweep that takes a while."""

import numpy as np

from dmactl_simulator.emulators.analysers.bench import Bench
from dmactl_simulator.emulators.analysers.instrument import Instrument

_START, _STOP = "VNA:FREQ:START", "VNA:FREQ:STOP"
_HIGHEST_HZ = 6e9
_PORTS = {"S11": (1, 1), "S12": (1, 2), "S21": (2, 1), "S22": (2, 2)}


class LibreVnaEmulator(Instrument):
    identity = "LibreVNA,LibreVNA-GUI,EMULATED,1.6.0"

    def __init__(self, bench: Bench) -> None:
        super().__init__(
            {
                "DEV:CONN": "EMULATED",
                "DEV:MODE": "VNA",
                "VNA:SWEEP": "FREQUENCY",
                _START: "1000000.0",
                _STOP: "3000000000.0",
                "VNA:ACQ:POINTS": "501",
                "VNA:ACQ:IFBW": "1000",
                "VNA:ACQ:AVG": "4",
                "VNA:ACQ:SINGLE": "FALSE",
                "VNA:STIM:LVL": "-10",
            }
        )
        self.bench = bench
        self._sweeping = False
        self._traces = dict.fromkeys(_PORTS, "")
        del self.handlers["SYST:ERR?"]
        self.handlers |= {
            "*OPC?": lambda _: "1",
            "*ESR?": self._event_status,
            _START: lambda value: self.set_sweep_end(_START, _STOP, value, _HIGHEST_HZ),
            _STOP: lambda value: self.set_sweep_end(_STOP, _START, value, _HIGHEST_HZ),
            "VNA:ACQ:SINGLE": self._trigger,
            "VNA:ACQ:FIN?": self._poll,
            "VNA:TRAC:DATA?": self._trace,
        }

    def _event_status(self, _: str) -> str:
        errors, self.errors = self.errors, []
        return str(sum({32 if code == -113 else 16 for code in errors}))

    def _trigger(self, single: str) -> None:
        self.settings["VNA:ACQ:SINGLE"] = single.upper()
        self._sweeping = True

    def _poll(self, _: str) -> str:
        """The first poll finds the sweep still under way."""
        if not self._sweeping:
            return "TRUE"
        self._sweeping = False
        ends = float(self.settings[_START]), float(self.settings[_STOP])
        frequencies_hz = np.linspace(*ends, int(self.settings["VNA:ACQ:POINTS"]))
        for name, ports in _PORTS.items():
            points = zip(frequencies_hz, self.bench.sweep(*ports, frequencies_hz), strict=True)
            self._traces[name] = ",".join(f"[{f:g},{s.real:g},{s.imag:g}]" for f, s in points)
        return "FALSE"

    def _trace(self, name: str) -> str:
        if name not in self._traces:
            raise ValueError(name)
        return self._traces[name]
