"""The SCPI server of LibreVNA-GUI, after VNA/vna.cpp and scpi.cpp in jankae/LibreVNA 1.6.5.

It has no error queue, clamps every setting in silence, and sends data as text.
"""

import numpy as np

from dmactl_simulator.emulators.analysers.bench import Bench
from dmactl_simulator.emulators.analysers.instrument import Instrument

_START, _STOP = "VNA:FREQ:START", "VNA:FREQ:STOP"
_RUN, _SINGLE = "VNA:ACQ:RUN", "VNA:ACQ:SINGLE"
_HIGHEST_HZ = 6e9
_PORTS = {"S11": (1, 1), "S12": (1, 2), "S21": (2, 1), "S22": (2, 2)}


class LibreVnaEmulator(Instrument):
    """A single sweep stops only at the point after its last (VNA::NewDatapoint).

    Here that point never comes, as it comes late at a narrow bandwidth.
    """

    identity = "LibreVNA,LibreVNA-GUI,EMULATED,1.6.5-a849f64"

    def __init__(self, bench: Bench) -> None:
        super().__init__(
            {
                "DEV:CONN": "EMULATED",
                "DEV:MODE": "VNA",
                "VNA:SWEEP": "FREQUENCY",
                "VNA:SWEEPTYPE": "LIN",
                _START: "1000000.0",
                _STOP: "3000000000.0",
                "VNA:ACQ:POINTS": "501",
                "VNA:ACQ:IFBW": "1000",
                "VNA:ACQ:AVG": "4",
                _SINGLE: "FALSE",
                _RUN: "TRUE",
                "VNA:STIM:LVL": "-10",
            }
        )
        self.bench = bench
        self.paused: set[str] = set()
        self._sweeping = False
        self._traces = dict.fromkeys(_PORTS, "EMPTY")
        del self.handlers["SYST:ERR?"]
        self.handlers |= {
            "*OPC?": lambda _: "1",
            "*ESR?": self._event_status,
            _START: lambda value: self.set_sweep_end(_START, _STOP, value, _HIGHEST_HZ),
            _STOP: lambda value: self.set_sweep_end(_STOP, _START, value, _HIGHEST_HZ),
            "VNA:STIM:LVL": lambda value: self.set_clamped("VNA:STIM:LVL", value, -40, 0),
            "VNA:ACQ:IFBW": lambda value: self.set_clamped("VNA:ACQ:IFBW", value, 6, 50e3),
            _RUN: lambda _: self._run(True),
            "VNA:ACQ:STOP": lambda _: self._run(False),
            _SINGLE: self._trigger,
            "VNA:ACQ:FIN?": self._poll,
            "VNA:TRAC:PAUSED?": lambda name: str(name in self.paused).upper(),
            "VNA:TRAC:DATA?": self._trace,
        }

    def _event_status(self, _: str) -> str:
        errors, self.errors = self.errors, []
        return str(sum({32 if code == -113 else 16 for code in errors}))

    def _run(self, running: bool) -> None:
        self.settings[_RUN], self._sweeping = str(running).upper(), running

    def _trigger(self, single: str) -> None:
        """VNA::SetSingleSweep: a second trigger starts a sweep only if none is running."""
        was, self.settings[_SINGLE] = self.settings[_SINGLE], single.upper()
        if single.upper() == "TRUE" and "FALSE" in (was, self.settings[_RUN]):
            self._run(True)

    def _poll(self, _: str) -> str:
        """The first poll finds the sweep still under way."""
        if not self._sweeping:
            return "TRUE"
        self._sweeping = False
        ends = float(self.settings[_START]), float(self.settings[_STOP])
        spaced = np.geomspace if self.settings["VNA:SWEEPTYPE"] == "LOG" else np.linspace
        frequencies_hz = spaced(*ends, int(self.settings["VNA:ACQ:POINTS"]))
        for name in _PORTS.keys() - self.paused:
            points = zip(
                frequencies_hz, self.bench.sweep(*_PORTS[name], frequencies_hz), strict=True
            )
            self._traces[name] = ",".join(f"[{f:.0f},{s.real:g},{s.imag:g}]" for f, s in points)
        return "FALSE"

    def _trace(self, name: str) -> str:
        if name not in self._traces:
            raise ValueError(name)
        return self._traces[name]
