"""Importing and exporting beams as files on the client's machine.

`matlab` handles `.mat` files, and `sheet` handles CSV, TSV and Excel. The beams that the daemon
keeps are in `dmactl.service.storage`.
"""

from collections.abc import Sequence
from pathlib import Path

from dmactl.errors import InvalidError
from dmactl.files.beams import matlab, sheet
from dmactl.model.beam import Beam
from dmactl.model.schema import parse
from dmactl_fileio.sheets import SheetError


def write_beams(path: Path, beams: Sequence[Beam]) -> None:
    """Write the file whole or not at all."""
    entries = [beam.model_dump(exclude_none=True) for beam in beams]
    version = max((beam.format_version for beam in beams), default=1)
    try:
        (matlab if path.suffix.lower() == ".mat" else sheet).write(path, entries, version)
    except SheetError as error:
        raise InvalidError(str(error)) from None


def read_beams(path: Path) -> list[Beam]:
    try:
        entries = (matlab if path.suffix.lower() == ".mat" else sheet).read(path)
    except SheetError as error:
        raise InvalidError(str(error)) from None
    if not entries:
        raise InvalidError(f"{path}: holds no beams")
    beams = []
    for keys in entries:
        try:
            beams.append(parse(Beam, keys))
        except InvalidError as error:
            raise InvalidError(f"{path}, beam {keys.get('name')!r}: {error}") from None
    return beams
