"""The Basel Precision Instruments LNHR DAC II: 12 or 24 channels of ±10 V."""

import re
import time
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from dmactl_drivers.boards.base import Board, SourceSettings, Values, unexpected, wrong_device
from dmactl_drivers.errors import MismatchError, ProtocolError
from dmactl_drivers.links import FlowControl, Link

CODES_PER_VOLT = 838860.74
CHANNELS_PER_BANK = 12
CONTROL_PAUSE_S = 0.2  # The vendor's own wait after every command that starts with C.
LOW_BANDWIDTH_SETTLING_S = 0.011  # One pole at 100 Hz, to 0.1 %.


class BaselLnhrDac2Settings(SourceSettings):
    """Outputs are channels 1 to 12 or 24. Wired channels are switched on once they are set."""

    channels: Literal[12, 24] = Field(24, description="How many outputs it has.")
    synchronous: bool = Field(
        True, description="Change all channels at once, which takes 0.2 s longer for each pattern."
    )
    flow_control: FlowControl = Field("xon-xoff", description="Its RS-232 port uses XON/XOFF.")
    timeout_s: float = Field(3.0, gt=0, le=600, description="Longest wait for one answer.")

    @property
    def output_count(self) -> int:
        return self.channels

    @property
    def range_v(self) -> tuple[float, float]:
        return -10.0, 10.0


class BaselLnhrDac2(Board[BaselLnhrDac2Settings]):
    Settings = BaselLnhrDac2Settings
    line_end = b"\r\n"
    read_back_tolerance = 1 / CODES_PER_VOLT

    def __init__(self, settings: BaselLnhrDac2Settings, link: Link) -> None:
        super().__init__(settings, link)
        self._banks_ready: set[str] = set()
        self._staged: Values | None = None

    def identify(self) -> str:
        reply = self.link.query("all m?")
        modes = _items(reply)
        if not set(modes) <= {"DAC", "SYN", "RMP", "AWG", "ERR", "---"}:
            raise wrong_device("an LNHR DAC II", reply)
        if len(modes) != self.settings.channels:
            raise MismatchError(f"it has {len(modes)} channels; set channels = {len(modes)}")
        self.link.write_line("idn?")
        text = self.link.read_until(b"\r\r") + self.link.drain(0.05)
        serial_number = re.search(rb"SN:? *(\d+)", text)
        return "LNHR DAC II" + (f", SN {serial_number[1].decode()}" if serial_number else "")

    def stage(self, values: Values) -> None:
        if self.settings.synchronous:
            self._load(values)
            self._staged = values

    def write(self, values: Values) -> None:
        if values is not self._staged:
            self._load(values)
        self._staged = None
        if self.settings.synchronous:
            self._control(f"C SYNC-{_banks(values)}")
        # A channel that is off may hold any code, even 0, which is -10 V: check, then switch on.
        if len(off := np.flatnonzero(~np.isnan(values) & ~self._is_on())):
            if (np.abs(self._volts() - values)[off] > self.read_back_tolerance).any():
                raise ProtocolError("a channel did not take its voltage, so it was left off")
            for index in off:
                self._command(f"{index + 1} on")
        self.verify(values)
        time.sleep(LOW_BANDWIDTH_SETTLING_S)

    def read_back(self, wanted: NDArray[np.bool_]) -> Values:
        return np.where(self._is_on(), self._volts(), 0.0)

    def give_back(self) -> None:
        # The sources do not say whether leaving synchronous mode applies what is staged.
        if self._staged is None:
            for header, mode in self.borrowed.items():
                self._control(f"{header} {mode}")

    def _load(self, values: Values) -> None:
        for bank in sorted(set(_banks(values)) - self._banks_ready):
            header = f"C UM-{bank}"
            if (mode := self.link.query(f"{header}?")) not in ("0", "1"):
                raise unexpected(f"{header}?", mode)
            if mode != f"{self.settings.synchronous:d}":
                self.borrowed.setdefault(header, mode)
                self._control(f"{header} {self.settings.synchronous:d}")
            self._banks_ready.add(bank)
        items = [
            f"{index + 1} {round((values[index] + 10) * CODES_PER_VOLT):06X}"
            for index in np.flatnonzero(~np.isnan(values))
        ]
        for start in range(0, len(items), CHANNELS_PER_BANK):
            self._command(";".join(items[start : start + CHANNELS_PER_BANK]))

    def _is_on(self) -> NDArray[np.bool_]:
        return np.array([state == "ON" for state in self._ask_all("s?", "ON|OFF")])

    def _volts(self) -> Values:
        codes = [int(code, 16) for code in self._ask_all("v?", "[0-9A-F]{1,6}")]
        return np.asarray(np.divide(codes, CODES_PER_VOLT) - 10)

    def _ask_all(self, query: str, form: str) -> list[str]:
        reply = self.link.query(f"all {query}")
        items = _items(reply)
        if len(items) != self.settings.channels or not all(re.fullmatch(form, i) for i in items):
            raise unexpected(f"all {query}", reply)
        return items

    def _command(self, command: str) -> None:
        reply = self.link.query(command)
        if set(_items(reply)) != {"0"}:  # One code for the line, or one for each item.
            raise unexpected(command, reply)

    def _control(self, command: str) -> None:
        self._command(command)
        time.sleep(CONTROL_PAUSE_S)


def _items(reply: str) -> list[str]:
    return [item.strip() for item in re.split("[;,]", reply.upper().rstrip(";, "))]


def _banks(values: Values) -> str:
    wired = ~np.isnan(values)
    return "L" * bool(wired[:CHANNELS_PER_BANK].any()) + "H" * bool(wired[CHANNELS_PER_BANK:].any())
