"""Text files that hold only numbers, as `savetxt`, `writematrix` and `save -ascii` write them."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_fileio.limits import MOST_COLUMNS, first_bytes, read_bytes
from dmactl_fileio.notices import warn
from dmactl_fileio.sheets.delimited import DELIMITERS, split_line, text_records
from dmactl_fileio.sheets.headers import is_numeric
from dmactl_fileio.sheets.reading import check_rows, sheet_of
from dmactl_fileio.sheets.sheet import Sheet, SheetError
from dmactl_fileio.text import decode

_NUMBERED = re.compile(r"\w*[^\W\d]_?(\d+)")  # Var1 or H_1, as `writetable` calls columns


def read_headless(path: Path) -> Sheet | None:
    """With the headings `column 1` and so on, or None if the file does not start with numbers."""
    start = re.split(r"\r\n|\r|\n", decode(first_bytes(path, SheetError, 2**20))[0])
    filled = ((n, text.strip()) for n, text in enumerate(start, 1) if text.strip()[:1] not in "#%")
    line, first = next(filled, (1, ""))
    delimiter = next((each for each in DELIMITERS if each in first), " ")
    cells = split_line(first.rstrip(f"{delimiter} "), delimiter)
    numbers = [match and match[1] for cell in cells for match in [_NUMBERED.fullmatch(cell[:80])]]
    is_header = numbers == [str(position + 1) for position in range(len(cells))]
    is_data = all(is_numeric(cell.lstrip("(")) for cell in cells)
    if not cells or len(cells) > MOST_COLUMNS or not (is_header or is_data):
        return None
    text = decode(read_bytes(path, SheetError))[0]
    check_rows(path, text)
    headings = [f"column {position + 1}" for position in range(len(cells))]
    records = text_records(path, text.encode(), delimiter, line + is_header)
    return replace(sheet_of(path, 0, headings, records, delimiter), header_line=line)


def read_grid(path: Path) -> NDArray[Any] | None:
    """The same as `[row][column]`, real or complex."""
    if (sheet := read_headless(path)) is None:
        return None
    grid = np.column_stack([sheet.complex_numbers(heading) for heading in sheet.columns])
    for row, column in np.argwhere(np.isnan(grid)):
        raise sheet.error(f"{sheet.columns[column]} is empty", sheet.lines[row])
    if min(grid.shape) > 2 and (grid[0] == np.arange(grid.shape[1])).all():
        doubt = "0, 1, 2, ... is read as data; if it is a header, as pandas writes one, remove it"
        warn([str(sheet.error(doubt, sheet.lines[0]))])
    return grid if grid.imag.any() else grid.real
