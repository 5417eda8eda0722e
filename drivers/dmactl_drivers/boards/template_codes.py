"""Spelling codes and checksums as a template says, and reading codes back."""

import binascii
import zlib
from collections.abc import Callable
from functools import reduce
from operator import xor

import numpy as np
from numpy.typing import NDArray

from dmactl_drivers.boards.template_settings import TemplateSettings

Codes = NDArray[np.int64]


def _crc8(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ (0x107 if crc & 0x80 else 0)) & 0xFF
    return crc


def _crc16_modbus(data: bytes) -> int:
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return crc


# Each one's size in bytes, and its function.
CHECKSUMS: dict[str, tuple[int, Callable[[bytes], int]]] = {
    "sum8": (1, lambda data: sum(data) & 0xFF),
    "xor8": (1, lambda data: reduce(xor, data, 0)),
    "crc8": (1, _crc8),
    "crc16-ccitt": (2, lambda data: binascii.crc_hqx(data, 0xFFFF)),
    "crc16-xmodem": (2, lambda data: binascii.crc_hqx(data, 0)),
    "crc16-modbus": (2, _crc16_modbus),
    "crc32": (4, zlib.crc32),
}


def raw(text: str) -> bytes:
    return text.encode("latin-1")


def message(settings: TemplateSettings, prefix: str, codes: Codes) -> bytes:
    body = raw(prefix) + spell(settings, codes)
    if settings.checksum is not None:
        size, function = CHECKSUMS[settings.checksum]
        value = function(body[settings.checksum_skip :])
        check = value.to_bytes(size, settings.byte_order)
        encoding = settings.checksum_encoding or settings.encoding
        if encoding == "decimal":
            check = b"%d" % value
        elif encoding != "bytes":
            check = raw(check.hex() if encoding == "lower-hex" else check.hex().upper())
        body += raw(settings.checksum_prefix) + check
    return body + raw(settings.suffix)


def spell(settings: TemplateSettings, codes: Codes) -> bytes:
    codes, width = codes[::-1] if settings.last_output_first else codes, settings.code_width
    if settings.encoding == "decimal":
        return raw(settings.separator.join(str(code).zfill(width) for code in codes.tolist()))
    bits = (codes[:, None] >> _bit_places(settings) & 1).astype(np.uint8).ravel()
    if settings.encoding == "bits":
        text, step = (bits + ord("0")).tobytes().decode(), width
    else:
        packed = np.packbits(bits, bitorder="little" if _fills_low_end(settings) else "big")
        if settings.encoding == "bytes":
            return packed.tobytes()
        text, step = packed.tobytes().hex(), 2
        if width % 4 == 0 and not _fills_low_end(settings):  # Each code has digits of its own.
            text, step = text[: len(bits) // 4], width // 4
        text = text.upper() if settings.encoding == "hex" else text
    return raw(settings.separator.join(text[at : at + step] for at in range(0, len(text), step)))


def unspell(settings: TemplateSettings, spelt: bytes) -> Codes:
    """Raises `ValueError` unless these bytes are what `spell` gives for some codes."""
    count, width = settings.outputs, settings.code_width
    words = spelt.split(raw(settings.separator)) if settings.separator else [spelt]
    joined = b"".join(words)
    if settings.encoding == "decimal":
        if not settings.separator:
            words = [joined[at : at + (width or 1)] for at in range(0, len(joined), width or 1)]
        codes = np.array([min(abs(int(word)), settings.levels) for word in words])
    else:
        if settings.encoding == "bits":
            bits: NDArray[np.uint8] = np.frombuffer(joined, np.uint8) % 2
        else:
            if settings.encoding != "bytes":
                joined = binascii.unhexlify(joined + b"0" * (len(joined) % 2))
            packed = np.frombuffer(joined, np.uint8)
            bits = np.unpackbits(packed, bitorder="little" if _fills_low_end(settings) else "big")
        codes = bits[: count * width].reshape(count, width) @ (1 << _bit_places(settings))
    codes = codes[::-1] if settings.last_output_first else codes
    again = spell(settings, codes)
    is_same = again == spelt or ("hex" in settings.encoding and again.lower() == spelt.lower())
    if len(codes) != count or codes.max() >= settings.levels or not is_same:
        raise ValueError("these are not the codes")
    return codes


def _fills_low_end(settings: TemplateSettings) -> bool:
    return settings.bit_order == "lsb-first" and settings.code_width % 8 != 0


def _bit_places(settings: TemplateSettings) -> Codes:
    """Which bit of a code is sent first, which second, and so on."""
    places = np.arange(settings.code_width)[::-1]
    if settings.encoding == "bits" or settings.code_width % 8:
        return places[::-1] if settings.bit_order == "lsb-first" else places
    by_byte = places.reshape(-1, 8)
    by_byte = by_byte[::-1] if settings.byte_order == "little" else by_byte
    return (by_byte[:, ::-1] if settings.bit_order == "lsb-first" else by_byte).ravel()
