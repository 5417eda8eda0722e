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
_FIRST_WITH_ESR, _FIRST_WITH_SWEEPTYPE = (1, 6, 0), (1, 6, 1)
_BANDWIDTH, _POWER = ":VNA:ACQ:IFBW", ":VNA:STIM:LVL"


class LibreVna(Analyser, TextInstrument):
    _sweep_timeout_s = 0.0

    def _check_errors(self, doing: str) -> None:
        if self._whole_number(self.link.query("*ESR?")) & _REFUSED_BITS:
            raise self._fault(f"refused {doing}")

    def _set_up(self) -> None:
        version = self._version()
        self.link.query("*ESR?")  # Reading it clears what earlier clients left.
        if self._ask(":DEV:CONN?") == "Not connected":
            raise self._fault("has no instrument; connect to one in LibreVNA-GUI")
        if self._ask(":DEV:MODE?") != "VNA":
            raise self._fault("is not in VNA mode; choose that in LibreVNA-GUI")
        single, running = self._ask(":VNA:ACQ:SINGLE?"), self._ask(":VNA:ACQ:RUN?") == "TRUE"
        self._undo = [f":VNA:ACQ:SINGLE {single}", ":VNA:ACQ:RUN" if running else ":VNA:ACQ:STOP"]
        self._borrow({":VNA:SWEEP": "FREQUENCY"})
        self._borrow(
            {
                ":VNA:SWEEPTYPE": "LIN" if version >= _FIRST_WITH_SWEEPTYPE else None,
                ":VNA:FREQ:START": self.sweep.start_hz,
                ":VNA:FREQ:STOP": self.sweep.stop_hz,
                ":VNA:ACQ:POINTS": self.points,
                _BANDWIDTH: self.sweep.if_bandwidth_hz,
                _POWER: self.sweep.power_dbm,
                ":VNA:ACQ:AVG": 1,
            }
        )
        self._check_frequencies(
            [self._ask_number(f":VNA:FREQ:{end}?") for end in ("START", "STOP")]
        )
        if self.sweep.power_dbm is not None:
            self._check_power(self._ask_number(f"{_POWER}?"))
        sweep_s = self._sweep_time_s(self._ask_number(f"{_BANDWIDTH}?"))
        self._sweep_timeout_s = self.link.settings.timeout_s + 4 * sweep_s

    def _version(self) -> tuple[int, ...]:
        found = re.fullmatch(r"LibreVNA,.*,\s*v?(\d+)\.(\d+)\.(\d+)[^,]*", self.identity)
        if not found:
            raise self._fault(f"is {self.identity!r:.100}, not a LibreVNA")
        version = tuple(map(int, found.groups()))
        if version < _FIRST_WITH_ESR:
            raise self._fault(
                f"runs LibreVNA-GUI {'.'.join(found.groups())}, which cannot report a refused "
                "command; update it to 1.6.0 or later"
            )
        return version

    def _sweep(self, receiver_port: int, source_port: int) -> NDArray[np.complex128]:
        # From 1.6.2 a trigger is ignored while it runs, and it runs for one point after a sweep's
        # end (VNA::SetSingleSweep and VNA::NewDatapoint, in VNA/vna.cpp).
        self.link.write_line(":VNA:ACQ:STOP")
        self.link.write_line(":VNA:ACQ:SINGLE TRUE")
        deadline_s = time.monotonic() + self._sweep_timeout_s
        self._wait_until_done(self._sweep_timeout_s)
        while self._ask(":VNA:ACQ:FIN?") != "TRUE":
            if time.monotonic() > deadline_s:
                raise LinkTimeoutError(f"the sweep of {self.link.settings.address} never ended")
            time.sleep(_POLL_S)
        name = f"S{receiver_port}{source_port}"
        if self._ask(f":VNA:TRAC:PAUSED? {name}") == "TRUE":
            raise self._fault(f"has its trace {name} paused; resume it in LibreVNA-GUI")
        trace = self._ask(f":VNA:TRAC:DATA? {name}")
        self._check_errors("a sweep")
        points = [self._numbers(each.split(",")) for each in re.findall(r"\[([^\]]*)\]", trace)]
        if any(len(point) != 3 for point in points):
            raise self._fault(f"sent no S-parameters; take the math off its trace {name}")
        if len(points) == self.points:  # A logarithmic sweep, or a transform, shows here.
            self._check_frequencies([point[0] for point in points])
        return np.array([complex(point[1], point[2]) for point in points])
