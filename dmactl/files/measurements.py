"""Reading what a lab's own receivers measured: received matrices, and powers under beams."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from dmactl.errors import InvalidError
from dmactl.model.schema import Complexes, complex_from_json
from dmactl_fileio.matlab import read_variables
from dmactl_fileio.sheets import read_sheet
from dmactl_fileio.text import read_json


def read_received(path: Path) -> tuple[Complexes, Any]:
    """`received[user][stream]` or `[tone][user][stream]`, and any generation that it names."""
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
    sheet, entries = read_sheet(path, ("tone", "user", "stream", "re", "im")), {}
    axes = ("tone",) * ("tone" in sheet.columns) + ("user", "stream")

    def described(place: tuple[int, ...]) -> str:
        return ", ".join(f"{axis} {index}" for axis, index in zip(axes, place, strict=True))

    for row in sheet.rows:
        place = tuple(index for index in map(row.integer, axes) if index is not None)
        real, imaginary = row.number("re"), row.number("im")
        if len(place) < len(axes) or real is None or imaginary is None:
            raise row.error(f"each row needs {', '.join(axes)}, re and im")
        if place in entries or min(place) < 0:
            raise row.error(f"{described(place)} is negative or given twice")
        entries[place] = complex(real, imaginary)
    users = max((max(place[-2:]) for place in entries), default=0) + 1
    tones = max((place[0] for place in entries), default=0) + 1
    shape = (tones, users, users)[-len(axes) :]
    values = []
    for flat in range(math.prod(shape)):  # one by one, as a mistyped index makes the shape vast
        place = (flat // users**2, flat // users % users, flat % users)[-len(axes) :]
        if place not in entries:
            raise InvalidError(
                f"{path}: {described(place)} is missing; give every pair, counting from 0"
            )
        values.append(entries[place])
    return np.reshape(values, shape)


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
