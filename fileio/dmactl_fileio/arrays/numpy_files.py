"""NumPy's `.npy` and `.npz` files."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import IO, Any

from numpy.lib import format as npy

from dmactl_fileio.arrays.variable import UnreadableError, Variable, kind_of
from dmactl_fileio.limits import Allowance

_VALUE_BYTES = 16
_LONGEST_HEADER_BYTES = 2**16

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


def variables(stream: IO[bytes], allowance: Allowance) -> Iterator[Variable]:
    if stream.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
        yield _variable("", lambda: nullcontext(stream), allowance)
        return
    archive = zipfile.ZipFile(stream)
    for part in archive.infolist():
        # zipfile unpacks the other methods without a bound.
        if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("not compressed as numpy does it")
        yield _variable(part.filename.removesuffix(".npy"), partial(archive.open, part), allowance)


def _variable(name: str, opener: Opener, allowance: Allowance) -> Variable:
    with opener() as stream:
        stream.seek(0)
        if npy.read_magic(stream) == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(stream)
        else:
            # numpy would unpack a header of any length before it objects.
            if int.from_bytes(stream.read(4), "little") > _LONGEST_HEADER_BYTES:
                raise ValueError("the header is too long")
            stream.seek(npy.MAGIC_LEN)
            shape, _, dtype = npy.read_array_header_2_0(stream)
    if min(shape, default=0) < 0:
        raise ValueError("a length is negative")

    def read() -> Any:
        if dtype.hasobject:
            raise UnreadableError("made of Python objects, which are not loaded; save plain arrays")
        allowance.spend(math.prod(shape) * max(math.ceil(dtype.itemsize / _VALUE_BYTES), 1))
        with opener() as stream:
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)

    return Variable(name, shape, kind_of(dtype), read)
