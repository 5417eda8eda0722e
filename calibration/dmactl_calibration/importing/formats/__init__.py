"""Cutting a text export or a workbook into `Block`s of columns, without saying what they mean."""

import re
from pathlib import Path

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.formats import citi, mdif, tables
from dmactl_calibration.importing.formats.block import Block
from dmactl_calibration.importing.headings import Vocabulary, split_heading
from dmactl_fileio.limits import first_bytes, read_bytes
from dmactl_fileio.sheets import read_headed
from dmactl_fileio.sheets.grids import read_headless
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
    r'#".*\n#-{5}|[^#\n].{0,200} / .*\n-{20}': ("a CST export", tables.read_cst),
}


def read_blocks(
    path: Path, vocabulary: Vocabulary, worksheet: str | None = None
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
        is_variable = (
            heading == "Frequency" or vocabulary.name(split_heading(heading)[0]) == "bias_v"
        )
        return vocabulary.name(heading) or ("variable" if is_variable else None)

    try:
        sheet = read_headed(path, recognise, (), worksheet)
    except SeveralWorksheetsError as error:
        raise TableError(f"{error}, or choose one with --sheet") from None
    except NoHeaderError:
        if (headless := read_headless(path)) is None:
            raise TableError(
                f"{path}, line 1: no header found; name the columns, as bias_v and phase_deg, in a "
                "row above the data, or say what its own headings mean with --column NAME=MEANING"
            ) from None
        if not any(map(vocabulary.told, headless.columns)):
            raise headless.error(
                f"no header found above the {len(headless.columns)} columns of numbers; add one, "
                "or say what each holds, as with --column 1=bias_v --column 2=phase_deg"
            ) from None
        return [Block.of(headless)], "a sheet without a header"
    kind = "a sheet" if sheet.worksheet is None else f"worksheet {sheet.worksheet!r}"
    skipped = f", without {sheet.skipped_lines} lines of titles or comments"
    return [Block.of(sheet)], kind + skipped * bool(sheet.skipped_lines)


def _lines(content: bytes) -> list[str]:
    return re.split(r"\r\n|\r|\n", decode(content)[0])
