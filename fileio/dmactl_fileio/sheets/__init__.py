"""The one reader and writer for tables that users keep as CSV, TSV or Excel files.

`read_sheet` finds the header and returns the columns that the caller knows, with each cell's
line. What a column means is left to the caller.
"""

from dmactl_fileio.sheets.reading import read_headed, read_sheet
from dmactl_fileio.sheets.sheet import NoHeaderError, Row, Sheet, SheetError
from dmactl_fileio.sheets.writing import write_sheet

__all__ = [
    "NoHeaderError",
    "Row",
    "Sheet",
    "SheetError",
    "read_headed",
    "read_sheet",
    "write_sheet",
]
