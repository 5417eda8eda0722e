"""The patterns in a sheet: in one cell, in a column for each element, or in a row for each."""

import math
import re
from pathlib import Path

import numpy as np

from dmactl.errors import LimitError
from dmactl.files.logs.log import MOST_VALUES, Patterns
from dmactl.model.aperture import Aperture
from dmactl.model.schema import Integers, Reals
from dmactl_fileio.sheets import Row, Sheet, read_sheet

_LONG = ("strip", "element", "state")
_HEXADECIMAL = re.compile(r"!?0x([0-9a-f]+)", re.IGNORECASE)
_WHOLE = re.compile(r"\d{1,9}(\.0*)?", re.ASCII)


def state_columns(aperture: Aperture) -> dict[str, tuple[str, ...]]:
    """The columns that say which pattern a row is for, with their other names."""
    return {
        "pattern": ("pattern_id", "pattern_number", "pattern_index", "config_id", "beam"),
        "states": ("bits", "config", "configuration"),
    } | {
        f"state_{index}": tuple(f"{word}{index}" for word in ("element", "el", "e", "s", "bit"))
        for index in range(math.prod(aperture.shape) + 2)
    }


def numbered(sheet: Sheet, stem: str, count: int) -> list[str]:
    """The columns `stem_0` onward, or `stem_1` onward: all `count` of them, or none."""
    found = {name for name in sheet.columns if name.rpartition("_")[0] == stem}
    found = {name for name in found if name.rpartition("_")[2].isdigit()}
    first = int(f"{stem}_0" not in found)
    wanted = [f"{stem}_{index + first}" for index in range(count)]
    if found and found != set(wanted):
        odd = next((f"{name} is missing" for name in wanted if name not in found), "has more")
        raise sheet.error(f"this antenna needs the columns {wanted[0]} to {wanted[-1]}: {odd}")
    return wanted if found else []


def states_by_row(sheet: Sheet, aperture: Aperture, notices: list[str]) -> Reals | None:
    """`[row][element]`, NaN in a row that gives none. None if there are no such columns."""
    elements = math.prod(aperture.shape)
    columns = numbered(sheet, "state", elements)
    if columns and "states" in sheet.columns:
        raise sheet.error("give the states in one column or in one for each element, not both")
    if not columns and "states" not in sheet.columns:
        return None
    if len(sheet.lines) * elements > 4 * MOST_VALUES:
        raise LimitError(f"{sheet.path}: too many states; put the patterns in a file of their own")
    if columns:
        states = np.array([sheet.numbers(name) for name in columns]).T
    else:
        parsed: dict[str, Reals] = {}
        for row, cell in zip(sheet.rows, sheet.cells["states"], strict=True):
            if cell not in parsed:
                parsed[cell] = _states_in_cell(row, elements)
        states = np.array([parsed[cell] for cell in sheet.cells["states"]])
        if any(map(_HEXADECIMAL.search, parsed)):
            notices.append(f"{sheet.path}: the highest bit of 0x… is taken as the first element")
    given = ~np.isnan(states).all(axis=1)
    if len(bad := np.argwhere(given[:, None] & ~_is_index(states))):
        raise sheet.error(f"{columns[bad[0, 1]]} must be a state, from 0", sheet.lines[bad[0, 0]])
    return states


def label_of(row: Row, column: str = "pattern") -> str:
    """A pattern's name or number, in which 7, 007 and 7.0 are the same."""
    if (text := row.text(column)) is None:
        raise row.error(f"{column} is missing")
    return (
        str(int(float(text.replace(",", "."))))
        if _WHOLE.fullmatch(text.replace(",", "."))
        else text
    )


def read_patterns(path: Path, aperture: Aperture) -> Patterns:
    sheet = read_sheet(path, state_columns(aperture) | dict.fromkeys(_LONG, ()))
    notices = sheet.notices()
    if not sheet.lines:
        raise sheet.error("holds no patterns")
    labels = [label_of(row) for row in sheet.rows] if "pattern" in sheet.columns else None
    states = states_by_row(sheet, aperture, notices)
    if states is None:
        if labels is None or not {"element", "state"} <= {*sheet.columns}:
            raise sheet.error("needs states, or state_0 onward, or pattern, element and state")
        states, labels = _from_long(sheet, aperture, labels), list(dict.fromkeys(labels))
    elif len(empty := np.flatnonzero(np.isnan(states[:, 0]))):
        raise sheet.error("the states are missing", sheet.lines[empty[0]])
    if labels is not None and len(set(labels)) < len(labels):
        raise sheet.error("a pattern is given twice; remove or rename one")
    return Patterns(states.reshape(-1, *aperture.shape).astype(np.int64), labels, notices)


def indices(sheet: Sheet, column: str, count: int) -> Integers:
    """A column that counts `count` things from 0, or from 1."""
    values = sheet.numbers(column)
    values = values - (0 not in values and count in values)
    if len(bad := np.flatnonzero(~_is_index(values) | (values >= count))):
        message = f"{column} must be 0 to {count - 1}, or 1 to {count} throughout"
        raise sheet.error(message, sheet.lines[bad[0]])
    return values.astype(np.int64)


def _from_long(sheet: Sheet, aperture: Aperture, labels: list[str]) -> Reals:
    order = {label: index for index, label in enumerate(dict.fromkeys(labels))}
    elements = math.prod(aperture.shape)
    if "strip" in sheet.columns:
        places = indices(sheet, "strip", aperture.strips) * aperture.elements_per_strip
        places += indices(sheet, "element", aperture.elements_per_strip)
    else:
        places = indices(sheet, "element", elements)
    patterns, values = np.array([order[label] for label in labels]), sheet.numbers("state")
    if len(bad := np.flatnonzero(~_is_index(values))):
        raise sheet.error("state must be a whole number, from 0", sheet.lines[bad[0]])
    distinct = np.bincount(np.unique(patterns * elements + places) // elements)
    if len(bad := np.flatnonzero((distinct != elements) | (np.bincount(patterns) != elements))):
        raise sheet.error(
            f"pattern {[*order][bad[0]]} needs one row for each of {elements} elements"
        )
    states = np.empty((len(order), elements))
    states[patterns, places] = values
    return states


def _states_in_cell(row: Row, elements: int) -> Reals:
    text = (row.text("states") or "").removeprefix("'")
    if not text:
        return np.full(elements, np.nan)
    if hexadecimal := _HEXADECIMAL.fullmatch(text):
        text = f"{int(hexadecimal[1], 16):0{elements}b}"
    words = re.findall(r"[^\s,;|\[\](){}]+", text.removeprefix("0b"))
    if len(words) != elements and len("".join(words)) == elements:
        words = list("".join(words))  # a digit for each element, perhaps in groups
    if len(words) != elements or not all(map(_WHOLE.fullmatch, words)):
        raise row.error(
            f"states {text!r:.40} must be {elements} whole numbers; a spreadsheet spoils a row of "
            "digits unless its column is text"
        )
    return np.array(words, dtype=np.float64)


def _is_index(values: Reals) -> np.typing.NDArray[np.bool_]:
    return np.asarray((values >= 0) & (values < 2**53) & (values == np.floor(values)))
