"""The table's file: an `.npz` archive of plain arrays and one JSON header. No pickle."""

import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from dmactl_calibration.coupling import Coupling
from dmactl_calibration.errors import TableError
from dmactl_calibration.network import Network
from dmactl_fileio.arrays import archive_arrays
from dmactl_fileio.versions import check_version

FORMAT = "dmactl-table"
FORMAT_VERSION = 2  # adds the network; a table without one is still written as version 1
LARGEST_BYTES = 2**31
_KIND = "a dmactl calibration table"
# A table in which many elements have the same curve compresses far better than measurements do.
_VALUES_IN_ANY_TABLE = 8_000_000
_ARRAYS = ("response", "codes", "bias_v")
_COUPLING_ARRAYS = {"coupling_matrix": "matrix", "coupling_gain": "gain", "coupling_scale": "scale"}
_NETWORK_ARRAYS = {f"network_{name}": name for name in ("exchange", "feeds", "outlets", "guide")}
_HEADER_FIELDS: dict[str, Any] = {
    "frequency_hz": int | float | None,
    "aperture": dict | None,
    "origin": str,
    "created": str,
    "notes": dict,
}


def pack_fields(fields: Mapping[str, Any]) -> bytes:
    """The file for a table with these fields."""
    header = {"format": FORMAT, "version": 1 if fields["network"] is None else 2}
    header |= {name: fields[name] for name in _HEADER_FIELDS}
    arrays = {name: fields[name] for name in _ARRAYS if fields[name] is not None}
    if fields["coupling"] is not None:
        arrays |= {key: getattr(fields["coupling"], name) for key, name in _COUPLING_ARRAYS.items()}
    if fields["network"] is not None:
        arrays |= {key: getattr(fields["network"], name) for key, name in _NETWORK_ARRAYS.items()}
    buffer = io.BytesIO()
    np.savez_compressed(buffer, header=np.array(json.dumps(header)), **arrays)
    return buffer.getvalue()


def unpack_fields(content: bytes) -> dict[str, Any]:
    """The arguments of the table that a file holds."""
    archive = archive_arrays(content, TableError, _KIND, _VALUES_IN_ANY_TABLE)
    try:
        header = json.loads(str(archive["header"]))
        kind, version = header["format"], int(header["version"])
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise TableError(f"not {_KIND}, or a damaged one") from error
    arrays = {name: archive[name] for name in _ARRAYS if name in archive}
    coupled = {name: archive[key] for key, name in _COUPLING_ARRAYS.items() if key in archive}
    dense = {name: archive[key] for key, name in _NETWORK_ARRAYS.items() if key in archive}
    check_format(kind, version, FORMAT, FORMAT_VERSION)
    _check_header(header)
    fields = {name: header[name] for name in _HEADER_FIELDS}
    fields["coupling"] = Coupling(**coupled) if coupled else None
    fields["network"] = Network(**dense) if version >= 2 else None
    return arrays | fields


def check_format(kind: object, version: int, wanted: str, newest: int) -> None:
    if kind != wanted:
        raise TableError(f"not a {wanted} file, but a {kind!r:.40} one")
    check_version(version, newest, TableError)


def _check_header(header: dict[str, Any]) -> None:
    for name, kinds in _HEADER_FIELDS.items():
        if not isinstance(header[name], kinds):
            raise TypeError(f"its {name} has the wrong type")
    if not all(isinstance(value, int | float) for value in (header["aperture"] or {}).values()):
        raise TypeError("its aperture holds something other than numbers")
