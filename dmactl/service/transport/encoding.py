"""Sizing a value, and making JSON of a large one piece by piece.

One call to the encoder keeps every other thread waiting, the loop's too, so no call gets much.
"""

import time
from collections.abc import Generator
from contextlib import closing, nullcontext
from dataclasses import dataclass
from types import GeneratorType
from typing import Any

import numpy as np

from dmactl.errors import LimitError
from dmactl.wire import plain, to_json

MOST_REPLY_MB = 100  # encrypting one takes two more copies
_PIECE_VALUES = 4096
_CHARACTERS_PER_VALUE = 16
_WORK_S, _PAUSE_S = 0.002, 0.0002
_SCALARS = {type(None), bool, int, float}


@dataclass(frozen=True)
class LongText:
    """Sent as one string, without ever being held as one."""

    parts: Generator[str, None, None]


def count_values(value: Any, most: int) -> int:
    """Roughly how many numbers it holds. Counting stops past `most`, and at a generator."""
    count, waiting = 0, [value]
    while waiting and count <= most:
        item = waiting.pop()
        kind = type(item)  # not `isinstance`, as this runs for every reply
        if kind is str or kind is bytes:
            count += len(item) // _CHARACTERS_PER_VALUE
        elif kind is np.ndarray:
            count += item.nbytes // 8
        elif kind is GeneratorType:
            return most + 1
        else:
            if kind is not list and kind is not tuple:
                item = (item if kind is dict else getattr(item, "__dict__", {})).values()
            if (count := count + len(item)) <= most:
                waiting += [each for each in item if type(each) not in _SCALARS]
    return count


def sendable(value: Any, depth: int = 32) -> Any:
    """What Python's own JSON reader gave, such as a table's notes, as any JSON encoder takes it."""
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, int) and abs(value) >= 2**63:
        return str(value)
    if isinstance(value, dict):
        return {sendable(k): sendable(v, depth - 1) for k, v in value.items()} if depth else None
    if isinstance(value, list):
        return [sendable(each, depth - 1) for each in value] if depth else None
    return value


def encoded(value: Any) -> bytearray:
    """As `to_json`, for a thread to call. A generator is sent as a list."""
    text, paused_s = bytearray(), time.perf_counter()
    try:
        for piece in (pieces := _pieces(value)):
            text += piece
            if time.perf_counter() - paused_s > _WORK_S:
                # A thread that lets go of the interpreter only for an instant starves the loop.
                time.sleep(_PAUSE_S)
                paused_s = time.perf_counter()
            if len(text) > MOST_REPLY_MB * 1e6:
                raise LimitError(
                    f"the reply would be over {MOST_REPLY_MB} MB; ask for a part at a time",
                    limit="reply_mb",
                )
    finally:
        pieces.close()
    return text


def _pieces(value: Any) -> Generator[bytes, None, None]:
    if count_values(value, _PIECE_VALUES) <= _PIECE_VALUES:
        yield to_json(value)
    elif isinstance(value, str):
        step = _PIECE_VALUES * _CHARACTERS_PER_VALUE
        yield from _pieces(LongText(value[at : at + step] for at in range(0, len(value), step)))
    elif isinstance(value, LongText):
        yield b'"'
        with closing(value.parts):
            yield from (to_json(part)[1:-1] for part in value.parts)
        yield b'"'
    elif isinstance(value, dict):
        for index, (key, item) in enumerate(value.items()):
            yield (b"," if index else b"{") + to_json(key) + b":"
            yield from _pieces(item)
        yield b"}"
    elif isinstance(value, np.ndarray) and value.dtype.kind == "c":
        yield from _pieces({"re": value.real, "im": value.imag})
    elif isinstance(value, np.ndarray) and (step := _PIECE_VALUES // value[0].size):
        for at in range(0, len(value), step):
            yield (b"," if at else b"[") + to_json(value[at : at + step].copy())[1:-1]
        yield b"]"
    elif isinstance(value, list | tuple | np.ndarray | GeneratorType):
        # A generator may hold a view of the store, which must end on this thread.
        with closing(value) if isinstance(value, GeneratorType) else nullcontext():
            yield b"["
            for index, item in enumerate(value):
                yield b"," if index else b""
                yield from _pieces(item)
            yield b"]"
    else:
        yield from _pieces(plain(value))
