"""Splitting decoded text into rows and cells, at any common delimiter and line end."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from dmactl_fileio.sheets.sheet import SheetError

Record = tuple[int, list[str]]
"""A line number and that line's cells."""

# Ties go to the first. In a file of one column, 1,5 is then one number and not two cells.
DELIMITERS = ("\t", ";", ",", "|", " ")
_OPEN_PORTS, _CLOSING_PORT = re.compile(r"S[(\[]\d+$"), re.compile(r"\d+[)\]]")
_WORD = re.compile(r"\S+(?: [(\[][^\s()\[\]]{0,20}[)\]](?!\S))?")  # with any unit, as in Bias (V)
_SENTINEL = "\ufeff"  # `text.decode` leaves none in the text


def text_records(path: Path, utf8: bytes, delimiter: str, first_line: int = 1) -> Iterator[Record]:
    """Split text into records, from `first_line` on. A quoted cell may span lines."""
    lines = text_lines(utf8)
    for _ in range(first_line - 1):
        next(lines)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    # An unclosed quotation mark takes in every later line, this sentinel too.
    reader = csv.reader(chain(lines, ["\n", _SENTINEL]), delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_SENTINEL):
                if cells == [_SENTINEL]:
                    return
                raise csv.Error("a quoted cell never ends")
            yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise SheetError(f"{path}, line {line}: {error}; check the quotation marks") from error


def text_lines(utf8: bytes) -> Iterator[str]:
    # StringIO would hold four bytes for each character.
    return io.TextIOWrapper(io.BytesIO(utf8), encoding="utf-8", newline="")


def split_line(line: str, delimiter: str) -> list[str]:
    """One line's cells, so that a stray quotation mark in a title cannot hide the header."""
    if delimiter == " ":
        return _WORD.findall(line.lstrip("#%"))  # numpy and Octave write the header as a comment
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    if "S" not in line:
        return cells
    joined = cells[:1]
    for cell in cells[1:]:
        # Not every program puts quotation marks round a heading such as dB(S(2,1)).
        if _OPEN_PORTS.search(joined[-1][-20:]) and _CLOSING_PORT.match(cell):
            joined[-1] += delimiter + cell
        else:
            joined.append(cell)
    return joined
