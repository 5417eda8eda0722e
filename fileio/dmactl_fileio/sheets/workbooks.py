"""Excel workbooks, as records of text like those of a CSV file.

openpyxl writes them. It is not used to read, because it makes an object of every empty cell up to
the last formatted one, which takes minutes for a workbook of a few kB.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO
from xml.parsers import expat

from dmactl_fileio.escaping import printable
from dmactl_fileio.limits import MOST_TEXT_BYTES, Allowance, TooLargeError
from dmactl_fileio.sheets.delimited import Record
from dmactl_fileio.sheets.sheet import SheetError
from dmactl_fileio.units import unit_named

MAX_ROWS = 1_048_576
_BYTES_IN_ANY_WORKBOOK = 2 * 2**20
# These are written as their escapes, so that one odd name cannot spoil a whole export.
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_MOST_EXPANSION = 50  # Excel's own files unpack to 5 to 20 times their size
_DATE_FORMATS = {*range(14, 23), *range(45, 48)}  # ECMA-376 part 1, 18.8.30
_NOT_DATE_CODES = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].')

Attributes = dict[str, str]


def workbook_records(path: Path, content: bytes) -> tuple[dict[str, list[Record]], list[str]]:
    """The rows that hold something in each visible worksheet, and the titles of hidden ones."""
    try:
        return _Workbook(content).worksheets()
    except TooLargeError as error:
        raise SheetError(f"{path}: {error}") from None
    except Exception as error:  # zipfile, zlib and the XML parser each have their own types
        raise SheetError(
            f"{path}: not an Excel workbook, or a damaged one; save it as .xlsx or CSV"
        ) from error


class _Workbook:
    def __init__(self, content: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        most_bytes = max(_BYTES_IN_ANY_WORKBOOK, _MOST_EXPANSION * len(content))
        self._most_bytes = self._bytes_left = min(most_bytes, MOST_TEXT_BYTES)
        self._allowance = Allowance(len(content))
        self._strings: list[str] = []
        self._date_styles: set[str] = set()
        self._style_units: dict[str, str] = {}

    def worksheets(self) -> tuple[dict[str, list[Record]], list[str]]:
        book = next(part for kind, part in self._links("").values() if kind == "officeDocument")
        links = self._links(book)
        for kind, part in links.values():
            if kind == "sharedStrings":
                self._parse(part, _ignore, lambda _, text: self._strings.append(text), "si")
            elif kind == "styles":
                self._read_styles(part)
        visible, hidden = {}, []
        for tag, sheet in self._tags(book):
            if tag == "sheet":
                kind, part = links[next(sheet[key] for key in sheet if key.endswith(":id"))]
                if sheet.get("state", "visible") != "visible":
                    hidden.append(sheet["name"])
                elif kind == "worksheet":
                    visible[sheet["name"]] = self._records(part)
        return visible, hidden

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and name of each part that this one refers to."""
        folder, name = posixpath.split(part)
        return {
            link["Id"]: (
                posixpath.basename(link["Type"]),
                posixpath.normpath(posixpath.join(folder, link["Target"])).lstrip("/"),
            )
            for tag, link in self._tags(posixpath.join(folder, "_rels", f"{name}.rels"))
            if tag == "Relationship"
        }

    def _read_styles(self, part: str) -> None:
        """Excel turns 1.5 into the first of May in some locales. That is no number."""
        dates, units = set(_DATE_FORMATS), {}
        formats: list[int] | None = None
        for tag, keys in self._tags(part):
            if tag == "numFmt" and formats is None:
                codes = _NOT_DATE_CODES.sub("", keys["formatCode"][:255]).partition(";")[0]
                change = dates.add if re.search("[dmhys]", codes, re.I) else dates.discard
                change(int(keys["numFmtId"]))
                units[int(keys["numFmtId"])] = _unit_shown(keys["formatCode"][:255])
            elif tag == "cellXfs":
                formats = []
            elif tag == "xf" and formats is not None:
                formats.append(int(keys.get("numFmtId", 0)))
        self._date_styles = {str(style) for style, n in enumerate(formats or ()) if n in dates}
        self._style_units = {str(style): units.get(n, "") for style, n in enumerate(formats or ())}

    def _records(self, part: str) -> list[Record]:
        records: list[Record] = []
        line, column, cell, formula = 0, 0, Attributes(), None

        def start(tag: str, keys: Attributes) -> None:
            nonlocal line, column, cell, formula
            if tag == "c":
                cell, formula = keys, None
                column = _column(keys["r"].rstrip("0123456789")) if "r" in keys else column + 1
            elif tag == "row":
                line, column = int(float(keys.get("r", line + 1))), 0

        def end(tag: str, text: str) -> None:
            nonlocal formula
            if tag == "f":
                formula = f"={text}"
            elif text or formula:
                # A formula that was never computed must not pass for an empty cell.
                shown = self._shown(cell, text) if text or cell.get("t") == "str" else formula
                if not records or records[-1][0] != line:
                    records.append((line, []))
                cells = records[-1][1]
                self._allowance.spend(max(column - len(cells), 1) + len(shown or "") // 16)
                cells += [""] * (column - len(cells))
                cells[column - 1] = shown or ""

        self._parse(part, start, end, "c", "f")
        return records

    def _shown(self, cell: Attributes, text: str) -> str:
        kind = cell.get("t", "n")
        if kind == "s":
            return self._strings[int(text)]
        if kind == "b":
            return str(bool(int(text)))
        if kind != "n":
            return text
        if cell.get("s") in self._date_styles:
            return _as_date(float(text))
        number = text if text.lstrip("-").isdigit() else str(float(text))
        return number + self._style_units.get(cell.get("s", ""), "")

    def _tags(self, part: str) -> list[tuple[str, Attributes]]:
        tags: list[tuple[str, Attributes]] = []
        self._parse(part, lambda *tag: tags.append(tag), _ignore)
        return tags

    def _parse(
        self,
        part: str,
        on_start: Callable[[str, Attributes], None],
        on_end: Callable[[str, str], None],
        *ends: str,
    ) -> None:
        """Call `on_start` for each tag, and `on_end` with the text inside each of `ends`."""
        info = self._archive.getinfo(part)
        self._bytes_left -= info.file_size
        if self._bytes_left < 0:
            raise TooLargeError(
                f"too large: it unpacks to more than the limit of {self._most_bytes >> 20} MB for "
                "a workbook of this size"
            )
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("not compressed as Excel does it")
        parser, pieces, is_phonetic = expat.ParserCreate(), list[str](), False

        def start(tag: str, keys: Attributes) -> None:
            nonlocal is_phonetic
            tag = tag.rpartition(":")[2]
            is_phonetic |= tag == "rPh"  # a Japanese reading aid, which is no part of the text
            if tag in ("v", "t", "f") and not is_phonetic:
                parser.CharacterDataHandler = pieces.append
            on_start(tag, keys)

        def end(tag: str) -> None:
            nonlocal is_phonetic
            parser.CharacterDataHandler = None
            if (tag := tag.rpartition(":")[2]) in ends:
                on_end(tag, "".join(pieces))
                pieces.clear()
            is_phonetic &= tag != "rPh"

        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.StartDoctypeDeclHandler = _refuse_entities
        with self._archive.open(info) as stream:
            while piece := stream.read(2**22):
                parser.Parse(piece)
        parser.Parse(b"", True)


def _unit_shown(code: str) -> str:
    """The ` mV` of the format `0" mV"`. A unit without a prefix leaves the number as it is."""
    # Commas after the digits would scale what is shown, and not what is stored.
    match = re.fullmatch(r"[#,0.]*[#0]([^,#0]+)", code.partition(";")[0])
    written = re.sub(r'["\\ ]', "", match[1]) if match else ""
    return f" {written}" if (unit := unit_named(written)) and unit.exponent else ""


def _ignore(*_: Any) -> None:
    pass


def _refuse_entities(*_: Any) -> None:
    raise ValueError("a workbook declares no entities, which could expand without end")


@cache
def _column(letters: str) -> int:
    """Counting from 1."""
    if not re.fullmatch("[A-Za-z]{1,3}", letters):
        raise ValueError(f"no column is called {letters:.10}")
    return sum((ord(char) - 64) * 26**place for place, char in enumerate(letters.upper()[::-1]))


def _as_date(days: float) -> str:
    from openpyxl.utils.datetime import from_excel

    try:
        return str(from_excel(days))
    except (OverflowError, ValueError):
        return "#VALUE!"


def write_workbook(stream: BinaryIO, rows: Iterable[Sequence[str | int | float | None]]) -> None:
    import openpyxl

    book = openpyxl.Workbook()
    for line, row in enumerate(rows, start=1):
        if line > MAX_ROWS:
            raise ValueError(f"a worksheet holds {MAX_ROWS} rows at most; write a .csv file")
        for column, value in enumerate(row, start=1):
            if value is None:
                continue
            # As text: openpyxl would round a float to 16 digits, one too few to read it back.
            text = _NOT_IN_XML.sub(lambda match: printable(match[0]), str(value))
            cell = book.active.cell(line, column, text)
            cell.data_type = "s" if isinstance(value, str) else "n"
    book.save(stream)
