"""Write a table that a spreadsheet opens safely and `read_sheet` reads back exactly."""

import csv
import io
import math
import numbers
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

from dmactl_fileio.atomic import replacing
from dmactl_fileio.sheets.cells import protect_text
from dmactl_fileio.sheets.sheet import SheetError
from dmactl_fileio.sheets.workbooks import write_workbook

Value = str | int | float | None


def write_sheet(path: str | Path, columns: Sequence[str], rows: Iterable[Sequence[Value]]) -> None:
    """Write `.xlsx`, `.tsv` or otherwise CSV in UTF-8, whole or not at all.

    Each row has one value for each column, in order; None leaves the cell empty.
    """
    path = Path(path)
    prepared = (_prepare_row(row, len(columns)) for row in chain([columns], rows))
    with replacing(path, SheetError) as stream:
        try:
            if path.suffix.lower() == ".xlsx":
                write_workbook(stream, prepared)
            else:
                with io.TextIOWrapper(stream, encoding="utf-8", newline="") as text:
                    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
                    csv.writer(text, delimiter=delimiter).writerows(prepared)
        except ValueError as error:
            raise SheetError(f"cannot write {path}: {error}") from error


def _prepare_row(row: Sequence[Value], width: int) -> list[Value]:
    if len(row) != width:
        raise ValueError(f"a row has {len(row)} values for {width} columns")
    return [value if value is None or type(value) is int else _prepare(value) for value in row]


def _prepare(value: str | int | float) -> Value:
    if isinstance(value, str):
        return protect_text(value)
    if not isinstance(value, float) and isinstance(value, numbers.Integral):
        return int(value)
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number")
    return float(value)
