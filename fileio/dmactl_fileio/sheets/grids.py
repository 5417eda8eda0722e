"""Text files that hold only numbers, as `savetxt`, `writematrix` and `save -ascii` write them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dmactl_fileio.limits import MOST_COLUMNS, first_bytes, read_bytes
from dmactl_fileio.sheets.delimited import DELIMITERS, split_line, text_records
from dmactl_fileio.sheets.headers import is_numeric
from dmactl_fileio.sheets.reading import check_rows, sheet_of
from dmactl_fileio.sheets.sheet import Sheet, SheetError
from dmactl_fileio.text import decode


def read_headless(path: Path) -> Sheet | None:
    """With the headings `column 1` and so on, or None if the first row is not numbers."""
    first = decode(first_bytes(path, SheetError, 2**20))[0].strip().splitlines()[:1]
    delimiter = next((each for each in DELIMITERS if each in "".join(first)), " ")
    cells = split_line("".join(first).rstrip(f"{delimiter} "), delimiter)
    if not 0 < len(cells) <= MOST_COLUMNS or not all(map(is_numeric, cells)):
        return None
    text = decode(read_bytes(path, SheetError))[0]
    check_rows(path, text)
    headings = [f"column {position + 1}" for position in range(len(cells))]
    sheet = sheet_of(path, 0, headings, text_records(path, text.encode(), delimiter), delimiter)
    return replace(sheet, header_line=1)


def read_grid(path: Path) -> NDArray[np.float64] | None:
    """The same as `[row][column]`."""
    if (sheet := read_headless(path)) is None:
        return None
    grid = np.column_stack([sheet.numbers(heading) for heading in sheet.columns])
    for row, column in np.argwhere(np.isnan(grid)):
        raise sheet.error(f"{sheet.columns[column]} is empty", sheet.lines[row])
    return grid
