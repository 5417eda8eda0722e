"""The Open Source RIS of Heinrichs, Sezgin and Kronberger: 256 switches, firmware 1.1."""

import re

import numpy as np
from numpy.typing import NDArray

from dmactl_drivers.boards.base import Board, DacSettings, Values, unexpected, wrong_device

BANNER_LINES = 8
GREETING_S = 1.0  # It is deaf while it starts, so the question may need asking again.


class OpenSourceRisSettings(DacSettings):
    """Outputs 1 to 256 run in reading order, seen from the front."""

    @property
    def output_count(self) -> int:
        return 256

    @property
    def first_output(self) -> int:
        return 1

    @property
    def levels(self) -> int:
        return 2


class OpenSourceRis(Board[OpenSourceRisSettings]):
    Settings = OpenSourceRisSettings

    def identify(self) -> str:
        self.link.drain(0.02)  # It loses a message that arrives while it is still answering.
        # The lone line end clears any half message, which would swallow the next.
        self.link.write(b"\n?SerialNo\n")
        for _ in range(2 * BANNER_LINES):
            line = self.link.read_line(min(self.settings.timeout_s, GREETING_S))
            if serial_number := re.fullmatch(r"#SerNo: *(\d+)", line):
                return f"Open Source RIS, serial number {serial_number[1]}"
        raise wrong_device("an Open Source RIS", line)

    def write(self, values: Values) -> None:
        reply = self.link.query("!0x" + np.packbits(values.astype(bool)).tobytes().hex().upper())
        if reply != "#OK":
            raise unexpected("a pattern", reply)
        # There is no checksum: a digit spoiled into another digit also earns an #OK.
        self.verify(values)

    def read_back(self, wanted: NDArray[np.bool_]) -> Values:
        reply = self.link.query("?Pattern")
        if not re.fullmatch(r"#0X[0-9A-F]{64}", reply):
            raise unexpected("?Pattern", reply)
        return np.unpackbits(np.frombuffer(bytes.fromhex(reply[3:]), np.uint8)).astype(np.float64)
