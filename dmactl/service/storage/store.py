"""The state file: one SQLite database, written before each reply. Safe from any thread."""

import fcntl
import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from dmactl.errors import StorageError
from dmactl.service.storage.packing import pack, unpack
from dmactl_fileio.versions import check_version

FILE_NAME = "dmactl.sqlite"
FORMAT_VERSION = 1
_APPLICATION_ID = 0x444D4143  # "DMAC"
_LOG_BYTES = 16 * 2**20  # the write-ahead log shrinks to this after a very large change
# Blobs are written by `packing.pack`, but for `tables.content`, which is a table file.
_SCHEMA = """
CREATE TABLE settings (name TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE tables (identifier TEXT PRIMARY KEY, content BLOB NOT NULL);
CREATE TABLE changes (
    generation INTEGER PRIMARY KEY, time REAL NOT NULL, command TEXT NOT NULL,
    client TEXT NOT NULL, antenna TEXT NOT NULL, table_identifier TEXT NOT NULL,
    summary BLOB NOT NULL, request BLOB NOT NULL, users BLOB NOT NULL, solution BLOB NOT NULL
);
CREATE TABLE replies (
    position INTEGER PRIMARY KEY, request_key TEXT UNIQUE NOT NULL, digest TEXT NOT NULL,
    result BLOB NOT NULL
);
CREATE TABLE beams (name TEXT PRIMARY KEY, record BLOB NOT NULL);
"""


class Store:
    """Holds the folder's lock from construction to `close`."""

    def __init__(self, folder: Path, *, fsync: bool) -> None:
        self.path = folder / FILE_NAME
        self._mutex = threading.RLock()
        with ExitStack() as self._resources, self._translated_errors():
            self._lock(folder)
            self._open(fsync)
            self._resources = self._resources.pop_all()

    def _lock(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._marker = os.open(folder / "generation", os.O_RDWR | os.O_CREAT, 0o644)
        except OSError as error:
            raise StorageError(f"service.state_dir: {folder}: {error.strerror}") from None
        self._resources.callback(os.close, self._marker)
        try:
            fcntl.flock(self._marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            raise StorageError(
                f"another dmactl is using {folder}; stop it, or choose another service.state_dir"
            ) from None

    def mark_generation(self, generation: int) -> None:
        """Note it outside the database, in place, which works even on a full disk.

        SQLite drops a damaged write-ahead log without a word; this is how the next start can tell.
        """
        with suppress(OSError):
            os.pwrite(self._marker, b"%20d\n" % generation, 0)

    def marked_generation(self) -> int:
        digits = os.pread(self._marker, 20, 0).strip()
        return int(digits) if digits.isdigit() and len(digits) < 19 else -1

    def _open(self, fsync: bool) -> None:
        if not self.path.exists():
            self._create()
        self._database = sqlite3.connect(self.path, check_same_thread=False, isolation_level=None)
        self._resources.callback(self._database.close)
        application, version = self._pragma("application_id"), self._pragma("user_version")
        if application != _APPLICATION_ID or self._pragma("quick_check") != "ok":
            raise sqlite3.DatabaseError("it fails its integrity check")
        check_version(version, FORMAT_VERSION, StorageError, self.path)
        self._pragma("journal_mode = WAL")
        self._pragma(f"journal_size_limit = {_LOG_BYTES}")
        self._pragma(f"synchronous = {'FULL' if fsync else 'NORMAL'}")

    def _create(self) -> None:
        """Build it aside, so that an empty file under the real name always means damage."""
        draft = self.path.with_suffix(".new")
        for leftover in (draft, Path(f"{self.path}-wal"), Path(f"{self.path}-shm")):
            leftover.unlink(missing_ok=True)
        database = sqlite3.connect(draft)
        database.executescript(
            f"PRAGMA journal_mode = OFF; PRAGMA application_id = {_APPLICATION_ID};"
            f"PRAGMA user_version = {FORMAT_VERSION}; BEGIN; {_SCHEMA} COMMIT;"
        )
        database.close()
        draft.replace(self.path)

    def _pragma(self, text: str) -> Any:
        row = self._database.execute(f"PRAGMA {text}").fetchone()
        return row and row[0]

    @contextmanager
    def _translated_errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.OperationalError, OSError) as error:
            if getattr(error, "sqlite_errorname", None) == "SQLITE_ERROR":  # a table is missing
                raise self.damaged(error) from error
            raise StorageError(
                f"cannot use {self.path}: {error}; check the disk's free space and permissions"
            ) from error
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise self.damaged(error) from error

    def damaged(self, cause: Exception) -> StorageError:
        return StorageError(
            f"{self.path} is damaged ({cause}); restore it from a backup, or move it away to start "
            "with no history"
        )

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All or nothing. An inner transaction is part of the outer one."""
        with self._mutex, self._translated_errors():
            if self._database.in_transaction:
                yield self._database
                return
            self._database.execute("BEGIN")
            try:
                yield self._database
                self._database.execute("COMMIT")
            finally:
                if self._database.in_transaction:
                    self._database.execute("ROLLBACK")

    def query(self, sql: str, *values: Any) -> list[Any]:
        with self.transaction() as database:
            return database.execute(sql, values).fetchall()

    def unpacked(self, blob: bytes) -> Any:
        try:
            return unpack(blob)
        except (ValueError, TypeError, KeyError) as error:
            raise self.damaged(error) from error

    def setting(self, name: str) -> Any:
        rows = self.query("SELECT value FROM settings WHERE name = ?", name)
        return self.unpacked(rows[0][0]) if rows else None

    def set_setting(self, name: str, value: Any) -> None:
        self.query("INSERT OR REPLACE INTO settings VALUES (?, ?)", name, pack(value))

    def close(self) -> None:
        with self._mutex:
            self._resources.close()
