"""Open a table of any supported kind, find its header, and collect its columns."""

from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path

from dmactl_fileio.limits import MOST_COLUMNS, MOST_ROWS, Allowance, TooLargeError, read_bytes
from dmactl_fileio.notices import listed, unused
from dmactl_fileio.sheets.cells import is_total_label
from dmactl_fileio.sheets.delimited import (
    DELIMITERS,
    Record,
    split_line,
    text_lines,
    text_records,
)
from dmactl_fileio.sheets.headers import (
    Header,
    Recogniser,
    find_header,
    is_numeric,
    name_key,
    sign_of,
)
from dmactl_fileio.sheets.sheet import NoHeaderError, SeveralWorksheetsError, Sheet, SheetError
from dmactl_fileio.sheets.workbooks import workbook_records
from dmactl_fileio.text import GUESSED_ENCODING, decode

Columns = Iterable[str] | Mapping[str, Iterable[str]]

_HEADER_SEARCH_LINES = 200
_LONGEST_LINE = 2_000_000
_ROWS_PER_BATCH = 512
_POOL_SIZE = 100_000
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_NOT_A_SHEET = "a binary file of a kind that is not read here; give a CSV, TSV or .xlsx table"


def read_sheet(path: str | Path, columns: Columns) -> Sheet:
    """Read a CSV, TSV or Excel table whose header holds some of `columns`.

    `columns` is the known names, or a mapping from each name to its aliases. Case, spaces and
    punctuation do not count, so `Bias (V)` is `bias_v`. Titles above the header, empty rows and
    `# comments` are skipped. The caller must pass on the sheet's `notices`.
    """
    aliases = columns if isinstance(columns, Mapping) else dict.fromkeys(columns, ())
    known = {name_key(name): name for name in aliases}
    known |= {name_key(alias): name for name in aliases for alias in aliases[name]}
    sheet = read_headed(Path(path), lambda heading: known.get(name_key(heading)), list(aliases))
    headings: dict[str, str] = {}
    for heading, name in sheet.names.items():
        if sign_of(heading) < 0:
            raise sheet.error(f"{heading!r} has a minus sign; move it into the column's numbers")
        if headings.setdefault(name, heading) != heading:
            raise sheet.error(
                f"columns {headings[name]!r} and {heading!r} both give {name}; remove or rename one"
            )
    return replace(sheet, cells={name: sheet.cells[each] for name, each in headings.items()})


def read_headed(
    path: Path, recognise: Recogniser, examples: Sequence[str], worksheet: str | None = None
) -> Sheet:
    """The same, with the columns under their own headings, of which several may mean the same."""
    content, recognise = read_bytes(path, SheetError), cache(recognise)
    if content.startswith(_OLD_EXCEL_SIGNATURE):
        raise SheetError(f"{path}: an old or encrypted Excel file; save it as plain .xlsx or CSV")
    if path.suffix.lower() in (".npy", ".npz") and content.startswith((b"\x93", _ZIP_SIGNATURE)):
        raise SheetError(f"{path}: {_NOT_A_SHEET}")
    if content.startswith(_ZIP_SIGNATURE):
        sheet = _read_workbook(path, content, recognise, worksheet)
    elif worksheet is not None:
        raise SheetError(f"{path}: not an Excel workbook, so it has no worksheet {worksheet!r}")
    else:
        sheet = _read_text(path, content, recognise)
    if sheet is None:
        raise NoHeaderError(
            f"{path}, line 1: no header found; above the data, add a row that names the columns, "
            f"from: {', '.join(examples[:20])}"
        )
    return sheet


def sheet_of(
    path: Path, line: int, headings: list[str], body: Iterable[Record], delimiter: str
) -> Sheet:
    """A table that the caller has cut out of a file. Its header stands on `line`."""
    header = Header(line, line, headings, list(headings), [each.strip() for each in headings])
    return _collect(path, header, body, Allowance(path.stat().st_size), delimiter)


def check_rows(path: Path, text: str) -> None:
    if max(text.count("\n"), text.count("\r")) > MOST_ROWS:
        raise SheetError(f"{path}: has more than the limit of {MOST_ROWS:,} lines")


def _read_text(path: Path, content: bytes, recognise: Recogniser) -> Sheet | None:
    text, encoding = decode(content)
    check_rows(path, text)
    if text[:2000].count("\0") > 20:
        raise SheetError(f"{path}: {_NOT_A_SHEET}")
    is_binary, utf8 = "\0" in text[:2000], text.encode()
    del text
    start = list(enumerate(islice(text_lines(utf8), _HEADER_SEARCH_LINES), start=1))
    if max((len(each) for _, each in start), default=0) > _LONGEST_LINE:
        raise SheetError(f"{path}: has a line over the limit of {_LONGEST_LINE:,} characters")
    found = []
    for delimiter in DELIMITERS:
        narrow = [(line, each) for line, each in start if each.count(delimiter) < MOST_COLUMNS]
        if len(narrow) < len(start) and delimiter != " ":
            raise SheetError(f"{path}: has more than the limit of {MOST_COLUMNS:,} columns")
        records = [(line, split_line(each, delimiter)) for line, each in narrow]
        widths = {len(cells) for _, cells in records if cells and is_numeric(cells[0])}
        if delimiter == " ":  # A sentence that mentions the columns is not a header.
            records = [record for record in records if _mostly_known(record[1], recognise)]
        if header := find_header(records, recognise):
            # Cut at its spaces, `Bias (V),Reflection phase (deg)` is a row of known words too.
            fits = delimiter not in " |" or len(header.cells) in widths
            found.append(
                ((fits, header.known_count, delimiter != " ", header.rank), header, delimiter)
            )
    if not found:
        if is_binary:
            raise SheetError(f"{path}: {_NOT_A_SHEET}")
        return None
    _, header, delimiter = max(found, key=lambda each: each[0])
    above = [(line, split_line(each, delimiter)) for line, each in start[: header.line - 1]]
    body = text_records(path, utf8, delimiter, header.last_line + 1)
    sheet = _collect(path, header, body, Allowance(len(content)), delimiter, above)
    return replace(sheet, encoding_is_guessed=encoding == GUESSED_ENCODING)


def _mostly_known(cells: list[str], recognise: Recogniser) -> bool:
    words = [cell for cell in cells if not is_numeric(cell)]
    return 2 * len(words) > len(cells) and 2 * sum(map(bool, map(recognise, words))) > len(cells)


def _read_workbook(
    path: Path, content: bytes, recognise: Recogniser, wanted: str | None
) -> Sheet | None:
    worksheets, hidden = workbook_records(path, content)
    if wanted is not None and wanted not in worksheets:
        raise SheetError(f"{path}: no visible worksheet {wanted!r}, only {listed([*worksheets])}")
    headers = {
        title: header
        for title, records in worksheets.items()
        if wanted in (None, title)
        if (header := find_header(records[:_HEADER_SEARCH_LINES], recognise))
    }
    if not headers:
        return None
    most = max(header.known_count for header in headers.values())
    title, *others = (title for title in headers if headers[title].known_count == most)
    if others:
        raise SeveralWorksheetsError(
            f"{path}: worksheets {title!r} and {others[0]!r} both hold such a table; hide or "
            "delete all but one"
        )
    header, records = headers[title], worksheets[title]
    above = [record for record in records if record[0] < header.line]
    body = (record for record in records if record[0] > header.last_line)
    sheet = _collect(path, header, body, Allowance(len(content)), "", above)
    others = [each for each in worksheets if each != title and worksheets[each]] + hidden
    return replace(sheet, worksheet=title, other_worksheets=tuple(others))


def _collect(
    path: Path,
    header: Header,
    body: Iterable[Record],
    allowance: Allowance,
    delimiter: str,
    above: Iterable[Record] = (),
) -> Sheet:
    width = max(index for index, heading in enumerate(header.headings) if heading) + 1
    headings = _distinct(header.headings[:width])
    lines, skipped = array("q"), [record for record in above if "".join(record[1]).strip()]
    columns: list[list[str]] = [[] for _ in headings]
    pools: list[dict[str, str]] = [{} for _ in headings]
    rows = _data_rows(path, header, width, body, delimiter, skipped)
    while batch := list(islice(rows, _ROWS_PER_BATCH)):
        try:
            allowance.spend(len(batch) * width)
        except TooLargeError as error:
            raise SheetError(f"{path}: {error}") from None
        lines.extend([line for line, _ in batch])
        cells = zip(*(row for _, row in batch), strict=False)
        for column, pool, more in zip(columns, pools, cells, strict=False):
            # Most columns repeat a few values. Keeping each once halves the memory.
            column += map(pool.setdefault, more, more) if len(pool) < _POOL_SIZE else more
    names = {each: name for each, name in zip(headings, header.names, strict=False) if name}
    known, others = {}, {}
    for heading, written, column in zip(headings, header.headings, columns, strict=False):
        if heading in names:
            known[heading] = column
        elif written or "".join(column).strip():
            others[heading] = column
    if lines and is_total_label(next(iter(known.values()))[-1]):
        raise SheetError(f"{path}, line {lines[-1]}: a row of totals is not data; remove it")
    like_data = [f"{line}" for line, cells in skipped if _is_like_data(cells, len(known))]
    return Sheet(
        path,
        header.line,
        lines,
        known,
        others,
        names,
        delimiter,
        titles=[" ".join(cells) for _, cells in skipped],
        row_notices=tuple(unused(path, "titles or comments that look like data, lines", like_data)),
    )


def _distinct(headings: list[str]) -> list[str]:
    """A name for each column: `column 1` where it has none, and `Data 2` for a second `Data`."""
    seen, names = Counter[str](), []
    for position, heading in enumerate(headings, start=1):
        name = heading = heading or f"column {position}"
        while seen[name]:
            seen[heading] += 1
            name = f"{heading} {seen[heading]}"
        seen[name] += 1
        names.append(name)
    return names


def _data_rows(
    path: Path,
    header: Header,
    width: int,
    body: Iterable[Record],
    delimiter: str,
    skipped: list[Record],
) -> Iterator[Record]:
    for line, cells in body:
        if not "".join(cells).strip() or cells == header.cells:
            continue
        if _is_comment(cells):
            skipped.append((line, cells))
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


def _is_like_data(cells: list[str], columns: int) -> bool:
    return sum(is_numeric(cell.lstrip("#")) for cell in cells) >= max(columns - 1, 2)
