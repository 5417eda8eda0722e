"""The LibreVNA, through the SCPI server of its PC program."""

import re
import time

import numpy as np
from numpy.typing import NDArray

from dmactl_drivers.analysers.base import Analyser
from dmactl_drivers.analysers.instrument import TextInstrument
from dmactl_drivers.errors import LinkTimeoutError

_REFUSED_BITS = 32 | 16  # of *ESR?: a bad command, a failed one
_POLL_S = 0.005


class LibreVna(Analyser, TextInstrument):
    _sweep_timeout_s = 0.0

    def _check_errors(self, doing: str) -> None:
        if self._whole_number(self.link.query("*ESR?")) & _REFUSED_BITS:
            raise self._fault(f"refused {doing}")

    def _set_up(self) -> None:
        if not self.identity.startswith("LibreVNA"):
            raise self._fault(f"is {self.identity!r:.100}, not a LibreVNA")
        self.link.query("*ESR?")  # Reading it clears what earlier clients left.
        if self._ask(":DEV:CONN?") == "Not connected":
            raise self._fault("has no instrument; connect to one in LibreVNA-GUI")
        if self._ask(":DEV:MODE?") != "VNA":
            raise self._fault("is not in VNA mode; choose that in LibreVNA-GUI")
        self._borrow(
            {
                ":VNA:SWEEP": "FREQUENCY",
                ":VNA:FREQ:START": self.sweep.start_hz,
                ":VNA:FREQ:STOP": self.sweep.stop_hz,
                ":VNA:ACQ:POINTS": self.points,
                ":VNA:ACQ:IFBW": self.sweep.if_bandwidth_hz,
                ":VNA:STIM:LVL": self.sweep.power_dbm,
                ":VNA:ACQ:AVG": 1,
                ":VNA:ACQ:SINGLE": "TRUE",
            }
        )
        # The trace gives its frequencies to six digits only, so ask for the ends instead.
        ends = [self._ask(f":VNA:FREQ:{end}?") for end in ("START", "STOP")]
        self._check_frequencies(self._numbers(ends))
        bandwidth_hz = max(self._numbers([self._ask(":VNA:ACQ:IFBW?")])[0], 1.0)
        self._sweep_timeout_s = self.link.settings.timeout_s + 4 * self.points / bandwidth_hz

    def _sweep(self, receiver_port: int, source_port: int) -> NDArray[np.complex128]:
        self.link.write_line(":VNA:ACQ:SINGLE TRUE")
        deadline_s = time.monotonic() + self._sweep_timeout_s
        self._ask("*OPC?", self._sweep_timeout_s)
        while self._ask(":VNA:ACQ:FIN?") != "TRUE":
            if time.monotonic() > deadline_s:
                raise LinkTimeoutError(f"the sweep of {self.link.settings.address} never ended")
            time.sleep(_POLL_S)
        trace = self._ask(f":VNA:TRAC:DATA? S{receiver_port}{source_port}")
        self._check_errors("a sweep")
        points = re.findall(r"\[[^,\]]*,([^,\]]*),([^,\]]*)\]", trace)
        return np.array([complex(*self._numbers(point)) for point in points])
