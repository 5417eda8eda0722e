"""Text files as people save them: any common encoding, line end and delimiter."""

import codecs
import csv
import io
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from dmactl_fileio.sheets.sheet import SheetError

Record = tuple[int, list[str]]
"""A line number and that line's cells."""

# Ties go to the first. In a file of one column, 1,5 is then one number and not two cells.
DELIMITERS = ("\t", ";", ",", "|", " ")
GUESSED_ENCODING = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_END_OF_FILE_MARK = "\x1a"
_SENTINEL = "\ufeff"  # `decode` leaves none in the text


def decode(content: bytes) -> tuple[str, str]:
    """A file's text and the encoding it was taken to have. What does not decode becomes U+FFFD."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:2000]
    if encoding is None and start.count(0) > len(start) // 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = content.decode(encoding or GUESSED_ENCODING, errors="replace")
        encoding = GUESSED_ENCODING
    # Joining files leaves byte-order marks in the middle.
    return text.replace("\ufeff", "").rstrip(_END_OF_FILE_MARK), encoding or "utf-8"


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
        return line.lstrip("#%").split()  # numpy and Octave write the header as a comment
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
