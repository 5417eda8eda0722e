"""Open a table of any supported kind, and collect the columns that are known."""

from array import array
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path

from dmactl_fileio.sheets.cells import is_total_label
from dmactl_fileio.sheets.delimited import (
    DELIMITERS,
    Record,
    split_line,
    text_lines,
    text_records,
)
from dmactl_fileio.sheets.headers import Header, find_header, name_key
from dmactl_fileio.sheets.sheet import Sheet, SheetError
from dmactl_fileio.sheets.workbooks import workbook_records
from dmactl_fileio.text import GUESSED_ENCODING, decode

Columns = Iterable[str] | Mapping[str, Iterable[str]]

_HEADER_SEARCH_LINES = 200
_ROWS_PER_BATCH = 512
_POOL_SIZE = 100_000
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"


def read_sheet(path: str | Path, columns: Columns) -> Sheet:
    """Read a CSV, TSV or Excel table whose header holds some of `columns`.

    `columns` is the known names, or a mapping from each name to its aliases. Case, spaces and
    punctuation do not count, so `Bias (V)` is `bias_v`. Titles above the header, empty rows and
    `# comments` are skipped.
    """
    path = Path(path)
    aliases = columns if isinstance(columns, Mapping) else dict.fromkeys(columns, ())
    known = {name_key(name): name for name in aliases}
    known |= {name_key(alias): name for name in aliases for alias in aliases[name]}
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


def _read_text(path: Path, content: bytes, known: dict[str, str]) -> Sheet | None:
    text, encoding = decode(content)
    utf8 = text.encode()
    del text
    start = list(enumerate(islice(text_lines(utf8), _HEADER_SEARCH_LINES), start=1))
    found = []
    for delimiter in DELIMITERS:
        records = [(line, split_line(each, delimiter)) for line, each in start]
        if delimiter == " ":  # A sentence that mentions the columns is not a header.
            records = [record for record in records if _mostly_known(record[1], known)]
        if header := find_header(records, known):
            found.append((header, delimiter))
    if not found:
        return None
    header, delimiter = max(found, key=lambda each: (each[0].known_count, each[1] != " "))
    body = text_records(path, utf8, delimiter, header.last_line + 1)
    return _collect(path, header, body, delimiter, encoding == GUESSED_ENCODING)


def _mostly_known(cells: list[str], known: dict[str, str]) -> bool:
    return 2 * sum(name_key(cell) in known for cell in cells) > len(cells)


def _read_workbook(path: Path, content: bytes, known: dict[str, str]) -> Sheet | None:
    worksheets = workbook_records(path, content)
    headers = {
        title: header
        for title, records in worksheets.items()
        if (header := find_header(records[:_HEADER_SEARCH_LINES], known))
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
    return _collect(path, headers[title], worksheets[title][headers[title].last_line :])


def _collect(
    path: Path,
    header: Header,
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
    pools: dict[str, dict[str, str]] = {name: {} for name in positions}
    rows = _data_rows(path, header, body, delimiter)
    while batch := list(islice(rows, _ROWS_PER_BATCH)):
        lines.extend([line for line, _ in batch])
        for name, position in positions.items():
            column = [row[position] for _, row in batch]
            # Most columns repeat a few values. Keeping each once halves the memory.
            pool = pools[name]
            cells[name] += (
                map(pool.setdefault, column, column) if len(pool) < _POOL_SIZE else column
            )
    if lines and is_total_label(next(iter(cells.values()))[-1]):
        raise SheetError(f"{path}, line {lines[-1]}: a row of totals is not data; remove it")
    pairs = zip(header.cells, header.names, strict=True)
    unknown = tuple(cell.strip() for cell, name in pairs if name is None and cell.strip())
    return Sheet(path, header.line, unknown, lines, cells, delimiter, encoding_is_guessed)


def _data_rows(
    path: Path, header: Header, body: Iterable[Record], delimiter: str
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
    if first[:3] == "```":  # pasted from a web page
        return True
    return first[:1] == "#" and (first[:2].strip() == "#" or not "".join(cells[1:]).strip())
