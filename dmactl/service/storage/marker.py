"""The small file beside the store, which holds the generation, the lease and the folder's lock.

It is rewritten in place, which works on a full disk and waits for nobody's transaction. SQLite
drops a damaged write-ahead log without a word; the generation here is how the next start can tell.
"""

import fcntl
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import orjson

from dmactl.errors import StorageError

FILE_NAME = "generation"
_GENERATION_BYTES = 21
_LEASE_BYTES = 2000  # any holder's name fits, within the disk block that the file already has


class Marker:
    """Holds the folder's lock from construction to `close`."""

    def __init__(self, folder: Path, *, fsync: bool = False) -> None:
        self.path, self._fsync = folder / FILE_NAME, fsync
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o644)
        except OSError as error:
            raise StorageError(f"service.state_dir: {folder}: {error.strerror}") from None
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self.close()
            raise StorageError(
                f"another dmactl is using {folder}; stop it, or choose another service.state_dir"
            ) from None

    def generation(self) -> int:
        digits = os.pread(self._file, _GENERATION_BYTES, 0).strip()
        return int(digits) if digits.isdigit() and len(digits) < 19 else -1

    def set_generation(self, generation: int) -> None:
        with suppress(OSError):
            os.pwrite(self._file, b"%20d\n" % generation, 0)

    def lease(self) -> Any:
        """Empty if the antenna is free, and None if no lease was ever written here."""
        if not (line := os.pread(self._file, _LEASE_BYTES, _GENERATION_BYTES)):
            return None
        try:
            return orjson.loads(line)
        except orjson.JSONDecodeError:  # a power cut tore it
            return {}

    def set_lease(self, record: dict[str, Any]) -> None:
        line = orjson.dumps(record).ljust(_LEASE_BYTES - 1) + b"\n"
        try:
            os.pwrite(self._file, line, _GENERATION_BYTES)
            if self._fsync:
                os.fsync(self._file)
            if not os.fstat(self._file).st_nlink:
                raise StorageError(f"{self.path} has been deleted")
        except OSError as error:
            raise StorageError(f"cannot write {self.path}: {error.strerror}") from error

    def close(self) -> None:
        os.close(self._file)
