"""The stored beams, in the order they were saved. Every method blocks."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from dmactl.errors import InvalidError, LimitError, StorageError
from dmactl.model.beam import FORMAT_VERSION, Beam
from dmactl.service.storage.packing import pack
from dmactl.service.storage.store import Store
from dmactl_fileio.versions import check_version

_IN_GROUP = "substr(name, 1, length(?1)) = ?1"
_MOST_SELECTED = 50_000  # a group can be named again and again


class BeamStore:
    def __init__(self, store: Store) -> None:
        self._store = store

    def select(self, selectors: Sequence[str] | None) -> list[Beam]:
        """Each selector is a name, or a group that ends in `/`. None selects all."""
        rows = [] if selectors else self._store.query("SELECT record FROM beams ORDER BY rowid")
        for selector in selectors or ():
            rows += self._rows("record", selector)
            if len(rows) > _MOST_SELECTED:
                raise LimitError(f"names: selects over {_MOST_SELECTED} beams", limit="beams")
        return [self._beam(record) for (record,) in rows]

    def delete(self, selectors: Sequence[str]) -> list[str]:
        with self._store.transaction() as database:
            rows = dict.fromkeys(row for each in selectors for row in self._rows("name", each))
            database.executemany("DELETE FROM beams WHERE name = ?", rows)
        return [name for (name,) in rows]

    def check_free(self, group: str) -> None:
        if self._store.query(f"SELECT 1 FROM beams WHERE {_IN_GROUP} LIMIT 1", group):
            raise _taken(group)

    def put(self, beams: Sequence[Beam], replace: bool, group: str | None = None) -> None:
        """Store all or none. With `group`, they become the whole of it."""
        for name, count in Counter(beam.name for beam in beams).items():
            if count > 1:
                raise InvalidError(f"beam {name!r} is given {count} times", field="name")
        records = [
            pack({"version": beam.format_version, "beam": beam.model_dump(exclude_none=True)})
            for beam in beams
        ]
        with self._store.transaction() as database:
            if group is not None:
                if not replace:
                    self.check_free(group)
                database.execute(f"DELETE FROM beams WHERE {_IN_GROUP}", (group,))
            on_conflict = "UPDATE SET record = excluded.record" if replace else "NOTHING"
            sql = f"INSERT INTO beams VALUES (?, ?) ON CONFLICT (name) DO {on_conflict}"
            for beam, record in zip(beams, records, strict=True):
                if not database.execute(sql, (beam.name, record)).rowcount:
                    raise _taken(beam.name)

    def _rows(self, column: str, selector: str) -> list[Any]:
        condition = _IN_GROUP if selector.endswith("/") else "name = ?1"
        sql = f"SELECT {column} FROM beams WHERE {condition} ORDER BY rowid"
        if rows := self._store.query(sql, selector):
            return rows
        raise InvalidError(
            f"no beam is stored as {selector!r}; beams.list shows the names, and a name that ends "
            "in / selects a group",
            not_stored=selector,
        )

    def _beam(self, record: bytes) -> Beam:
        content = self._store.unpacked(record)
        try:
            check_version(content["version"], FORMAT_VERSION, StorageError, "a stored beam")
            return Beam.model_validate(content["beam"])
        except (ValueError, TypeError, KeyError) as error:
            raise self._store.damaged(error) from error


def _taken(name: str) -> InvalidError:
    return InvalidError(
        f"{name!r} is already stored, so nothing was; choose another name, or set replace",
        field="name",
        taken=name,
    )
