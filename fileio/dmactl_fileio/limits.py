"""How large a file may be, and how far it may expand. Every reader checks here before it unpacks.

Measured numbers hardly compress, so a file may hold more values the larger it is. A small file
can then never cost much time or memory, and a large one costs in proportion.
"""

from pathlib import Path

MOST_TEXT_BYTES = 512 * 2**20
MOST_JSON_BYTES = 128 * 2**20
MOST_ROWS = 5_000_000
MOST_COLUMNS = 20_000
MOST_VALUES = 70_000_000
VALUES_IN_ANY_FILE = 3_000_000
_VALUES_PER_BYTE = 8  # random one-bit states, the most compressible of real data


def read_bytes(path: Path, failure: type[Exception], most_bytes: int = MOST_TEXT_BYTES) -> bytes:
    """A file's content. One that is missing or too large raises `failure`."""
    try:
        with path.open("rb") as stream:
            size = path.stat().st_size
            # A pipe or a device has no size, and may have no end.
            content = b"" if size > most_bytes else stream.read(size or most_bytes + 1)
    except OSError as error:
        raise failure(f"{path}: {error.strerror}") from None
    if max(size, len(content)) > most_bytes:
        raise failure(f"{path}: larger than the limit of {most_bytes >> 20} MB for such a file")
    return content


def first_bytes(path: Path, failure: type[Exception], count: int) -> bytes:
    """The start of a file, by which to tell its kind. Empty for a pipe, which reads only once."""
    try:
        if path.is_fifo():
            return b""
        with path.open("rb") as stream:
            return stream.read(count)
    except OSError as error:
        raise failure(f"{path}: {error.strerror}") from None


class TooLargeError(Exception):
    """Raised by `Allowance`. Readers pass its message on in their caller's exception."""


class Allowance:
    """Counts the values that are about to be unpacked from one file."""

    def __init__(self, file_bytes: int, at_least: int = VALUES_IN_ANY_FILE) -> None:
        self.most = self.left = min(max(at_least, _VALUES_PER_BYTE * file_bytes), MOST_VALUES)

    def check(self, values: int) -> None:
        if values > self.left:
            raise TooLargeError(
                f"too large: it unpacks to more than the limit of {self.most:,} values for a file "
                "of this size"
            )

    def spend(self, values: int) -> None:
        self.check(values)
        self.left -= values
