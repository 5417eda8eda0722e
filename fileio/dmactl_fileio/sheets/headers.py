"""Find a table's header under whatever precedes it."""

import re
import unicodedata
from collections.abc import Callable
from itertools import zip_longest
from typing import NamedTuple

from dmactl_fileio.sheets.delimited import Record
from dmactl_fileio.units import unit_named

Recogniser = Callable[[str], str | None]
"""Gives a heading's known name, if it has one."""

_NO_UNIT = ("", "au", "na", "nan", "none", "unit", "units", "unitless", "index", "lin", "linear")
_MOST_SEARCHED = 3000  # cells above the header
_NUMBER = re.compile(r"\s*[-+−]?[.,]?\d")
_ONLY_A_NUMBER = re.compile(r"[-+−\s]*[\d.,][-+\d.,eE\s]*")


class Header(NamedTuple):
    line: int
    last_line: int
    """The line after `line`, if that holds the units."""
    cells: list[str]
    names: list[str | None]
    """The known name of each cell."""
    headings: list[str]
    """Each cell, with any unit from the row below."""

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


def sign_of(heading: str) -> int:
    """-1 for `-Vb` or `Bias (-V)`."""
    return -1 if re.match(r"[-−]\s*[^\W\d]|.*[(\[][-−][^\W\d]", heading) else 1


def find_header(records: list[Record], recognise: Recogniser) -> Header | None:
    """The row with most known names, and what the rows around it add to them."""
    header = _likeliest(records, recognise)
    return header and _under_labels(header, dict(records).get(header.line - 1, []), recognise)


def _likeliest(records: list[Record], recognise: Recogniser) -> Header | None:
    below = {line - 1: cells for line, cells in records}
    headers, searched = [], 0
    for line, cells in records:
        if searched > _MOST_SEARCHED:
            break
        if _are_units(cells) and _has_names(below.get(line, []), recognise):
            continue
        if not all(_ONLY_A_NUMBER.fullmatch(cell) for cell in cells if cell):
            headers.append(_header(line, cells, below.get(line, []), recognise))
            searched += sum(map(bool, cells))
    best = max(headers, key=lambda header: header.rank, default=None)
    if best is None or not best.known_count:
        return None
    # An earlier table must not pass for a title. Starting there fails aloud at the later header.
    for header in headers[: headers.index(best)]:
        has_data = any(map(is_numeric, below.get(header.last_line, [])))
        is_alike = header.known_count > 1 and set(header.names) <= set(best.names)
        if has_data and is_alike:
            return header
    return best


def _are_units(cells: list[str]) -> bool:
    return all(unit_named(cell.strip().strip("()[]")) for cell in cells if cell.strip())


def _has_names(cells: list[str], recognise: Recogniser) -> bool:
    return not any(map(is_numeric, cells)) and any(recognise(c.strip()) for c in cells if c)


def _under_labels(header: Header, above: list[str], recognise: Recogniser) -> Header:
    """Take in a row of units, or of labels such as `S11` that span columns. A title is neither."""
    labels = [cell.strip() for cell in above]
    if any(labels[len(header.headings) :]):
        return header
    headings, names, group = list(header.headings), list(header.names), ""
    for index, (heading, label) in enumerate(zip_longest(headings, labels, fillvalue="")):
        if not heading:
            continue
        if unit_named(unit := label.strip("()[]")):
            joined, group = f"{heading} ({unit})", ""
        elif group := label or group:
            joined = f"{group} {heading}"
        else:
            continue
        if name := recognise(joined):
            headings[index], names[index] = joined, name
        elif label and names[index]:
            return header
    return header._replace(headings=headings, names=names)


def _header(line: int, cells: list[str], below: list[str], recognise: Recogniser) -> Header:
    headings = [cell.strip() for cell in cells]
    names = [recognise(cell) if cell else None for cell in headings]
    alone = Header(line, line, cells, names, headings)
    if "".join(below[len(cells) :]).strip() or any(map(is_numeric, below)):
        return alone
    merged, with_units = list(names), list(headings)
    has_units = set("".join(below).replace(" ", "")) == {"-"}  # none of the columns has one
    for index, (heading, unit) in enumerate(zip_longest(headings, below, fillvalue="")):
        if not heading or not (key := name_key(unit)):
            continue
        name, unit = names[index], unit.strip().strip("()[]")
        if (name and name.endswith(f"_{key}")) or heading.endswith((f"({unit})", f"[{unit}]")):
            has_units = True
        elif joined := recognise(f"{heading} ({unit})"):
            merged[index], with_units[index], has_units = joined, f"{heading} ({unit})", True
        elif name and key not in _NO_UNIT:
            return alone
        elif not name and unit_named(unit):
            with_units[index], has_units = f"{heading} ({unit})", True
    return Header(line, line + 1, cells, merged, with_units) if has_units else alone


def is_numeric(cell: str) -> bool:
    """Whether a cell starts as a number does."""
    return bool(_NUMBER.match(cell))
