"""Cutting a text export or a workbook into `Block`s of columns, without saying what they mean."""

import re
from contextlib import suppress
from pathlib import Path

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.formats import citi, mdif, tables
from dmactl_calibration.importing.formats.block import Block
from dmactl_calibration.importing.headings import Vocabulary, is_like_bias, split_heading, trace_in
from dmactl_fileio.limits import first_bytes, read_bytes
from dmactl_fileio.sheets import Sheet, read_headed
from dmactl_fileio.sheets.grids import read_headless
from dmactl_fileio.sheets.headers import Recogniser
from dmactl_fileio.sheets.reading import check_rows
from dmactl_fileio.sheets.sheet import NoHeaderError, SeveralWorksheetsError
from dmactl_fileio.text import decode

__all__ = ["Block", "read_blocks"]

_START_BYTES = 2**18
# What marks each format, at the start of a line.
_FORMATS = {
    r'"?citifile\b': ("a CITI file", citi.read),
    r"begin\b.*\n(?:[ \t]*(?:[!#].*)?\n){0,50}[ \t]*%": ("an MDIF file", mdif.read),
    r'"?begin(?: ch\d+_data\b|"?[,; \t]*$)': ("a Keysight CSV file", tables.read_keysight),
    r'"?#".*\n#-{5}|[^#\n].{0,200} / .*\n-{20}': ("a CST export", tables.read_cst),
}


def read_blocks(
    path: Path, vocabulary: Vocabulary, worksheet: str | None = None, is_sweep: bool = False
) -> tuple[list[Block], str]:
    """A file's blocks, and what kind of file it is. Its content decides, not its name."""
    start = "\n".join(_lines(first_bytes(path, TableError, _START_BYTES)))
    for mark, (kind, read) in _FORMATS.items():
        if re.search(rf"^[ \t]{{0,80}}(?:{mark})", start, re.IGNORECASE | re.MULTILINE):
            text = decode(read_bytes(path, TableError))[0]
            check_rows(path, text)
            if blocks := read(path, list(enumerate(re.split(r"\r\n|\r|\n", text), start=1))):
                return blocks, kind
            raise TableError(f"{path}: {kind} without data")

    def recognise(heading: str) -> str | None:
        # Bias (mA) is a variable, and an ENA's header has no known word but Frequency.
        stems = (split_heading(heading)[0], heading.partition(" (")[0])
        is_variable = heading == "Frequency" or {"bias_v", "code"} & {*map(vocabulary.name, stems)}
        return vocabulary.name(heading) or ("variable" if is_variable else None)

    try:
        sheet = _read_sheet(path, worksheet, recognise, _is_like_heading)
    except SeveralWorksheetsError as error:
        raise TableError(f"{error}, or choose one with --sheet") from None
    if sheet is None:
        return [_headless(path, vocabulary, is_sweep)], "a sheet without a header"
    kind = "a sheet" if sheet.worksheet is None else f"worksheet {sheet.worksheet!r}"
    skipped = f", without {len(sheet.titles)} lines of titles or comments"
    return [Block.of(sheet)], kind + skipped * bool(sheet.titles)


def _read_sheet(path: Path, worksheet: str | None, *recognisers: Recogniser) -> Sheet | None:
    for recognise in recognisers:
        with suppress(NoHeaderError):
            return read_headed(path, recognise, (), worksheet)
    return None


def _is_like_heading(text: str) -> str | None:
    """For a header without a known name, so that the refusal can offer its headings."""
    return text if trace_in(text) or split_heading(text)[1] or is_like_bias(text) else None


def _headless(path: Path, vocabulary: Vocabulary, is_sweep: bool) -> Block:
    if (sheet := read_headless(path)) is None:
        raise NoHeaderError(
            f"{path}, line 1: no header found; name the columns, as bias_v and phase_deg, in a "
            "row above the data, or say what its own headings mean with --column NAME=MEANING"
        )
    block = Block.of(sheet)
    if not any(map(vocabulary.told, sheet.columns)):
        highest = sheet.numbers(sheet.columns[0]).max()
        unit = "hz" if highest > 1e6 else "mhz" if highest > 1e3 else "ghz"
        first = f"frequency_{unit}" if is_sweep or unit == "hz" else "bias_v"
        last = "response" if block.is_complex(sheet.columns[-1]) else "phase_deg"
        raise sheet.error(
            f"no header found above the {len(sheet.columns)} columns of numbers; add one, or say "
            f"what each holds, as with --column 1={first} --column {len(sheet.columns)}={last}"
        )
    return block


def _lines(content: bytes) -> list[str]:
    return re.split(r"\r\n|\r|\n", decode(content)[0])
