"""A table as a plain sheet, with what does not fit in columns in a JSON file beside it."""

import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.coupling import Coupling
from dmactl_calibration.errors import TableError
from dmactl_calibration.network import Network
from dmactl_calibration.table import CalibrationTable
from dmactl_fileio.atomic import replacing
from dmactl_fileio.limits import MOST_JSON_BYTES, read_bytes
from dmactl_fileio.sheets.writing import Value, write_sheet
from dmactl_fileio.text import decode
from dmactl_fileio.versions import check_version

COLUMNS = ("strip", "element", "state", "code", "bias_v", "re", "im")
SUFFIXES = (".csv", ".tsv", ".xlsx")
FORMAT = "dmactl-table-details"
FORMAT_VERSION = 2  # adds the network; a table without one is still written as version 1
_DETAILS = ("frequency_hz", "aperture", "origin", "created", "notes")
_OPTIONAL_COLUMNS = ("codes", "bias_v")


def details_path(sheet: Path) -> Path:
    return sheet.with_name(f"{sheet.name}.json")


def export_table(table: CalibrationTable, path: str | Path) -> None:
    """Write `table.csv` (or `.tsv`, `.xlsx`) and `table.csv.json`, which import back exactly."""
    path = Path(path)
    if path.suffix.lower() not in SUFFIXES:
        raise TableError(f"{path}: an export's name must end in {', '.join(SUFFIXES)}")
    details: dict[str, Any] = {"format": FORMAT, "version": 2 if table.network else 1}
    details["identifier"] = table.identifier
    details |= {name: getattr(table, name) for name in _DETAILS}
    details["axes"] = {name: np.ndim(getattr(table, name)) for name in _OPTIONAL_COLUMNS}
    details["coupling"] = table.coupling and {
        "matrix": _to_json(table.coupling.matrix),
        "gain": _to_json(table.coupling.gain),
        "scale": table.coupling.scale,
    }
    if table.network:
        details["network"] = {name: _to_json(part) for name, part in vars(table.network).items()}
    with replacing(details_path(path), TableError) as stream:
        stream.write(json.dumps(details, indent=1).encode() + b"\n")
        stream.flush()  # A full disk must fail here, before the sheet is replaced.
        write_sheet(path, COLUMNS, _rows(table))


def _rows(table: CalibrationTable) -> Iterator[tuple[Value, ...]]:
    shape, states = table.response.shape, range(table.state_count)
    codes = np.broadcast_to(states if table.codes is None else table.codes, shape)
    bias_v = np.broadcast_to(np.array(table.bias_v), shape)
    for place in np.ndindex(shape[:-1]):
        response = table.response[place]
        columns = (codes[place], bias_v[place], response.real, response.imag)
        labels = map(repeat, place or (None, None))
        yield from zip(*labels, states, *(column.tolist() for column in columns), strict=False)


def with_details(table: CalibrationTable, path: Path) -> tuple[CalibrationTable, bool]:
    """Complete a table from the JSON file of its export, and say whether it is unchanged."""
    try:
        details = json.loads(decode(read_bytes(path, ValueError, MOST_JSON_BYTES))[0])
        if details["format"] != FORMAT:
            raise ValueError(f"its format is not {FORMAT}")
        check_version(details["version"], FORMAT_VERSION, ValueError, "it")
        fields = {name: details[name] for name in _DETAILS}
        fields |= {
            name: _as_stored(table, name, details["axes"][name]) for name in _OPTIONAL_COLUMNS
        }
        if coupling := details["coupling"]:
            matrix, gain = (_from_json(coupling[name]) for name in ("matrix", "gain"))
            fields["coupling"] = Coupling(matrix, gain, coupling["scale"])
        if details["version"] >= 2:
            parts = {name: _from_json(part) for name, part in dict(details["network"]).items()}
            fields["network"] = Network(**parts)
        # Passing through the file format checks the type of every field.
        complete = CalibrationTable.from_bytes(replace(table, **fields).to_bytes())
        return complete, complete.identifier == details["identifier"]
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise TableError(
            f"{path}: cannot complete the table ({cause}); remove it to import the bare sheet"
        ) from error


def _as_stored(table: CalibrationTable, name: str, axes: int) -> NDArray[Any] | None:
    """Undo what the export spelled out: codes equal to the states, or a row for each element."""
    values: NDArray[Any] | None = getattr(table, name)
    if values is None:
        return None
    if name == "codes" and axes == 0 and np.array_equal(values, range(table.state_count)):
        return None
    return np.broadcast_to(values, table.response.shape) if axes == 3 else values


def _to_json(values: NDArray[np.complex128]) -> dict[str, Any]:
    return {"re": values.real.tolist(), "im": values.imag.tolist()}


def _from_json(parts: dict[str, Any]) -> NDArray[np.complex128]:
    pairs = np.stack([parts["re"], parts["im"]], axis=-1).astype(np.float64)
    return pairs.view(np.complex128)[..., 0]
