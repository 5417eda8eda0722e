"""Columns of equal length under their headings: the form that every file is brought into."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.notices import column_option
from dmactl_fileio.sheets import Sheet, SheetError
from dmactl_fileio.sheets.cells import parse_number
from dmactl_fileio.sheets.headers import is_numeric
from dmactl_fileio.units import Unit, split_unit

_GAP = "is empty here, but not in all rows; fill it in, or remove the row"

Line = tuple[int, str]
Texts = NDArray[np.object_]


@dataclass(frozen=True, eq=False)
class Block:
    columns: Mapping[str, NDArray[Any] | list[str]]
    """Numbers, or the cells of `sheet`."""
    header: str
    """Where the headings stand, for messages."""
    where: Callable[[int], str]
    parameters: dict[str, str] = field(default_factory=dict)
    """What the file states of all rows, such as a solver's variables, as it is written."""
    sheet: Sheet | None = None

    @classmethod
    def of(cls, sheet: Sheet, parameters: dict[str, str] | None = None) -> "Block":
        if not sheet.lines:
            raise sheet.error("no rows follow the header")
        # An unknown column must not change how the decimal mark is read.
        whole = replace(sheet, cells=sheet.cells | sheet.others)
        vars(whole)["decimal_marks"] = sheet.decimal_marks
        return cls(
            whole.cells,
            f"{sheet.path}, line {sheet.header_line}",
            lambda index: f"{sheet.path}, line {sheet.lines[index]}",
            parameters or {},
            whole,
        )

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def is_empty(self, heading: str) -> bool:
        cells = self.columns[heading]
        return isinstance(cells, list) and not any(map(str.strip, cells))

    def is_text(self, heading: str) -> bool:
        cells = self.columns[heading]
        return isinstance(cells, list) and not any(map(is_numeric, cells))

    def where_filled(self, headings: list[str], beside: list[str]) -> "Block":
        """These columns and those `beside`, without the rows in which all of these are empty."""
        columns = [self.sheet.cells[heading] for heading in headings] if self.sheet else []
        if self.sheet is None or not columns or all(map(str.strip, columns[0])):
            return self
        filled = [n for n, cells in enumerate(zip(*columns, strict=True)) if "".join(cells).strip()]
        kept = [*headings, *beside]
        return Block.of(self.sheet.take(kept, filled), self.parameters)

    def is_complex(self, heading: str) -> bool:
        cells = self.columns[heading]
        if isinstance(cells, list):
            return any(re.search(r"[\d+-]\s*\*?[ij]\)?\s*$", cell[-20:], re.I) for cell in cells)
        return cells.dtype.kind == "c"

    def texts(self, heading: str) -> Texts:
        cells = self.columns[heading]
        if not isinstance(cells, list):
            if cells.dtype.hasobject:
                return cells
            values, index = np.unique(cells, return_inverse=True)
            return np.array([f"{value:.12g}" for value in values], dtype=object)[index]
        mark = "," if self.sheet and self.sheet.decimal_marks == "," else "."
        return np.array([cell.strip().replace(mark, ".") for cell in cells], dtype=object)

    def numbers(self, heading: str, unit: Unit | None = None) -> NDArray[Any]:
        """A full column, in the base of `unit`. A cell may have its own unit of that kind."""
        cells = self.columns[heading]
        if self.sheet is None or not isinstance(cells, list):
            return np.asarray(unit.to_base(cells) if unit else cells)
        try:
            values = self.sheet.numbers(heading)
        except SheetError:
            return self._written_out(self.sheet, heading, unit)
        for index in np.flatnonzero(np.isnan(values)).tolist():
            raise TableError(f"{self.where(index)}: {heading} {_GAP}")
        return np.asarray(unit.to_base(values) if unit else values)

    def _written_out(self, sheet: Sheet, heading: str, unit: Unit | None) -> NDArray[Any]:
        is_complex, values, bare, own_units = self.is_complex(heading), [], [], set()
        for index, (row, cell) in enumerate(zip(sheet.rows, sheet.cells[heading], strict=True)):
            number, own = split_unit(cell)
            value: complex | None
            if re.fullmatch(r"0x[\da-f]{1,13}|0b[01]{1,52}", cell.strip(), re.I) and not unit:
                value = float(int(cell, 0))
            elif is_complex:
                value = row.complex_number(heading)
            elif own and (not unit or own.base != unit.base):
                remedy = "; under another heading, --lookup can give the bias or code of each"
                if own.base == "V":
                    remedy = f"; if it is the bias, give {column_option(heading, 'bias_v')}"
                raise row.error(f"{heading} {cell.strip()!r} is in {own.base}{remedy}")
            elif own:
                try:
                    value = own.to_base(parse_number(number, sheet.decimal_marks))
                except ValueError as error:
                    raise row.error(f"{heading} {cell.strip()!r} {error}") from None
                own_units.add(own)
            elif (value := row.number(heading)) and unit:
                value = unit.to_base(value)
                bare.append(index)
            if value is None:
                raise row.error(f"{heading} {_GAP}")
            values.append(value)
        if bare and own_units and unit not in own_units:
            raise TableError(f"{self.where(bare[0])}: {heading} has no unit here, as others have")
        return np.array(values)


def numbers_in(path: Path, line: Line) -> list[float]:
    """The numbers of a line in CITI or MDIF, with commas or spaces between them."""
    try:
        return [parse_number(word, ".") for word in line[1].replace(",", " ").split()]
    except ValueError:
        raise TableError(f"{path}, line {line[0]}: {line[1][:40]!r} is not numbers") from None


def from_pairs(pairs: NDArray[np.float64], form: str) -> NDArray[np.complex128]:
    """`[row][2]` as complex numbers. `form` is `ri`, `ma` or `db`, with angles in degrees."""
    first, second = pairs.T
    if form == "ri":
        return np.asarray(first + 1j * second)
    amplitude = 10 ** (np.minimum(first, 1000) / 20) if form == "db" else first
    return np.asarray(amplitude * np.exp(1j * np.radians(second)))


def assignments(text: str) -> dict[str, str]:
    """The names and values of CST's `Parameters = {a=1; b=2}`."""
    pairs = (each.partition("=") for each in text.partition("{")[2].partition("}")[0].split(";"))
    return {name.strip(): value.strip() for name, _, value in pairs if value.strip()}
