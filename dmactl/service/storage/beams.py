"""The stored beams, in the order they were saved. Every method blocks."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from dmactl.errors import InvalidError, LimitError, StorageError
from dmactl.model.beam import FORMAT_VERSION, Beam
from dmactl.service.storage.packing import pack
from dmactl.service.storage.store import Store
from dmactl_fileio.versions import check_version

# A range of the index, which needs no scan: "0" is the character after "/".
_IN_GROUP = "name >= ?1 AND name < substr(?1, 1, length(?1) - 1) || '0'"
_MOST_SELECTED = 50_000  # a group can be named again and again
MOST_WHOLE_MB = 200


class BeamStore:
    """Each selector is a name, or a group that ends in `/`. None selects all."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def names(self, selectors: Sequence[str] | None, *, whole: bool = False) -> list[str]:
        """With `whole`, refuse beams that are too large to be held or sent together."""
        columns = "name, length(record)"
        rows = [] if selectors else self._store.query(f"SELECT {columns} FROM beams ORDER BY rowid")
        with self._store.reading():
            for selector in selectors or ():
                rows += self._rows(columns, selector)
                if len(rows) > _MOST_SELECTED:
                    raise LimitError(f"names: selects over {_MOST_SELECTED} beams", limit="beams")
        if whole and (size_mb := sum(size for _, size in rows) / 1e6) > MOST_WHOLE_MB:
            raise LimitError(
                f"names: selects {size_mb:.0f} MB of beams, over {MOST_WHOLE_MB}; take a part of "
                "beams.list at a time",
                limit="beams_mb",
            )
        return [name for name, _ in rows]

    def get(self, name: str) -> Beam:
        return self._beam(self._rows("record", name)[0][0])

    def each(self, selectors: Sequence[str] | None, *, whole: bool = False) -> Iterator[Beam]:
        """One at a time, from one view of the store. Take them all on one thread."""
        with self._store.reading():
            yield from map(self.get, self.names(selectors, whole=whole))

    def delete(self, selectors: Sequence[str]) -> list[str]:
        with self._store.transaction() as database:
            groups = (self._rows("name", each) for each in dict.fromkeys(selectors))
            rows = dict.fromkeys(row for group in groups for row in group)
            database.executemany("DELETE FROM beams WHERE name = ?", rows)
        return [name for (name,) in rows]

    def check_free(self, group: str) -> None:
        if self._store.query(f"SELECT 1 FROM beams WHERE {_IN_GROUP} LIMIT 1", group):
            raise _taken(group)

    def put(
        self, records: Sequence[tuple[str, int, bytes]], replace: bool, group: str | None
    ) -> None:
        """Store all of `records_of`, or none. With `group`, they become the whole of it."""
        with self._store.transaction() as database:
            if group is not None:
                if not replace:
                    self.check_free(group)
                database.execute(f"DELETE FROM beams WHERE {_IN_GROUP}", (group,))
            if any(version > 1 for _, version, _ in records):
                self._store.need_version_2()
            on_conflict = "UPDATE SET record = excluded.record" if replace else "NOTHING"
            sql = f"INSERT INTO beams VALUES (?, ?) ON CONFLICT (name) DO {on_conflict}"
            for name, _, record in records:
                if not database.execute(sql, (name, record)).rowcount:
                    raise _taken(name)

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


def records_of(beams: Iterable[Beam]) -> list[tuple[str, int, bytes]]:
    """Each beam's name, version and record, made before the store is locked."""
    records = []
    for beam in beams:
        content = {"version": beam.format_version, "beam": beam.model_dump(exclude_none=True)}
        records.append((beam.name, beam.format_version, pack(content)))
    for name, count in Counter(name for name, _, _ in records).items():
        if count > 1:
            raise InvalidError(f"beam {name!r} is given {count} times", field="name")
    return records


def _taken(name: str) -> InvalidError:
    return InvalidError(
        f"{name!r} is already stored, so nothing was; choose another name, or set replace",
        field="name",
        taken=name,
    )
