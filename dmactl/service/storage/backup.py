"""A state folder as one zip file: the store, with its tables, beams and learnt users, and readings.

The lease and the generation stay with the folder, so a restore turns back neither.
"""

import json
import os
import re
import shutil
import sqlite3
import tempfile
import zipfile
import zlib
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dmactl.errors import InvalidError, StorageError
from dmactl.service.storage.marker import Marker
from dmactl.service.storage.store import FILE_NAME, check_database
from dmactl_fileio.atomic import replacing
from dmactl_fileio.versions import check_version

FORMAT, FORMAT_VERSION = "dmactl-backup", 1
_MANIFEST = "backup.json"
_LARGEST_MANIFEST_BYTES = 2**16
_READINGS = re.compile(r"readings/[^/\0]+\.jsonl")
# The log goes first: left beside another database, it would be replayed onto that one.
_REPLACED = (f"{FILE_NAME}-wal", f"{FILE_NAME}-shm", FILE_NAME, "readings")
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    NotImplementedError,
    RuntimeError,
)


def back_up(folder: Path, output: Path) -> dict[str, Any]:
    """Works while the daemon runs. Returns how many of each thing the backup holds."""
    store = (folder / FILE_NAME).absolute()
    if not store.is_file():
        raise InvalidError(f"there is no {store}; give the daemon's configuration with --config")
    if output.resolve().is_relative_to(folder.resolve()):
        raise InvalidError(f"{output} would be lost with the state folder; put it elsewhere")
    with (
        replacing(output, StorageError) as stream,
        tempfile.TemporaryDirectory(prefix=".dmactl-", dir=output.parent) as scratch,
    ):
        copy = Path(scratch, FILE_NAME)
        try:
            with (
                closing(sqlite3.connect(f"{store.as_uri()}?mode=ro", uri=True)) as source,
                closing(sqlite3.connect(copy)) as target,
            ):
                source.execute("BEGIN")
                source.execute("SELECT 1 FROM settings")  # one view, or an error if it is locked
                source.backup(target)
                target.execute("PRAGMA journal_mode = DELETE")
        except sqlite3.Error as error:
            raise StorageError(f"cannot copy {store}: {error}") from error
        readings = sorted(folder.glob("readings/*.jsonl"), key=lambda path: path.stat().st_mtime_ns)
        contents = _contents(copy, store) | {"readings": len(readings)}
        manifest = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
        }
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
            archive.write(copy, FILE_NAME)
            for path in readings:
                archive.write(path, f"readings/{path.name}")
            archive.writestr(_MANIFEST, json.dumps(manifest))
        stream.flush()
        os.fsync(stream.fileno())
    return contents


def restore(backup: Path, folder: Path) -> dict[str, Any]:
    """Check the whole backup, then swap it in. What it replaces is kept, in the folder `kept`."""
    with (
        closing(Marker(folder)) as marker,
        tempfile.TemporaryDirectory(prefix=".restoring-", dir=folder) as scratch,
    ):
        draft, kept = Path(scratch), None
        readings = _unpack(backup, draft)
        contents = _contents(draft / FILE_NAME, backup) | {"readings": readings}
        if marker.lease() is None:
            marker.set_lease({})  # or one in a store of the first release would be taken up
        if marker.generation() < 0:  # lost with the folder; a `safe` may have followed the backup
            marker.set_generation(contents["generation"] + 1)
        if os.geteuid() == 0:  # the service's own user must be able to write them
            for path in (marker.path, *draft.rglob("*")):
                os.chown(path, folder.stat().st_uid, folder.stat().st_gid)
        if old := [folder / name for name in _REPLACED if (folder / name).exists()]:
            prefix = f"replaced-{datetime.now(UTC):%Y%m%d-%H%M%S}-"
            kept = Path(tempfile.mkdtemp(prefix=prefix, dir=folder))
            for path in old:
                path.rename(kept / path.name)
        for name in ("readings", FILE_NAME):
            (draft / name).rename(folder / name)
        return contents | {"kept": kept, "is_behind": marker.generation() > contents["generation"]}


def _unpack(backup: Path, draft: Path) -> int:
    """Return the number of files of readings."""
    (draft / "readings").mkdir()
    try:
        with zipfile.ZipFile(backup) as archive:
            with archive.open(_MANIFEST) as stream:
                manifest = json.loads(stream.read(_LARGEST_MANIFEST_BYTES))
            if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
                raise KeyError(_MANIFEST)
            check_version(manifest.get("version"), FORMAT_VERSION, InvalidError, backup)
            readings = [each for each in archive.infolist() if _READINGS.fullmatch(each.filename)]
            parts = [archive.getinfo(FILE_NAME), *readings]
            if (size := sum(part.file_size for part in parts)) > shutil.disk_usage(draft).free:
                raise StorageError(f"{backup} needs {size / 1e6:.0f} MB free in {draft.parent}")
            now_ns = draft.stat().st_mtime_ns
            for index, part in enumerate(parts, start=-len(parts)):
                with archive.open(part) as source, (draft / part.filename).open("wb") as target:
                    shutil.copyfileobj(source, target)
                    target.flush()
                    os.fsync(target.fileno())
                # The latest readings are told by their files' times, and were stored last.
                os.utime(draft / part.filename, ns=(now_ns, now_ns + index * 10**9))
    except (*_UNREADABLE, json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InvalidError(f"{backup} is not from dmactl backup, or is damaged") from error
    return len(readings)


def _contents(path: Path, subject: Path) -> dict[str, Any]:
    try:
        with closing(sqlite3.connect(path)) as database:
            check_database(database, subject)

            def one(sql: str) -> int:
                return int(database.execute(f"SELECT {sql}").fetchone()[0])

            has_learnt = one("count(*) FROM sqlite_master WHERE name = 'learnt'")
            return {
                "generation": one("coalesce(max(generation), -1) FROM changes"),
                "changes": one("count(*) FROM changes"),
                "beams": one("count(*) FROM beams"),
                "learnt_users": has_learnt and one("count(*) FROM learnt"),
            }
    except sqlite3.Error as error:
        raise StorageError(f"{subject} is damaged ({error})") from error
