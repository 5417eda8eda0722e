"""The Duke DMA controller's four firmwares, down to the chain that they shift words into."""

import time
from collections import deque

from dmactl_simulator.emulators.boards.base import BoardEmulator

_NUMBER_TIMEOUT_S = 1.0
_END_MARKER = 999999999
_FRAME_CHARACTERS = 254


class DukeEmulator(BoardEmulator):
    """Opening the port resets the Arduino alone. `reboot` cuts the power to the chips as well."""

    boot_s = 0.0  # A real one is thought to take 1 to 2 s.
    _text: str | None
    _count: int | None
    _heard_at: float | None

    def power_on(self) -> None:
        self._firmware: str = self.keys["firmware"]
        chips = len(self.outputs) // 8
        self._chain = deque([0] * chips, maxlen=chips)
        self._reset()

    def connected(self) -> bytes:
        self.idle()
        self._reset()
        # setup() makes the latch pin an output, which is low, and only then sets it high
        # (aaronvd/Acquisition-Code, arduino_dac_control.ino and arduino_sr_control.ino).
        self._latch()
        time.sleep(self.boot_s)
        return b"<READY>\r\n" if self._firmware == "a" else b"Ready\r\n"

    def reboot(self) -> bytes:
        super().reboot()
        return self.connected()

    def receive(self, data: bytes) -> bytes:
        self._heard_at = time.monotonic()
        step = self._framed if self._firmware == "a" else self._parse_int
        return "".join(map(step, data.decode("latin-1"))).encode("latin-1")

    def idle(self) -> bytes:
        # Arduino's parseInt gives up after a silence, with the digits so far or with 0.
        if self._heard_at is None or time.monotonic() - self._heard_at < _NUMBER_TIMEOUT_S:
            return b""
        self._heard_at = None
        if self._firmware == "a":
            return b""
        reply = self._take(int(self._text or 0))
        self._text, self._taken = None, 0
        return reply.encode()

    def _reset(self) -> None:
        self._text = self._count = self._heard_at = None
        self._taken = 0

    def _framed(self, char: str) -> str:
        if self._count is None:
            return self._chip_count(char)
        if self._text is None:
            self._text = "" if char == "<" else None
        elif char != ">":
            self._text = (self._text + char)[:_FRAME_CHARACTERS]
        else:
            # With too few words the real firmware reads past its data; here it finds nothing.
            words = (self._text.split(" ")[:-1] + [""] * self._count)[: self._count]
            self._text = None
            numbers = [int(word) if word.isascii() and word.isdigit() else 0 for word in words]
            self._chain.extendleft(numbers)
            self._latch()
            debug = "".join("here" * len(word) + " " for word in words)
            return f">{debug}<Received: {numbers[-1]} from serial!>"
        return char

    def _chip_count(self, char: str) -> str:
        if self._text is None:
            self._text = "" if char == "s" else None
        elif char != "e":
            self._text += char if char in "0123456789" else ""
        else:
            self._count, self._text = min(max(int(self._text or 0), 1), 255), None
            return f"<Received: {self._count} from serial.>"
        return ""

    def _parse_int(self, char: str) -> str:
        if char in "0123456789":
            self._text = (self._text or "") + char
            return ""
        digits, self._text = self._text, None
        return "" if digits is None else self._take(int(digits))

    def _take(self, number: int) -> str:
        if self._firmware == "b" and number == _END_MARKER:
            self._latch()
            return "Done\r\n"
        self._chain.appendleft(number)
        self._taken += 1
        if self._firmware != "b" and self._taken == len(self._chain):
            self._taken = 0
            self._latch()
        return ""

    def _latch(self) -> None:
        if self._firmware == "shift-register":
            self.drive([byte >> bit & 1 for byte in self._chain for bit in range(8)])
            return
        loaded = {
            8 * chip + (word >> 12 & 15) - 1: word >> 4 & 255
            for chip, word in enumerate(self._chain)
            if 1 <= word >> 12 & 15 <= 8
        }
        self.drive(list(loaded.values()), list(loaded))
