"""MATLAB files up to version 7.

SciPy reads them, but unpacks whatever a file announces. So each variable is measured here first,
by the tags of MathWorks' "MAT-File Format", and SciPy is handed one at a time.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any, BinaryIO

from dmactl_fileio.arrays.variable import OBJECT, Kind, UnreadableError, Variable
from dmactl_fileio.limits import MOST_TEXT_BYTES, Allowance, TooLargeError

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15  # types of element
_STRUCT, _SPARSE, _NUMERIC, _OPAQUE = 2, 5, range(6, 16), 17  # classes of array
_COMPLEX_FLAG = 0x800
_LISTING_BYTES = 4096  # enough for an array's class, shape and name
_VALUE_BYTES = 16
_VALUES_PER_ARRAY = 40  # what a cell or a field costs, however little it holds


def variables(stream: BinaryIO, allowance: Allowance, squeeze: bool) -> Iterator[Variable]:
    stream.seek(0)
    header = stream.read(_HEADER_BYTES)
    if 0 in header[:4]:  # version 4, which compresses nothing
        if (size := stream.seek(0, io.SEEK_END)) > MOST_TEXT_BYTES:
            raise TooLargeError(f"larger than the limit of {MOST_TEXT_BYTES >> 20} MB")
        stream.seek(0)
        loaded = _load(stream.read(size), squeeze)
        yield from (Variable.of(name, value) for name, value in loaded.items())
        return
    order = {b"IM": "<", b"MI": ">"}[header[126:]]

    def unpacked(start: int, most_bytes: int) -> memoryview:
        stream.seek(start)
        tag = stream.read(8)
        kind, size = struct.unpack(f"{order}II", tag)
        stored = stream.read(min(size, 2 * most_bytes))
        if kind == _COMPRESSED:
            return memoryview(zlib.decompressobj().decompress(stored, most_bytes))
        return memoryview(tag + stored)

    def read(start: int, kind: int, values: int, size: int) -> Any:
        if kind == _OPAQUE:
            raise UnreadableError(OBJECT)
        allowance.check(max(values, size // _VALUE_BYTES))
        element = unpacked(start, size + 24)  # past the end, so that zlib tests its checksum
        if len(element) > size + 16:
            raise ValueError("the array is longer than its tag says")
        _measure(element[8:], order, allowance)
        (value,) = _load(header + element, squeeze).values()
        return value

    start, end = _HEADER_BYTES, stream.seek(0, io.SEEK_END)
    while start < end:
        beginning = unpacked(start, _LISTING_BYTES)
        flags, shape, name = _describe(beginning[8:], order)
        kind, (size,) = flags & 0xFF, struct.unpack_from(f"{order}I", beginning, 4)
        reader = partial(read, start, kind, math.prod(shape), size)
        stream.seek(start + 4)
        start += 8 + struct.unpack(f"{order}I", stream.read(4))[0]
        if start > end:
            raise ValueError("the file is cut short")
        if name:
            yield Variable(name, shape, _kind(flags), reader)
        else:  # the insides of the file's objects
            allowance.spend(_VALUES_PER_ARRAY)


def _kind(flags: int) -> Kind:
    if flags & 0xFF in _NUMERIC:
        return "complex" if flags & _COMPLEX_FLAG else "real"
    return "struct" if flags & 0xFF == _STRUCT else "other"


def _parts(body: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and content of each element in an array's body."""
    start = 0
    while start + 8 <= len(body):
        kind, size = struct.unpack_from(f"{order}II", body, start)
        if kind >> 16:  # up to four bytes share the tag's eight
            yield kind & 0xFFFF, body[start + 4 : start + 4 + (kind >> 16)]
            start += 8
        else:
            yield kind, body[start + 8 : start + 8 + size]
            start += 8 + size + -size % 8


def _describe(body: memoryview, order: str) -> tuple[int, tuple[int, ...], str]:
    """An array's flags, shape and name."""
    first, second, third = (part for _, part in islice(_parts(body, order), 3))
    (flags,) = struct.unpack_from(f"{order}I", first)
    if flags & 0xFF == _OPAQUE:
        return flags, (), str(second, "latin-1")
    shape = struct.unpack(f"{order}{min(len(second) // 4, 64)}I", second)
    return flags, shape, str(third, "latin-1")


def _measure(body: memoryview, order: str, allowance: Allowance) -> None:
    """Spend what an array and all within it will take."""
    allowance.spend(_VALUES_PER_ARRAY)
    if not body:
        return
    flags, shape, _ = _describe(body, order)
    values = 0 if flags & 0xFF == _SPARSE else math.prod(shape)
    if flags & 0xFF in (*_NUMERIC, _SPARSE):
        allowance.spend(max(values, len(body) // _VALUE_BYTES))
        return
    allowance.spend(values * (_VALUES_PER_ARRAY if flags & 0xFF == _STRUCT else 1))
    for kind, part in _parts(body, order):
        if kind == _MATRIX:
            _measure(part, order, allowance)
        else:
            allowance.spend(4 + len(part) // _VALUE_BYTES)


def _load(content: bytes, squeeze: bool) -> dict[str, Any]:
    from scipy.io import loadmat

    loaded = loadmat(io.BytesIO(content), simplify_cells=squeeze)
    return {name: value for name, value in loaded.items() if not name.startswith("__")}
