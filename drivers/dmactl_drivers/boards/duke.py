"""The Duke (Smith lab) DMA controller: an Arduino with a chain of DACs or shift registers."""

import re
import time
from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from dmactl_drivers.boards.base import Board, DacSettings, Values, unexpected, wrong_device
from dmactl_drivers.errors import LinkTimeoutError, MismatchError
from dmactl_drivers.links.base import QUIET_S, Link

OUTPUTS_PER_CHIP = 8
MOST_CHIPS_A = 42  # Firmware A holds 254 characters of a frame.
LATCH_B = 999999999
FRAME_PAUSE_C_S = 0.01
# Firmware C gives up on a number after 1 s. A frame that starts just then is counted one off.
RISKY_SILENCE_C_S = (0.9, 1.1)


class DukeDmaSettings(DacSettings):
    """Output i is address (i mod 8) + 1, or bit i mod 8, of chip i div 8."""

    firmware: Literal["a", "b", "c", "shift-register"] = Field(
        description="a is framed, b has an end marker, and c and shift-register are silent."
    )
    chips: int = Field(ge=1, le=4096, description="DACs or shift registers in the chain.")
    full_scale_v: float | None = Field(5.0, gt=0, description="The DACs' reference voltage.")

    @field_validator("firmware", mode="before")
    @classmethod
    def _any_case(cls, firmware: object) -> object:
        return firmware.lower() if isinstance(firmware, str) else firmware

    @model_validator(mode="after")
    def _fits_firmware_a(self) -> Self:
        if self.firmware == "a" and self.chips > MOST_CHIPS_A:
            raise ValueError(f"firmware a takes at most {MOST_CHIPS_A} chips; use two boards")
        return self

    @property
    def output_count(self) -> int:
        return OUTPUTS_PER_CHIP * self.chips

    @property
    def levels(self) -> int:
        return 2 if self.firmware == "shift-register" else 256


class DukeDma(Board[DukeDmaSettings]):
    Settings = DukeDmaSettings

    def __init__(self, settings: DukeDmaSettings, link: Link) -> None:
        super().__init__(settings, link)
        self.acknowledges = settings.firmware in ("a", "b")
        self._last_frame_at = -np.inf
        self._unknown_line = b""

    def identify(self) -> str:
        firmware, chips = self.settings.firmware, self.settings.chips
        # Opening the port resets the Arduino, and its banner is all the identity that it has.
        try:
            banner = self.link.read_until(b"\r\n", self.settings.connect_timeout_s).strip()
        except LinkTimeoutError as error:
            if self._unknown_line:
                raise MismatchError(
                    str(wrong_device("a Duke controller", self._unknown_line))
                ) from None
            raise MismatchError(
                f"it sent no banner ({error}); check address and baud_rate, and that opening "
                "the port resets the Arduino"
            ) from None
        if banner.endswith(b"Ready" if firmware == "a" else b"<READY>"):
            actual = "b, c or shift-register" if firmware == "a" else "a"
            raise MismatchError(f"its banner is that of firmware {actual}; correct `firmware`")
        if not banner.endswith(b"<READY>" if firmware == "a" else b"Ready"):
            self._unknown_line = banner  # The banner may yet follow it.
            raise wrong_device("a Duke controller", banner)
        self.link.drain(QUIET_S)
        if firmware == "a":
            self.link.write(b"s%de" % chips)
            self._expect_receipt(chips, "the chip count")
        return f"Duke DMA controller, firmware {firmware}"

    def write(self, values: Values) -> None:
        self.verify(values)
        # The word for the last chip in the chain goes first.
        chips = values.astype(np.int64).reshape(-1, OUTPUTS_PER_CHIP)[::-1]
        words = 4096 * np.arange(1, OUTPUTS_PER_CHIP + 1) + 16 * chips
        if self.settings.firmware == "shift-register":
            self._send_to_registers(np.packbits(chips, axis=1, bitorder="little")[:, 0].tolist())
        elif self.settings.firmware == "a":
            for frame in words.T[::-1].tolist():
                self._send_framed(frame)
        else:
            send = self._send_marked if self.settings.firmware == "b" else self._send_silent
            # After a second's silence B and C shift in a zero, and the next reset latches the
            # chain as it then stands. Words of zero address no output, so they are left in it.
            for frame in [*(words.T + 15).tolist(), [0] * self.settings.chips]:
                send(frame)

    def _send_to_registers(self, registers: list[int]) -> None:
        """Registers have no idle word, so the chain must be left holding the pattern itself.

        The first copy latches at once. The second lacks the last space, so no zero follows it:
        its last byte is taken at the next pattern or after a second, and no reset may precede that.
        """
        self._send_silent(registers * 2, last_space=False)
        self.link.stay_open_for(RISKY_SILENCE_C_S[1])

    def _send_framed(self, words: list[int]) -> None:
        frame = b"<" + _spell(words) + b">"
        self.link.write(frame)
        # The echo is the only proof of every word but the last.
        echo = self.link.read_until(b">", self._wait_s(len(frame)))
        if echo != frame:
            raise unexpected("a frame", echo)
        self._expect_receipt(words[-1], "a frame")

    def _expect_receipt(self, number: int, what: str) -> None:
        debug_bytes = 21 * self.settings.chips  # "here" for each digit, and a space
        reply = self.link.read_until(b">", self._wait_s(debug_bytes))
        if not re.search(rb"<Received: %d from serial[.!][^<]*>$" % number, reply):
            raise unexpected(what, reply[-60:])

    def _send_marked(self, words: list[int]) -> None:
        frame = _spell([*words, LATCH_B])
        self.link.write(frame)
        try:
            reply = self.link.read_line(self._wait_s(len(frame)))
        except LinkTimeoutError as error:
            raise LinkTimeoutError(f"{error}; firmware c has the same banner as b") from None
        if reply != "Done":
            raise unexpected("a frame", reply)

    def _send_silent(self, words: list[int], last_space: bool = True) -> None:
        silence_s = time.monotonic() - self._last_frame_at
        if last_space and RISKY_SILENCE_C_S[0] < silence_s < RISKY_SILENCE_C_S[1]:
            time.sleep(RISKY_SILENCE_C_S[1] - silence_s)
        self.link.write(b" " + (_spell(words) if last_space else _spell(words).rstrip()))
        self.link.wait_until_sent()
        self._last_frame_at = time.monotonic()
        time.sleep(FRAME_PAUSE_C_S)
        if unasked := self.link.read_pending():
            raise unexpected("a frame", unasked)

    def _wait_s(self, byte_count: int) -> float:
        return self.settings.timeout_s + self.link.transfer_time_s(byte_count)


def _spell(numbers: list[int]) -> bytes:
    # The last space matters: A reads past its data without it, and B and C latch 1 s late.
    return b"".join(b"%d " % number for number in numbers)
