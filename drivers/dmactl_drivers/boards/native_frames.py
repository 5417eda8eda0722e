"""Frames of the native protocol, as docs/native-protocol.md specifies them."""

import struct
from binascii import crc_hqx
from enum import IntEnum
from typing import NamedTuple

VERSION = 1
DELIMITER = b"\0"
_HEADER = struct.Struct("<BHB")
_LONGEST_RUN = 254


class Command(IntEnum):
    IDENTIFY = 1
    STAGE_ALL = 2
    STAGE_CHANGES = 3
    COMMIT = 4
    READ = 5
    DIGEST = 6


class Status(IntEnum):
    OK = 0x80
    BAD_VERSION = 0x81
    BAD_COMMAND = 0x82
    BAD_LENGTH = 0x83
    OUT_OF_RANGE = 0x84
    NO_PATTERN = 0x85
    MISMATCH = 0x86


class Frame(NamedTuple):
    sequence: int
    kind: int
    payload: bytes
    version: int = VERSION


def encode(frame: Frame) -> bytes:
    body = _HEADER.pack(frame.version, frame.sequence, frame.kind) + frame.payload
    stuffed = bytearray()
    for run in (body + _crc(body)).split(DELIMITER):  # COBS (Cheshire and Baker, 1999)
        while len(run) >= _LONGEST_RUN:
            stuffed += b"\xff" + run[:_LONGEST_RUN]
            run = run[_LONGEST_RUN:]
        stuffed += bytes([len(run) + 1]) + run
    return DELIMITER + stuffed + DELIMITER


def decode(stuffed: bytes) -> Frame | None:
    """The frame between two delimiters, or None if it is damaged."""
    body = bytearray()
    start = 0
    while start < len(stuffed):
        length = stuffed[start]
        if length == 0 or start + length > len(stuffed):
            return None
        body += stuffed[start + 1 : start + length]
        start += length
        if length <= _LONGEST_RUN and start < len(stuffed):
            body += DELIMITER
    if len(body) < _HEADER.size + 2 or _crc(bytes(body[:-2])) != body[-2:]:
        return None
    version, sequence, kind = _HEADER.unpack_from(body)
    return Frame(sequence, kind, bytes(body[_HEADER.size : -2]), version)


def _crc(body: bytes) -> bytes:
    return crc_hqx(body, 0xFFFF).to_bytes(2, "little")
