"""Importing and exporting beams as files on the client's machine.

`matlab` handles struct arrays, `sheet` handles CSV, TSV and Excel, and `codebook` plain arrays. The
beams that the daemon keeps are in `dmactl.service.storage`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dmactl.errors import InvalidError, LimitError
from dmactl.files.beams import codebook, matlab, sheet
from dmactl.files.beams.codebook import Layout
from dmactl.files.plain_arrays import as_variables
from dmactl.model.beam import MOST_BEAMS, Beam
from dmactl.model.schema import parse
from dmactl_fileio.arrays import holds_arrays, open_variables
from dmactl_fileio.limits import first_bytes
from dmactl_fileio.notices import warn
from dmactl_fileio.sheets import NoHeaderError, SheetError

__all__ = ["Layout", "read_beams", "write_beams"]


def write_beams(path: Path, beams: Sequence[Beam]) -> None:
    """Write the file whole or not at all."""
    entries = [beam.model_dump(exclude_none=True) for beam in beams]
    version = max((beam.format_version for beam in beams), default=1)
    if holds_arrays(path) and path.suffix.lower() != ".mat":
        warn([f"{path} is written as CSV, whatever its name; for arrays, export to .mat"])
    try:
        (matlab if path.suffix.lower() == ".mat" else sheet).write(path, entries, version)
    except SheetError as error:
        raise InvalidError(str(error)) from None


def read_beams(path: Path, layout: Layout | None = None) -> list[Beam]:
    """Plain arrays are read only with a `layout`. What is left out is a `FileWarning`."""
    try:
        entries = _entries(path, layout)
    except SheetError as error:
        raise InvalidError(str(error)) from None
    if not entries:
        raise InvalidError(f"{path}: holds no beams")
    if len(entries) > MOST_BEAMS:
        raise LimitError(f"{path}: holds more than the limit of {MOST_BEAMS:,} beams")
    beams = []
    for keys in entries:
        try:
            beams.append(parse(Beam, keys))
        except InvalidError as error:
            raise InvalidError(f"{path}, beam {keys.get('name')!r}: {error}") from None
    return beams


def _entries(path: Path, layout: Layout | None) -> list[dict[str, Any]]:
    # An export is CSV under any name but .mat, .tsv or .xlsx.
    if holds_arrays(path) and first_bytes(path, InvalidError, 5) != b"beam,":
        with open_variables(path, InvalidError) as variables:
            if layout and (layout.choice.variable or not matlab.holds_beams(variables)):
                return codebook.read(path, variables, layout)
            entries = matlab.read(path, variables)
    else:
        try:
            entries = sheet.read(path)
        except NoHeaderError as error:
            if layout is None:
                raise
            return codebook.read(path, as_variables(path, error), layout)
    if layout and (layout.choice.axes or layout.choice.variable or layout.values):
        raise InvalidError(f"{path}: --variable, --axes and --values are only for plain arrays")
    return entries
