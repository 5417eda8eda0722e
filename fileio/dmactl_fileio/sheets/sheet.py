"""A table as it was read: cells by column name, each traceable to its line."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import overload

import numpy as np
from numpy.typing import NDArray

from dmactl_fileio.notices import unused
from dmactl_fileio.sheets.cells import (
    evident_decimal_mark,
    parse_complex,
    parse_number,
    restore_text,
)

# Other code pages, read as Windows-1252, give runs of accented letters or stray symbols.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[^\x00-\x7fÀ-ÖØ-öø-ÿ°µ€–—‘’“”\xa0]")
_LARGEST_EXACT_INTEGER = 2**53


class SheetError(ValueError):
    """A table file cannot be read or written. The message names file, line and cause."""


class NoHeaderError(SheetError):
    """No row has a known name. A caller that lets the user name columns can say so."""


class SeveralWorksheetsError(SheetError):
    """More than one worksheet fits. A caller that lets the user choose can say so."""


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table. Cells are kept by column, which millions of rows need."""

    path: Path
    header_line: int
    lines: Sequence[int]
    cells: dict[str, list[str]]
    """The known columns."""
    others: dict[str, list[str]]
    """The rest, by heading."""
    names: dict[str, str]
    """The known name of each heading that has one."""
    delimiter: str = ""
    encoding_is_guessed: bool = False
    worksheet: str | None = None
    other_worksheets: tuple[str, ...] = ()
    titles: Sequence[str] = ()
    """The lines above the header, and comments."""
    row_notices: tuple[str, ...] = ()

    @property
    def unknown_columns(self) -> tuple[str, ...]:
        return tuple(self.others)

    def notices(self, columns: Sequence[str] | None = None) -> list[str]:
        """What was not used: worksheets, rows, and `columns`, by default the unknown ones."""
        read = f"read worksheet {self.worksheet!r}; worksheets"
        return [
            *unused(self.path, read, self.other_worksheets),
            *self.row_notices,
            *unused(self.path, "columns", self.unknown_columns if columns is None else columns),
        ]

    @property
    def columns(self) -> tuple[str, ...]:
        """The known names that are present, in the file's order."""
        return tuple(self.cells)

    @property
    def rows(self) -> Sequence["Row"]:
        return _Rows(self)

    def take(self, names: Sequence[str], indices: Sequence[int]) -> "Sheet":
        """Only these columns and rows."""
        cells = {name: [self.cells[name][index] for index in indices] for name in names}
        taken = replace(
            self, lines=[self.lines[index] for index in indices], cells=cells, others={}
        )
        vars(taken)["decimal_marks"] = self.decimal_marks
        return taken

    def error(self, message: str, line: int | None = None) -> SheetError:
        """An error at a line of this file, by default the header."""
        return SheetError(f"{self.path}, line {line or self.header_line}: {message}")

    def numbers(self, name: str) -> NDArray[np.float64]:
        """A whole column, with NaN for each empty cell, or throughout if it is absent."""
        cells = self.cells.get(name)
        if cells is None or not any(cells):
            return np.full(len(self.lines), np.nan)
        if self.decimal_marks == "." and "_" not in "".join(cells):
            try:
                values = np.fromiter(map(float, cells), np.float64, len(cells))
                if np.isfinite(values).all():
                    return values
            except ValueError:
                pass  # The careful reading below copes, or names the line.
        return np.array([row.number(name) for row in self.rows], dtype=np.float64)

    def complex_numbers(self, name: str) -> NDArray[np.complex128]:
        """The same for a column that may hold `1.5-2i`."""
        if not re.search("[ijIJ]", "".join(self.cells.get(name, ()))):
            return self.numbers(name).astype(np.complex128)
        return np.array([row.complex_number(name) for row in self.rows], dtype=np.complex128)

    @cached_property
    def decimal_marks(self) -> str:
        """Which of '.' and ',' this file uses for decimals: one, both or, if unclear, neither."""
        comma = self._shows_decimal(",")
        # Semicolons come from the locales that write a thousand as 1.000.
        point = self._shows_decimal(".") or not (comma or self.delimiter == ";")
        return "." * point + "," * comma

    def _shows_decimal(self, mark: str) -> bool:
        return any(
            evident_decimal_mark(cell) == mark
            for cells in self.cells.values()
            if mark in "".join(cells)
            for cell in cells
            if mark in cell
        )


@dataclass(frozen=True, slots=True)
class Row:
    """One row. Each getter gives None for an empty cell or an absent column."""

    _sheet: Sheet
    _index: int

    @property
    def line(self) -> int:
        return self._sheet.lines[self._index]

    def error(self, message: str) -> SheetError:
        return self._sheet.error(message, self.line)

    def text(self, name: str) -> str | None:
        text = restore_text(self._cell(name))
        if self._sheet.encoding_is_guessed and _NOT_WESTERN.search(text):
            raise self.error(
                f"{name} {text!r} is in an encoding that the file does not name; save it as UTF-8"
            )
        return unicodedata.normalize("NFC", text) or None

    def number(self, name: str) -> float | None:
        cell = self._cell(name).strip()
        if not cell:
            return None
        try:
            return parse_number(cell, self._sheet.decimal_marks)
        except ValueError as error:
            raise self.error(f"{name} {cell!r:.60} {error}") from None

    def complex_number(self, name: str) -> complex | None:
        cell = self._cell(name).strip()
        try:
            return parse_complex(cell, self._sheet.decimal_marks) if cell else None
        except ValueError as error:
            raise self.error(f"{name} {cell!r:.60} {error}") from None

    def integer(self, name: str) -> int | None:
        value = self.number(name)
        if value is None:
            return None
        if not value.is_integer():
            raise self.error(f"{name} {self._cell(name).strip()!r} must be a whole number")
        if abs(value) >= _LARGEST_EXACT_INTEGER:
            raise self.error(f"{name} {self._cell(name).strip()!r} is too large a number")
        return int(value)

    def _cell(self, name: str) -> str:
        cells = self._sheet.cells.get(name)
        return "" if cells is None else cells[self._index]


class _Rows(Sequence[Row]):
    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet
        self._indices = range(len(sheet.lines))

    def __len__(self) -> int:
        return len(self._indices)

    def __iter__(self) -> Iterator[Row]:
        return (Row(self._sheet, index) for index in self._indices)

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> list[Row]: ...
    def __getitem__(self, index: int | slice) -> Row | list[Row]:
        if isinstance(index, slice):
            return [Row(self._sheet, each) for each in self._indices[index]]
        return Row(self._sheet, self._indices[index])
