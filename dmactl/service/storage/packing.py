"""MessagePack with numpy arrays, for the solver process and the store. Data only, never code."""

from typing import Any

import msgpack
import numpy as np

_ARRAY = 1
_DTYPES = {"b": "|b1", "i": "<i8", "u": "<i8", "f": "<f8", "c": "<c16"}


def pack(value: Any) -> bytes:
    return bytes(msgpack.packb(value, default=_encode))


def unpack(content: bytes | bytearray) -> Any:
    return msgpack.unpackb(content, ext_hook=_decode)


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        kind = value.dtype.kind
        raw = value.astype(_DTYPES[kind], copy=False).tobytes()
        return msgpack.ExtType(_ARRAY, msgpack.packb([kind, value.shape, raw]))
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if hasattr(value, "model_dump"):
        return value.model_dump(exclude_unset=True)
    raise TypeError(f"cannot pack a {type(value).__name__}")


def _decode(code: int, content: bytes) -> Any:
    if code != _ARRAY:
        raise ValueError(f"unknown extension type {code}")
    kind, shape, raw = msgpack.unpackb(content)
    return np.frombuffer(raw, dtype=_DTYPES[kind]).reshape(shape).copy()
