"""The state file: one SQLite database. Safe from any thread.

Writers take turns, and each thread reads through a connection of its own, so no reader holds up a
writer. What must not wait for the disk is deferred, and goes in ahead of the next write.
"""

import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dmactl.errors import StorageError
from dmactl.service.storage.marker import Marker
from dmactl.service.storage.packing import pack, unpack
from dmactl_fileio.versions import check_version

FILE_NAME = "dmactl.sqlite"
# Version 2 may hold shared feeds, tones, a coupled aperture and learnt users. A store stays at 1
# until it is given one of those.
FORMAT_VERSION = 2
_PATIENCE_S = 5.0
_LOOK_S = 0.01
_MOST_DEFERRED = 1000  # the oldest then go, and the history shows their gap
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
# The large blob comes last, so that SQLite can reach the others without reading it.
_ADDED_IN_VERSION_2 = """
CREATE TABLE IF NOT EXISTS learnt (
    name TEXT PRIMARY KEY, version INTEGER NOT NULL, measured_unix_s REAL NOT NULL,
    summary BLOB NOT NULL, channel BLOB NOT NULL, readings BLOB NOT NULL
)
"""


def check_database(database: sqlite3.Connection, subject: object) -> None:
    """Raise `DatabaseError` if it is damaged, and `StorageError` if it is of a later release."""
    application, soundness, version = (
        database.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("application_id", "quick_check", "user_version")
    )
    if application != _APPLICATION_ID or soundness != "ok":
        raise sqlite3.DatabaseError("it fails its integrity check")
    check_version(version, FORMAT_VERSION, StorageError, subject)


class Store:
    """Holds the folder's lock from construction to `close`."""

    def __init__(self, folder: Path, *, fsync: bool) -> None:
        self.path = folder / FILE_NAME
        self._log_path = Path(f"{self.path}-wal")
        self._mutex, self._thread = threading.RLock(), threading.local()
        self._deferred: deque[Callable[[], object]] = deque()
        self._fault: str | None = None  # why the last write failed
        self._is_exclusive = False
        with ExitStack() as self._resources, self._translated_errors():
            self.marker = Marker(folder, fsync=fsync)
            self._resources.callback(self.marker.close)
            self._open(fsync)
            self._resources = self._resources.pop_all()

    def _open(self, fsync: bool) -> None:
        if not self.path.exists():
            self._create()
        self._database = self._connect()
        try:
            check_database(self._database, self.path)
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith(("SQLITE_IOERR_SHM", "SQLITE_FULL")):
                raise
            # A full disk has no room for the log's index. A sole user keeps that in memory.
            self._database.close()
            self._database, self._is_exclusive = self._connect(), True
            self._pragma("locking_mode = EXCLUSIVE")
            check_database(self._database, self.path)
        self._pragma("journal_mode = WAL")
        self._pragma(f"journal_size_limit = {_LOG_BYTES}")
        self._pragma(f"synchronous = {'FULL' if fsync else 'NORMAL'}")
        self._pragma(f"busy_timeout = {_LOOK_S * 1e3:.0f}")
        self._pragma("user_version")  # a read, which opens the log
        self._files = self._files_on_disk()

    def _connect(self) -> sqlite3.Connection:
        database = sqlite3.connect(
            f"{self.path.absolute().as_uri()}?mode=rw",
            uri=True,
            check_same_thread=False,
            isolation_level=None,
        )
        self._resources.callback(database.close)
        return database

    def _files_on_disk(self) -> list[int] | None:
        try:
            return [path.stat().st_ino for path in (self.path, self._log_path, self.marker.path)]
        except FileNotFoundError:
            return None

    def _loss(self) -> str | None:
        """Writes to a deleted file succeed, and are gone at the next start."""
        if self._files_on_disk() == self._files:
            return None
        return (
            f"{self.path} or a file beside it was deleted or replaced while the daemon ran, so "
            "nothing more can be saved; stop the daemon, restore any backup, and start it"
        )

    def warnings(self) -> list[str]:
        fault = self._loss() or self._fault
        crowded = f"the disk of {self.path} was full at the start; free some space, and restart"
        return [*filter(None, [fault, crowded if self._is_exclusive else None])]

    def _create(self) -> None:
        """Build it aside, so that an empty file under the real name always means damage."""
        draft = self.path.with_suffix(".new")
        for leftover in (draft, Path(f"{self.path}-wal"), Path(f"{self.path}-shm")):
            leftover.unlink(missing_ok=True)
        database = sqlite3.connect(draft)
        database.executescript(
            f"PRAGMA journal_mode = OFF; PRAGMA application_id = {_APPLICATION_ID};"
            f"PRAGMA user_version = 1; BEGIN; {_SCHEMA} COMMIT;"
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
            f"{self.path} is damaged ({cause}); use dmactl restore, or move it away to start "
            "with no history"
        )

    @contextmanager
    def transaction(
        self, patience_s: float = _PATIENCE_S, give_up: Callable[[], object] = lambda: None
    ) -> Iterator[sqlite3.Connection]:
        """Write all or nothing. An inner transaction is part of the outer one.

        While another writer has the store, `give_up` is called again and again, and may raise.
        """
        if getattr(self._thread, "is_writing", False):
            with self._translated_errors():
                yield self._database
            return
        self._begin(time.monotonic() + patience_s, give_up)
        self._thread.is_writing = True
        try:
            with self._translated_errors():
                if loss := self._loss():
                    raise StorageError(loss)
                deferred = self._deferred.copy()
                for write in deferred:
                    write()
                yield self._database
                self._database.execute("COMMIT")
            self._fault = None
            for _ in deferred:
                self._deferred.popleft()
        except StorageError as error:
            self._fault = str(error)
            raise
        finally:
            self._thread.is_writing = False
            try:
                while len(self._deferred) > _MOST_DEFERRED:
                    self._deferred.popleft()
                with self._translated_errors():
                    self._database.rollback()
            finally:
                self._mutex.release()

    def _begin(self, until_s: float, give_up: Callable[[], object]) -> None:
        """Return with the mutex held, and the write lock that other programs can take too."""
        while True:
            if self._mutex.acquire(timeout=_LOOK_S):
                try:
                    self._database.execute("BEGIN IMMEDIATE")
                    return
                except sqlite3.Error as error:
                    self._mutex.release()
                    if not getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY"):
                        with self._translated_errors():
                            raise
                time.sleep(_LOOK_S / 10)  # or no other thread would get the mutex
            give_up()
            if time.monotonic() > until_s:
                self._fault = f"{self.path} is locked by another writer, such as an SQLite browser"
                raise StorageError(self._fault)

    def defer(self, write: Callable[[], object]) -> None:
        """Have it run at the start of each transaction, until one of them commits. Never blocks."""
        self._deferred.append(write)

    @property
    def is_behind(self) -> bool:
        return bool(self._deferred)

    def catch_up(self, patience_s: float) -> None:
        """Write what has been deferred."""
        if self._deferred:
            with self.transaction(patience_s):
                pass

    def need_version_2(self) -> None:
        """Call in the transaction that stores what a release of version 1 would misread."""
        with self.transaction() as database:
            if self._pragma("user_version") < 2:
                database.execute(_ADDED_IN_VERSION_2)
                self._pragma("user_version = 2")

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """One unchanging view of the store, for as long as the block lasts."""
        with self._translated_errors():
            if self._is_exclusive or getattr(self._thread, "is_writing", False) or self._loss():
                with self._mutex:
                    yield self._database
                return
            if not hasattr(self._thread, "reader"):
                self._thread.reader = self._connect()
            reader = self._thread.reader
            if reader.in_transaction:
                yield reader
                return
            reader.execute("BEGIN")
            try:
                yield reader
            finally:
                reader.rollback()

    def query(self, sql: str, *values: Any) -> list[Any]:
        with self.reading() as database:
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
        with self.transaction() as database:
            database.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, pack(value)))

    def close(self) -> None:
        with self._mutex:
            self._resources.close()
