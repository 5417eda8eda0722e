"""Excel workbooks, as records of text like those of a CSV file."""

import io
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from dmactl_fileio.sheets.delimited import Record
from dmactl_fileio.sheets.sheet import SheetError

MAX_ROWS = 1_048_576


def workbook_records(path: Path, content: bytes) -> dict[str, list[Record]]:
    """The records of each visible worksheet, by its title."""
    try:
        values, formulas = _cells(content, computed=True), _cells(content, computed=False)
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own types
        raise SheetError(
            f"{path}: not an Excel workbook, or a damaged one; save it as .xlsx or CSV"
        ) from error
    return {
        title: [
            (line, [_as_text(*cell) for cell in zip(*row, strict=True)])
            for line, row in enumerate(zip(rows, formulas[title], strict=True), start=1)
        ]
        for title, rows in values.items()
    }


def _cells(content: bytes, computed: bool) -> dict[str, list[list[Any]]]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for sheet in sheets:
            sheet.reset_dimensions()  # Some programs record too small a range.
        return {sheet.title: [list(map(_value, row)) for row in sheet.rows] for sheet in sheets}


def _value(cell: Any) -> Any:
    return "" if cell.value is None and cell.data_type == "str" else cell.value


def _as_text(value: Any, formula: Any) -> str:
    # A formula that was never computed must not pass for an empty cell.
    shown = formula if value is None else value
    return "" if shown is None else str(shown)


def write_workbook(stream: BinaryIO, rows: Iterable[Sequence[str | int | float | None]]) -> None:
    import openpyxl
    from openpyxl.utils.exceptions import IllegalCharacterError

    book = openpyxl.Workbook()
    for line, row in enumerate(rows, start=1):
        if line > MAX_ROWS:
            raise ValueError(f"a worksheet holds {MAX_ROWS} rows at most; write a .csv file")
        for column, value in enumerate(row, start=1):
            if value is None:
                continue
            try:
                # openpyxl would round a float to 16 digits, one too few to read it back.
                cell = book.active.cell(line, column, str(value))
            except IllegalCharacterError:
                raise ValueError(f"Excel cannot hold {value!r}; write a .csv file") from None
            cell.data_type = "s" if isinstance(value, str) else "n"
    book.save(stream)
