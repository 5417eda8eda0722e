"""Find a table's header under whatever precedes it."""

import re
import unicodedata
from typing import NamedTuple

from dmactl_fileio.sheets.delimited import Record


class Header(NamedTuple):
    line: int
    last_line: int
    """The line after `line`, if that holds the units."""
    cells: list[str]
    names: list[str | None]
    """The known name of each cell."""

    @property
    def known_count(self) -> int:
        return len(set(self.names) - {None})

    @property
    def rank(self) -> tuple[int, int]:
        # Of two rows with as many known names, a title or a comment has the fewer cells.
        return self.known_count, sum(1 for cell in self.cells if cell.strip())


def name_key(name: str) -> str:
    """What is left of a column's name without case, spaces and punctuation."""
    plain = unicodedata.normalize("NFKC", name.replace("°", "deg").replace("º", "deg"))
    return re.sub(r"[^\w%]|_", "", plain.casefold())


def find_header(records: list[Record], known: dict[str, str]) -> Header | None:
    """The row with most known names. `known` maps each `name_key` to its column's name."""
    below = {line - 1: cells for line, cells in records}
    headers = [_header(line, cells, below.get(line, []), known) for line, cells in records]
    best = max(headers, key=lambda header: header.rank, default=None)
    if best is None or not best.known_count:
        return None
    # An earlier table must not pass for a title. Starting there fails aloud at the later header.
    for header in headers[: headers.index(best)]:
        has_data = any(_is_numeric(cell) for cell in below.get(header.last_line, []))
        is_alike = header.known_count > 1 and set(header.names) <= set(best.names)
        if has_data and is_alike:
            return header
    return best


def _header(line: int, cells: list[str], below: list[str], known: dict[str, str]) -> Header:
    names = [known.get(name_key(cell)) for cell in cells]
    alone = Header(line, line, cells, names)
    if len(below) != len(cells) or any(map(_is_numeric, below)):
        return alone
    merged = list(names)
    for index, unit in enumerate(map(name_key, below)):
        name = names[index]
        if unit and not (name and name.endswith(f"_{unit}")):
            heading = name_key(cells[index])
            merged[index] = known.get(heading + unit) if heading else None
            if name and not merged[index]:
                return alone
    has_units = any(name and name_key(unit) for name, unit in zip(merged, below, strict=True))
    return Header(line, line + 1, cells, merged) if has_units else alone


def _is_numeric(cell: str) -> bool:
    return bool(re.match(r"\s*[-+−]?[.,]?\d", cell))
