"""The record of changes, and of the tables they used. The newest change is the state."""

from dataclasses import dataclass
from typing import Any

from dmactl.config.service import ServiceSettings
from dmactl.model import Solution, User
from dmactl.service.packing import pack
from dmactl.service.store import Store
from dmactl_calibration import CalibrationTable, TableError
from dmactl_calibration.table_file import table_from_bytes, table_to_bytes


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

    def record(self, change: Change) -> None:
        row = (
            *(change.generation, change.time, change.command, change.client),
            *(change.antenna, change.table),
            *(pack(change.request), pack(change.users), pack(change.solution)),
        )
        with self._store.transaction() as database:
            database.execute("INSERT INTO changes VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
            oldest_kept = change.generation - self.settings.history_entries + 1
            database.execute("DELETE FROM changes WHERE generation < ?", (oldest_kept,))
            self._keep_within_size(change.generation)

    def _keep_within_size(self, newest: int) -> None:
        while self._used_bytes() > self.settings.history_mb * 1e6:
            oldest = self._store.query("SELECT min(generation) FROM changes")[0][0]
            if oldest >= newest:
                return
            self._store.query("DELETE FROM changes WHERE generation = ?", oldest)

    def _used_bytes(self) -> int:
        pages, free, size = (
            self._store.query(f"PRAGMA {name}")[0][0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * size)

    def latest(self) -> Change | None:
        rows = self._store.query("SELECT * FROM changes ORDER BY generation DESC LIMIT 1")
        return self._change(rows[0]) if rows else None

    def _change(self, row: Any) -> Change:
        generation, time, command, client, antenna, table = row[:6]
        request, users, solution = map(self._store.unpacked, row[6:])
        try:
            users, solution = [User(**user) for user in users], Solution.from_dict(solution)
        except (ValueError, TypeError, AttributeError) as error:
            raise self._store.damaged(error) from error
        return Change(generation, time, command, client, antenna, table, request, users, solution)

    def keep_table(self, table: CalibrationTable) -> None:
        """Store a table, and forget those that no remembered change used."""
        with self._store.transaction() as database:
            database.execute(
                "DELETE FROM tables WHERE identifier NOT IN (SELECT table_identifier FROM changes)"
            )
            database.execute(
                "INSERT OR REPLACE INTO tables VALUES (?, ?)",
                (table.identifier, table_to_bytes(table)),
            )

    def table(self, identifier: str) -> CalibrationTable | None:
        rows = self._store.query("SELECT content FROM tables WHERE identifier = ?", identifier)
        try:
            return table_from_bytes(rows[0][0]) if rows else None
        except TableError as error:
            raise self._store.damaged(error) from error
