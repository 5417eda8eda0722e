"""A board that takes just the message which its configuration describes.

It works on strings of binary digits, and shares no code with the driver.
"""

import re
from textwrap import wrap

from dmactl_simulator.emulators.boards.base import BoardEmulator

_LONGEST_BACKLOG = 2**21
# Width, polynomial, start, whether bits are reflected, and the final mask.
_CRCS = {
    "crc8": (8, 0x07, 0, False, 0),
    "crc16-ccitt": (16, 0x1021, 0xFFFF, False, 0),
    "crc16-xmodem": (16, 0x1021, 0, False, 0),
    "crc16-modbus": (16, 0x8005, 0xFFFF, True, 0),
    "crc32": (32, 0x04C11DB7, 0xFFFFFFFF, True, 0xFFFFFFFF),
}
_CHARACTERS = {"hex": "[0-9A-F]", "lower-hex": "[0-9a-f]", "bits": "[01]", "decimal": "[0-9]"}


class TemplateEmulator(BoardEmulator):
    """It passes over anything else, and a message whose checksum is wrong, in silence."""

    def power_on(self) -> None:
        keys = self.keys
        self._heard = ""
        self._prefixes: list[str] = keys["bank_prefixes"] or [keys["prefix"]]
        self._count = len(self.outputs) // len(self._prefixes)
        self._encoding: str = keys["encoding"]
        natural = next(width for width in (1, 2, 4, 8, 16) if width >= keys["bits"])
        self._width = keys["width"] or {"decimal": 0, "bits": keys["bits"]}.get(
            self._encoding, natural
        )
        self._is_lsb_first = keys["bit_order"] == "lsb-first"
        words = self._words([0] * self._count)
        character = _CHARACTERS.get(self._encoding, ".")
        word = f"{character}{{{len(words[0])}}}"
        if self._encoding == "decimal" and not self._width and keys["bits"] > 3:
            word = "[0-9]{1,5}"
        self._word = re.compile(word, re.DOTALL)
        codes = f"{word}(?:{re.escape(keys['separator'])}{word}){{{len(words) - 1}}}"
        forms = [
            re.escape(keys[query]) for query in ("identity_query", "read_query") if keys[query]
        ]
        forms.append(
            f"(?P<prefix>{'|'.join(map(re.escape, self._prefixes))})(?P<codes>{codes})"
            f"{re.escape(keys['checksum_prefix'])}(?P<check>{self._checksum_form()})"
            + re.escape(keys["suffix"])
        )
        self._forms = re.compile("|".join(forms), re.DOTALL)

    def connected(self) -> bytes:
        self._heard = ""
        return b""

    def receive(self, data: bytes) -> bytes:
        self._heard = (self._heard + data.decode("latin-1"))[-_LONGEST_BACKLOG:]
        sent = ""
        while found := self._forms.search(self._heard):
            self._heard = self._heard[found.end() :]
            sent += self._obey(found)
        return sent.encode("latin-1")

    def _obey(self, found: re.Match[str]) -> str:
        keys = self.keys
        if found[0] == keys["identity_query"]:
            end = "\r" if found[0].endswith("\r") else "\n"
            return f"emulated template board {self.serial_number}{end}"
        if found[0] == keys["read_query"]:
            end = keys["suffix"] if keys["read_suffix"] is None else keys["read_suffix"]
            words = self._words([int(code) for code in self.outputs])
            return str(keys["read_prefix"] + keys["separator"].join(words) + end)
        codes = self._codes(self._word.findall(found["codes"]))
        covered = (found["prefix"] + found["codes"])[keys["checksum_skip"] :]
        if found["check"] != self._checksum(covered) or max(codes) >> keys["bits"]:
            return ""
        start = self._prefixes.index(found["prefix"]) * self._count
        self.drive(codes, slice(start, start + self._count))
        return str(keys["reply"])

    def _words(self, codes: list[int]) -> list[str]:
        codes = codes[::-1] if self.keys["last_output_first"] else codes
        if self._encoding == "decimal":
            return [f"{code:0{self._width}d}" for code in codes]
        digits = [self._turned(f"{code:0{self._width}b}") for code in codes]
        if self._encoding == "bits":
            return digits
        size = self._width if self._has_word_for_each_code() else 8
        groups = [group.ljust(size, "0") for group in wrap("".join(digits), size)]
        numbers = [int(self._filled(group), 2) for group in groups]
        if self._encoding == "bytes":
            return [chr(number) for number in numbers]
        return [f"{n:0{size // 4}{'X' if self._encoding == 'hex' else 'x'}}" for n in numbers]

    def _codes(self, words: list[str]) -> list[int]:
        if self._encoding == "decimal":
            codes = [int(word) for word in words]
        else:
            if self._encoding == "bytes":
                words = [self._filled(f"{ord(word):08b}") for word in words]
            elif self._encoding != "bits":
                words = [self._filled(f"{int(word, 16):0{4 * len(word)}b}") for word in words]
            digits = wrap("".join(words), self._width)[: self._count]
            codes = [int(self._turned(each), 2) for each in digits]
        return codes[::-1] if self.keys["last_output_first"] else codes

    def _has_word_for_each_code(self) -> bool:
        whole_digits = self._width % (8 if self._is_lsb_first else 4) == 0
        return self._encoding != "bytes" and whole_digits

    def _turned(self, digits: str) -> str:
        """A code's binary digits in the order of sending, and back again."""
        if self._encoding == "bits" or self._width % 8:
            return digits[::-1] if self._is_lsb_first else digits
        octets = [octet[::-1] if self._is_lsb_first else octet for octet in wrap(digits, 8)]
        return "".join(octets[::-1] if self.keys["byte_order"] == "little" else octets)

    def _filled(self, octet: str) -> str:
        return octet[::-1] if self._is_lsb_first and self._width % 8 else octet

    def _checksum_form(self) -> str:
        is_decimal = (self.keys["checksum_encoding"] or self._encoding) == "decimal"
        return "[0-9]+" if is_decimal and self.keys["checksum"] else "." * len(self._checksum(""))

    def _checksum(self, covered: str) -> str:
        name, data = self.keys["checksum"], covered.encode("latin-1")
        if name is None:
            return ""
        if name in _CRCS:
            width, value = _CRCS[name][0], _crc(data, *_CRCS[name])
        elif name == "sum8":
            width, value = 8, sum(data) % 256
        else:
            width, value = 8, sum(sum(b >> bit & 1 for b in data) % 2 << bit for bit in range(8))
        octets = value.to_bytes(width // 8, self.keys["byte_order"])
        spellings = {"decimal": str(value), "bytes": octets.decode("latin-1")}
        spellings["lower-hex"] = octets.hex()
        return spellings.get(self.keys["checksum_encoding"] or self._encoding, octets.hex().upper())


def _crc(data: bytes, width: int, polynomial: int, start: int, reflected: bool, mask: int) -> int:
    register = start
    for byte in data:
        for digit in f"{byte:08b}"[:: -1 if reflected else 1]:
            carry = register >> (width - 1) ^ int(digit)
            register = (register << 1) % 2**width ^ polynomial * carry
    return int(f"{register:0{width}b}"[:: -1 if reflected else 1], 2) ^ mask
