"""Reading what a lab's own receivers measured: received matrices, and powers under beams."""

from pathlib import Path
from typing import Any

import numpy as np

from dmactl.errors import InvalidError
from dmactl.model.schema import Complexes, complex_from_json
from dmactl_fileio.matlab import read_variables
from dmactl_fileio.sheets import read_sheet
from dmactl_fileio.text import read_json


def read_received(path: Path) -> tuple[Complexes, Any]:
    """`received[user][stream]`, and the generation if the file names one."""
    suffix = path.suffix.lower()
    if suffix not in (".json", ".mat"):
        return _matrix_in_sheet(path), None
    if suffix == ".json":
        content = read_json(path, InvalidError)
    else:
        content = dict(read_variables(path, InvalidError))
    if not isinstance(content, dict) or "received" not in content:
        raise InvalidError(f"{path}: needs received, complex [user][stream] in √mW")
    received = content["received"]
    try:
        matrix = complex_from_json(np.asarray(received) if suffix == ".mat" else received)
    except (ValueError, TypeError) as error:
        raise InvalidError(f"{path}: received {error}") from None
    return matrix, content.get("generation")


def _matrix_in_sheet(path: Path) -> Complexes:
    sheet, entries = read_sheet(path, ("user", "stream", "re", "im")), {}
    for row in sheet.rows:
        user, stream = row.integer("user"), row.integer("stream")
        real, imaginary = row.number("re"), row.number("im")
        if user is None or stream is None or real is None or imaginary is None:
            raise row.error("each row needs user, stream, re and im")
        if (user, stream) in entries or min(user, stream) < 0:
            raise row.error(f"user {user}, stream {stream} is negative or given twice")
        entries[user, stream] = complex(real, imaginary)
    indices = range(max(map(max, entries), default=0) + 1)
    try:
        return np.array([[entries[user, stream] for stream in indices] for user in indices])
    except KeyError as error:
        user, stream = error.args[0]
        raise InvalidError(
            f"{path}: user {user}, stream {stream} is missing; give every pair, counting from 0"
        ) from None


def read_powers(path: Path) -> tuple[list[str], list[float]]:
    """Each row's beam, and the power received under it in dBm."""
    names, powers_dbm = [], []
    for row in read_sheet(path, ("beam", "power_dbm")).rows:
        name, power_dbm = row.text("beam"), row.number("power_dbm")
        if name is None or power_dbm is None:
            raise row.error("each row needs beam and power_dbm")
        names.append(name)
        powers_dbm.append(power_dbm)
    if not names:
        raise InvalidError(f"{path}: holds no powers")
    return names, powers_dbm
