"""Learnt users: each one's channel, and the readings that it was learnt from. Every method blocks.

They have a table of their own, which comes with version 2 of the state file.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dmactl.errors import InvalidError, LimitError, StorageError
from dmactl.model.schema import Complexes
from dmactl.service.storage.packing import pack
from dmactl.service.storage.store import Store
from dmactl_fileio.versions import check_version

FORMAT_VERSION = 1
MOST_USERS = 256
MOST_USER_MB = 32
MOST_AT_ONCE_MB = 128
MOST_TOTAL_MB = 512
_SIZE = "length(channel) + length(readings)"


@dataclass(frozen=True, eq=False)
class Learnt:
    """`summary` has the report, and the `antenna`, `table`, `source` and `offsets_hz`."""

    name: str
    measured_unix_s: float
    summary: dict[str, Any]
    channel: Complexes
    leak: Complexes


class LearntStore:
    def __init__(self, store: Store) -> None:
        self._store = store

    def summaries(self) -> list[tuple[float, dict[str, Any]]]:
        """Each user's time and summary, oldest first."""
        rows = self._rows("SELECT version, measured_unix_s, summary FROM learnt ORDER BY 2, rowid")
        return [(time_s, self._unpacked(version, summary)) for version, time_s, summary in rows]

    def get(self, name: str) -> Learnt:
        version, time_s, *blobs = self._row("version, measured_unix_s, summary, channel", name)
        summary, arrays = (self._unpacked(version, blob) for blob in blobs)
        try:
            return Learnt(name, time_s, summary, arrays["channel"], arrays["leak"])
        except KeyError as error:
            raise self._store.damaged(error) from error

    def with_readings(self, name: str) -> tuple[Learnt, dict[str, Any]]:
        """The readings are `codes`, `bias_v` and `heard`, as the learner takes them."""
        with self._store.reading():
            return self.get(name), self._unpacked(*self._row("version, readings", name))

    def check_room(self, names: Sequence[str], each_bytes: int) -> None:
        """Raise `LimitError` unless users of this size could take these names."""
        if each_bytes > MOST_USER_MB * 1e6:
            raise LimitError(
                f"a learnt user may take {MOST_USER_MB} MB with its readings, and each of these "
                f"would take {each_bytes / 1e6:.0f}; use fewer patterns or tones",
                limit="learnt_user_mb",
            )
        if (at_once_mb := len(names) * each_bytes / 1e6) > MOST_AT_ONCE_MB:
            raise LimitError(
                f"one call may learn {MOST_AT_ONCE_MB} MB, and these users would take "
                f"{at_once_mb:.0f}; learn a few at a time",
                limit="learnt_at_once_mb",
            )
        sizes = dict(self._rows(f"SELECT name, {_SIZE} FROM learnt"))
        sizes |= dict.fromkeys(names, each_bytes)
        for total, most, unit, limit in (
            (len(sizes), MOST_USERS, "learnt users", "learnt_users"),
            (sum(sizes.values()) / 1e6, MOST_TOTAL_MB, "MB of learnt users", "learnt_mb"),
        ):
            if total > most:
                raise LimitError(
                    f"at most {most} {unit} are stored, and these would make {total:.0f}; delete "
                    "some with learnt.delete",
                    limit=limit,
                )

    def put(self, users: Sequence[tuple[Learnt, dict[str, Any]]]) -> None:
        """Store all of these with their readings, or none, in place of any of the same names."""
        rows = [
            (user.name, FORMAT_VERSION, user.measured_unix_s, *_blobs(user), pack(readings))
            for user, readings in users
        ]
        with self._store.transaction() as database:
            self.check_room([row[0] for row in rows], max(sum(map(len, row[4:])) for row in rows))
            self._store.need_version_2()
            database.executemany("INSERT OR REPLACE INTO learnt VALUES (?, ?, ?, ?, ?, ?)", rows)

    def update(self, user: Learnt) -> None:
        """Keep what its readings give under another table, unless newer ones have replaced them."""
        sql = "UPDATE learnt SET summary = ?, channel = ? WHERE name = ? AND measured_unix_s = ?"
        with self._store.transaction() as database:
            database.execute(sql, (*_blobs(user), user.name, user.measured_unix_s))

    def delete(self, names: Sequence[str]) -> list[str]:
        """Delete all of these, or none if one is unknown."""
        with self._store.transaction() as database:
            rows = [self._row("name", name) for name in dict.fromkeys(names)]
            database.executemany("DELETE FROM learnt WHERE name = ?", rows)
        return [name for (name,) in rows]

    def _rows(self, sql: str, *values: Any) -> list[Any]:
        exists = self._store.query("SELECT 1 FROM sqlite_master WHERE name = 'learnt'")
        return self._store.query(sql, *values) if exists else []

    def _row(self, columns: str, name: str) -> Any:
        if rows := self._rows(f"SELECT {columns} FROM learnt WHERE name = ?", name):
            return rows[0]
        raise InvalidError(
            f"no user is learnt as {name!r}; learnt.list shows the names, and sound adds one",
            not_learnt=name,
        )

    def _unpacked(self, version: int, blob: bytes) -> dict[str, Any]:
        check_version(version, FORMAT_VERSION, StorageError)
        if not isinstance(content := self._store.unpacked(blob), dict):
            raise self._store.damaged(ValueError("a learnt user is no record"))
        return content


def _blobs(user: Learnt) -> tuple[bytes, bytes]:
    return pack(user.summary), pack({"channel": user.channel, "leak": user.leak})
