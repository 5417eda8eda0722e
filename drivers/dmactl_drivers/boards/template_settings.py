"""The keys that describe a board's one message, and the mistakes that can be found in them."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dmactl_drivers.boards.base import DacSettings

LONGEST_TEXT = 256
_PACKED_WIDTHS = (1, 2, 4, 8, 16)
_DIGITS = {"hex": "0123456789abcdefABCDEF", "bits": "01", "decimal": "0123456789"}


def _from_numbers(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    if not all(type(byte) is int and 0 <= byte <= 255 for byte in value):
        raise ValueError("must be text, or a list of bytes from 0 to 255")
    return bytes(value).decode("latin-1")


def _one_byte_each(text: str) -> str:
    if len(text) > LONGEST_TEXT:
        raise ValueError(f"is longer than {LONGEST_TEXT} bytes")
    if any(ord(char) > 255 for char in text):
        raise ValueError("has a character that is not one byte; give a list such as [0xA5, 0x01]")
    if any(escape in text for escape in ("\\n", "\\r", "\\x")):
        raise ValueError(
            'has a backslash that would be sent as it is; write "\\n" in double quotes, or give a '
            "list of bytes"
        )
    if field := re.search(r"\{[a-z_]{4,}\}", text):
        raise ValueError(
            f"has {field[0]}, but nothing is filled in; the codes go between prefix and suffix"
        )
    return text


# Sent exactly as written, one byte for each character. Nothing in it is ever filled in.
Text = Annotated[str, BeforeValidator(_from_numbers), AfterValidator(_one_byte_each)]
Checksum = Literal["sum8", "xor8", "crc8", "crc16-ccitt", "crc16-xmodem", "crc16-modbus", "crc32"]


class TemplateSettings(DacSettings):
    """The message is `prefix`, the codes, any checksum, and `suffix`."""

    outputs: int = Field(ge=1, le=65536, description="How many outputs it has.")
    bits: int = Field(ge=1, le=16, description="Bits in one output's code.")
    first_channel: int = Field(0, ge=0, le=10**6, description="The number of its first output.")
    encoding: Literal["hex", "lower-hex", "bits", "bytes", "decimal"] = Field(
        description="How the codes are spelt. `bits` is the characters 0 and 1."
    )
    prefix: Text = Field("", description="Before the codes: text, or a list of bytes.")
    bank_prefixes: list[Text] = Field(
        [],
        max_length=256,
        description="In place of `prefix`: a message for each, sharing the outputs equally.",
    )
    separator: Text = Field("", description="Between codes, or between hex bytes of packed codes.")
    suffix: Text = Field("", description="Ends the message.")
    width: int | None = Field(
        None,
        ge=1,
        le=16,
        description="Bits that a code takes up, or digits if `decimal`. Default: 1, 2, 4, 8 or 16, "
        "whichever holds it; `bits` if that is the encoding; no padding if `decimal`.",
    )
    last_output_first: bool = Field(False, description="As a chain of shift registers needs.")
    bit_order: Literal["msb-first", "lsb-first"] = Field(
        "msb-first",
        description="The end of a byte at which packed codes begin. `lsb-first` mirrors each byte "
        "of an 8- or 16-bit code, and the digits of a code in `bits`.",
    )
    byte_order: Literal["big", "little"] = Field(
        "big", description="Of 16-bit codes, and of a checksum."
    )
    checksum: Checksum | None = Field(
        None, description="Of the prefix and the codes, as they are sent."
    )
    checksum_skip: int = Field(0, ge=0, description="Bytes of the prefix that it leaves out.")
    checksum_prefix: Text = Field("", description="Between the codes and the checksum.")
    checksum_encoding: Literal["hex", "lower-hex", "bytes", "decimal"] | None = Field(
        None, description="Default: `encoding`, or `hex` for `bits`."
    )
    reply: Text = Field("", description="Its whole answer to a good message, if it gives one.")
    read_query: Text = Field("", description="Asks for the codes, spelt as they were sent.")
    read_prefix: Text = Field("", description="Before the codes in that answer.")
    read_suffix: Text | None = Field(None, description="After them. Default: `suffix`.")
    identity_query: Text = Field("", description="Asks for one line that says who it is.")
    start_s: float = Field(
        0.0, ge=0, le=60, description="Wait after opening its port: 2 for an Arduino, which resets."
    )

    @property
    def output_count(self) -> int:
        return self.outputs

    @property
    def first_output(self) -> int:
        return self.first_channel

    @property
    def levels(self) -> int:
        return 1 << self.bits

    @property
    def is_binary(self) -> bool:
        return "bytes" in (self.encoding, self.checksum_encoding)

    @property
    def code_width(self) -> int:
        """Bits, or decimal digits, for each code. 0 is as many digits as it needs."""
        if self.width or self.encoding == "decimal":
            return self.width or 0
        if self.encoding == "bits":
            return self.bits
        return next(width for width in _PACKED_WIDTHS if width >= self.bits)

    @property
    def read_end(self) -> str:
        return self.suffix if self.read_suffix is None else self.read_suffix

    @model_validator(mode="after")
    def _can_be_read_one_way(self) -> Self:
        for key, is_wrong, reason in self._mistakes():
            if is_wrong:
                raise ValueError(f"{key} {reason}")
        return self

    def _mistakes(self) -> list[tuple[str, object, str]]:
        """Each is a key, whether it is wrong, and why. A key that would do nothing is wrong."""
        encoding, width = self.encoding.removeprefix("lower-"), self.code_width
        is_decimal, is_packed = encoding == "decimal", encoding in ("hex", "bytes")
        needed = len(str(self.levels - 1)) if is_decimal else self.bits
        digits, varies = set(_DIGITS.get(encoding, "")), is_decimal and not width and needed > 1
        prefixes = self.bank_prefixes or [self.prefix]
        reversal = "; to reverse the outputs, set last_output_first"
        after_codes = self.checksum_prefix if self.checksum else self.suffix
        mistakes = [
            ("width", 0 < width < needed, f"must be at least {needed} for {self.bits} bits"),
            ("separator", varies and not self.separator, "or width must keep the decimals apart"),
            ("separator", digits & set(self.separator), "must not hold a digit"),
            ("separator", self.separator and encoding == "bytes", "cannot go between raw bytes"),
            (
                "checksum_prefix" if self.checksum else "suffix",
                varies and (not after_codes or after_codes[0] in digits),
                "must mark where the last decimal ends",
            ),
            (
                "suffix",
                self.checksum
                and (self.checksum_encoding or encoding) == "decimal"
                and (not self.suffix or self.suffix[0].isdigit()),
                "must mark where a decimal checksum ends",
            ),
            (
                "bit_order",
                self.bit_order != "msb-first" and (is_decimal or (width == 1 and not is_packed)),
                f"does nothing in this encoding{reversal}",
            ),
            (
                "byte_order",
                self.byte_order != "big"
                and not (is_packed and width == 16)
                and not (self.checksum or "").startswith(("crc16", "crc32")),
                f"applies to 16-bit codes and long checksums only{reversal}",
            ),
            ("bank_prefixes", self.bank_prefixes and self.prefix, "takes the place of prefix"),
            ("bank_prefixes", self.outputs % len(prefixes), "must divide the outputs equally"),
            ("bank_prefixes", len(set(prefixes)) < len(prefixes), "must all differ"),
            ("read_query", self.read_query and self.bank_prefixes, "cannot read several banks"),
            ("checksum_skip", self.checksum_skip > min(map(len, prefixes)), "exceeds the prefix"),
            (
                "read_suffix",
                self.read_query and varies and (not self.read_end or self.read_end[0] in digits),
                "must mark where the last decimal ends",
            ),
            ("identity", self.identity and not self.identity_query, "needs identity_query"),
            (
                "identity_query",
                self.identity_query and self.identity_query == self.read_query,
                "must differ from read_query",
            ),
        ]
        for needs, keys in {
            "checksum": ("checksum_skip", "checksum_prefix", "checksum_encoding"),
            "read_query": ("read_prefix", "read_suffix"),
        }.items():
            absent = not getattr(self, needs)
            mistakes += [(key, absent and getattr(self, key), f"needs {needs}") for key in keys]
        return mistakes
