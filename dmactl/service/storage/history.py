"""The record of changes, and of the tables they used. The newest change is the state."""

import sqlite3
from dataclasses import dataclass
from typing import Any

from dmactl.config.service import ServiceSettings
from dmactl.model import User
from dmactl.service.storage.packing import pack
from dmactl.service.storage.store import Store
from dmactl.solution import Solution
from dmactl_calibration import CalibrationTable, TableError

_SIZE = "length(summary) + length(request) + length(users) + length(solution)"
_AS_SERVED = "as served"
_NEW_USER_KEYS = {"learnt", "leak", "offsets_hz"}


@dataclass(frozen=True, eq=False)
class Change:
    generation: int
    time: float  # seconds since 1970
    command: str
    client: str
    antenna: str  # the configuration's fingerprint
    table: str
    request: dict[str, Any]
    users: list[User]  # whole, unlike the solution's summaries
    solution: Solution


class History:
    def __init__(self, store: Store, settings: ServiceSettings) -> None:
        self._store = store
        self.settings = settings
        self._size: tuple[int | None, int] = (None, 0)  # bytes held, as of a generation

    def record(self, change: Change) -> None:
        """In place of any earlier record of that generation."""
        request = change.request
        if change.users and _same_objects(request.get("users"), change.users):
            request = request | {"users": _AS_SERVED}  # measured channels can be megabytes
        blobs = [*map(pack, (_summary(change.solution), request, change.users, change.solution))]
        origin = (change.time, change.command, change.client, change.antenna, change.table)
        with self._store.transaction() as database:
            if _needs_version_2(change):
                self._store.need_version_2()
            as_of, size = self._size
            if as_of != change.generation - 1:  # the first change, or the last was rolled back
                size = int(database.execute(f"SELECT total({_SIZE}) FROM changes").fetchone()[0])
            database.execute(
                "INSERT OR REPLACE INTO changes VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (change.generation, *origin, *blobs),
            )
            size = self._drop_oldest(database, change.generation, size + sum(map(len, blobs)))
            self._size = change.generation, size

    def _drop_oldest(self, database: sqlite3.Connection, newest: int, size: int) -> int:
        while True:
            oldest, its_size = database.execute(
                f"SELECT generation, {_SIZE} FROM changes ORDER BY generation LIMIT 1"
            ).fetchone()
            too_many = newest - oldest >= self.settings.history_entries
            if oldest == newest or not (too_many or size > self.settings.history_mb * 1e6):
                return size
            database.execute("DELETE FROM changes WHERE generation = ?", (oldest,))
            size -= its_size

    def latest(self) -> Change | None:
        rows = self._store.query("SELECT * FROM changes ORDER BY generation DESC LIMIT 1")
        return self._change(rows[0]) if rows else None

    def get(self, generation: int) -> Change | None:
        rows = self._store.query("SELECT * FROM changes WHERE generation = ?", generation)
        return self._change(rows[0]) if rows else None

    def generation_at(self, time_unix_s: float) -> tuple[int, int | None] | None:
        """The last change recorded by then, and the next one that is recorded, if any."""
        rows = self._store.query(
            "SELECT generation, "
            "(SELECT min(generation) FROM changes WHERE generation > own.generation) "
            "FROM changes AS own WHERE time <= ? ORDER BY generation DESC LIMIT 1",
            time_unix_s,
        )
        return rows[0] if rows else None

    def summaries(self, limit: int, before: int | None) -> list[dict[str, Any]]:
        """Newest first. `missing_before` counts the changes just before each that were lost."""
        rows = self._store.query(
            "SELECT generation, time, command, client, table_identifier, coalesce(generation - 1 - "
            "(SELECT max(generation) FROM changes WHERE generation < own.generation), 0), summary "
            "FROM changes AS own WHERE generation < ? ORDER BY generation DESC LIMIT ?",
            2**63 - 1 if before is None else before,
            limit,
        )
        names = ("generation", "time", "command", "client", "table", "missing_before")
        return [dict(zip(names, row, strict=False), **self._store.unpacked(row[6])) for row in rows]

    def _change(self, row: Any) -> Change:
        generation, time, command, client, antenna, table = row[:6]
        request, users, solution = map(self._store.unpacked, row[7:])
        try:
            users, solution = [User(**user) for user in users], Solution.from_dict(solution)
            if request.get("users") == _AS_SERVED:
                request["users"] = users
        except (ValueError, TypeError, AttributeError) as error:
            raise self._store.damaged(error) from error
        return Change(generation, time, command, client, antenna, table, request, users, solution)

    def has_table(self, identifier: str) -> bool:
        return bool(self._store.query("SELECT 1 FROM tables WHERE identifier = ?", identifier))

    def keep_table(self, table: CalibrationTable) -> None:
        """Store a table, and forget all but the loaded one and those that the history names."""
        with self._store.transaction() as database:
            if table.network is not None:
                self._store.need_version_2()
            database.execute(
                "DELETE FROM tables WHERE identifier NOT IN (SELECT table_identifier FROM changes) "
                "AND identifier != ?",
                ((self._store.setting("loaded_table") or {}).get("table", ""),),
            )
            database.execute(
                "INSERT OR REPLACE INTO tables VALUES (?, ?)",
                (table.identifier, table.to_bytes()),
            )

    def table(self, identifier: str) -> CalibrationTable | None:
        rows = self._store.query("SELECT content FROM tables WHERE identifier = ?", identifier)
        try:
            return CalibrationTable.from_bytes(rows[0][0]) if rows else None
        except TableError as error:
            raise self._store.damaged(error) from error


def _needs_version_2(change: Change) -> bool:
    solution = change.solution
    shares_feeds = solution.aperture is not None and solution.aperture.strips_per_feed > 1
    has_new_users = any(user.model_fields_set & _NEW_USER_KEYS for user in change.users)
    return shares_feeds or has_new_users or solution.offsets_hz is not None


def _summary(solution: Solution) -> dict[str, Any]:
    names = ("method", "delivery", "sinr_db", "radiated_power_mw", "drive_power_mw")
    streams = 0 if solution.precoders is None else solution.precoders.shape[1]
    return {name: getattr(solution, name) for name in names} | {"streams": streams}


def _same_objects(asked: Any, served: list[User]) -> bool:
    return isinstance(asked, list) and list(map(id, asked)) == list(map(id, served))
