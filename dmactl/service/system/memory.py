"""Giving the memory of a large request back to the system once it is answered."""

import asyncio
import ctypes
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # see mallopt(3)
_TRIM_EVERY_S = 2.0


async def keep_returning() -> None:
    """Left to itself, glibc comes to keep blocks of up to 32 MB, for each thread apart."""
    library = ctypes.CDLL(None)
    with suppress(AttributeError):  # another C library
        library.mallopt(_M_MMAP_THRESHOLD, 2**20)
        library.mallopt(_M_TRIM_THRESHOLD, 2**22)
        while True:
            await asyncio.sleep(_TRIM_EVERY_S)
            await asyncio.to_thread(library.malloc_trim, 0)
