"""Find a table's header under whatever precedes it, and collect the columns that are known."""

import re
import unicodedata
from array import array
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from dmactl_calibration.sheets.sheet import Sheet, SheetError
from dmactl_calibration.sheets.text_files import (
    DELIMITERS,
    GUESSED_ENCODING,
    Record,
    decode,
    split_line,
    text_lines,
    text_records,
)
from dmactl_calibration.sheets.workbooks import workbook_records

Columns = Iterable[str] | Mapping[str, Iterable[str]]

_HEADER_SEARCH_LINES = 200
_ROWS_PER_BATCH = 512
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"


class _Header(NamedTuple):
    line: int
    cells: list[str]
    names: list[str | None]
    """The known name of each cell."""

    @property
    def known_count(self) -> int:
        return len(set(self.names) - {None})

    @property
    def rank(self) -> tuple[int, int]:
        # Of two rows with as many known names, a title or a comment has the fewer cells.
        return self.known_count, sum(1 for cell in self.cells if cell.strip())


def read_sheet(path: str | Path, columns: Columns) -> Sheet:
    """Read a CSV, TSV or Excel table whose header holds some of `columns`.

    `columns` is the known names, or a mapping from each name to its aliases. Case, spaces and
    punctuation do not count, so `Bias (V)` is `bias_v`. Titles above the header, empty rows and
    `# comments` are skipped.
    """
    path = Path(path)
    aliases = columns if isinstance(columns, Mapping) else dict.fromkeys(columns, ())
    known = {name_key(alias): name for name in aliases for alias in aliases[name]}
    known |= {name_key(name): name for name in aliases}
    try:
        content = path.read_bytes()
    except OSError as error:
        raise SheetError(f"{path}: {error.strerror}") from error
    if content.startswith(_OLD_EXCEL_SIGNATURE):
        raise SheetError(f"{path}: an old or encrypted Excel file; save it as plain .xlsx or CSV")
    read = _read_workbook if content.startswith(_ZIP_SIGNATURE) else _read_text
    sheet = read(path, content, known)
    if sheet is None:
        raise SheetError(
            f"{path}, line 1: no header found; above the data, add a row that names the columns, "
            f"from: {', '.join(aliases)}"
        )
    return sheet


def name_key(name: str) -> str:
    """What is left of a column's name without case, spaces and punctuation."""
    plain = unicodedata.normalize("NFKC", name.replace("°", "deg").replace("º", "deg"))
    return re.sub(r"[^\w%]|_", "", plain.casefold())


def _read_text(path: Path, content: bytes, known: dict[str, str]) -> Sheet | None:
    text, encoding = decode(content)
    utf8 = text.encode()
    start = list(enumerate(islice(text_lines(utf8), _HEADER_SEARCH_LINES), start=1))
    found = []
    for delimiter in DELIMITERS:
        records = [(line, split_line(each, delimiter)) for line, each in start]
        if delimiter == " ":  # A sentence that mentions the columns is not a header.
            records = [record for record in records if _mostly_known(record[1], known)]
        if header := _find_header(records, known):
            found.append((header, delimiter))
    if not found:
        return None
    header, delimiter = max(found, key=lambda each: (each[0].known_count, each[1] != " "))
    body = text_records(path, utf8, delimiter, header.line + 1)
    return _collect(path, header, body, delimiter, encoding == GUESSED_ENCODING)


def _mostly_known(cells: list[str], known: dict[str, str]) -> bool:
    return 2 * sum(name_key(cell) in known for cell in cells) > len(cells)


def _read_workbook(path: Path, content: bytes, known: dict[str, str]) -> Sheet | None:
    worksheets = workbook_records(path, content)
    headers = {
        title: header
        for title, records in worksheets.items()
        if (header := _find_header(records[:_HEADER_SEARCH_LINES], known))
    }
    if not headers:
        return None
    most = max(header.known_count for header in headers.values())
    title, *others = (title for title in headers if headers[title].known_count == most)
    if others:
        raise SheetError(
            f"{path}: worksheets {title!r} and {others[0]!r} both hold such a table; hide or "
            "delete all but one"
        )
    return _collect(path, headers[title], worksheets[title][headers[title].line :])


def _find_header(records: list[Record], known: dict[str, str]) -> _Header | None:
    headers = [
        _Header(line, cells, [known.get(name_key(cell)) for cell in cells])
        for line, cells in records
    ]
    best = max(headers, key=lambda header: header.rank, default=None)
    return best if best and best.known_count else None


def _collect(
    path: Path,
    header: _Header,
    body: Iterable[Record],
    delimiter: str = "",
    encoding_is_guessed: bool = False,
) -> Sheet:
    positions: dict[str, int] = {}
    for position, name in enumerate(header.names):
        if name is not None and positions.setdefault(name, position) != position:
            raise SheetError(
                f"{path}, line {header.line}: columns {header.cells[positions[name]].strip()!r} "
                f"and {header.cells[position].strip()!r} both give {name}; remove or rename one"
            )
    lines = array("q")
    cells: dict[str, list[str]] = {name: [] for name in positions}
    rows = _data_rows(path, header, body, delimiter)
    while batch := list(islice(rows, _ROWS_PER_BATCH)):
        lines.extend([line for line, _ in batch])
        for name, position in positions.items():
            cells[name] += [row[position] for _, row in batch]
    pairs = zip(header.cells, header.names, strict=True)
    unknown = tuple(cell.strip() for cell, name in pairs if name is None and cell.strip())
    return Sheet(path, header.line, unknown, lines, cells, delimiter, encoding_is_guessed)


def _data_rows(
    path: Path, header: _Header, body: Iterable[Record], delimiter: str
) -> Iterator[Record]:
    width = max(index for index, cell in enumerate(header.cells) if cell.strip()) + 1
    for line, cells in body:
        if not "".join(cells).strip() or cells == header.cells or _is_comment(cells):
            continue
        if len(cells) != width:
            if "".join(cells[width:]).strip() or delimiter == " ":
                remedy = "give each column a name and each row one cell for it"
                if delimiter == ",":
                    remedy += "; if these are decimal commas, separate cells with semicolons"
                raise SheetError(
                    f"{path}, line {line}: {len(cells)} cells under a header of {width}; {remedy}"
                )
            cells = cells + [""] * (width - len(cells))
        yield line, cells


def _is_comment(cells: list[str]) -> bool:
    """Whether a row is a `# comment`, as opposed to one that starts with a name such as `#3`."""
    first = cells[0]
    return first[:1] == "#" and (first[:2].strip() == "#" or not "".join(cells[1:]).strip())
