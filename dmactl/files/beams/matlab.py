"""Beams as a MATLAB struct array, whose fields are those of `Beam`. What is absent is []."""

from pathlib import Path
from typing import Any

import numpy as np

from dmactl.errors import InvalidError
from dmactl.model.beam import FORMAT_VERSION
from dmactl_calibration.importing.matlab import read_variables
from dmactl_fileio.atomic import replacing
from dmactl_fileio.versions import check_version

_KEPT_AS_ARRAYS = ("states", "codes", "precoders", "channel")


def write(path: Path, beams: list[dict[str, Any]]) -> None:
    from scipy.io import savemat

    content = {"format_version": float(FORMAT_VERSION), "beams": _to_matlab(beams)}
    with replacing(path, InvalidError) as stream:
        savemat(stream, content, do_compression=True)


def _to_matlab(value: Any) -> Any:
    if isinstance(value, str):
        return value
    if isinstance(value, dict):
        return _to_matlab([value])
    if isinstance(value, list) and isinstance(value[0], dict):
        keys = dict.fromkeys(key for entry in value for key in entry)
        rows = [
            tuple(_to_matlab(entry[key]) if key in entry else np.zeros((0, 0)) for key in keys)
            for entry in value
        ]
        return np.array(rows, dtype=[(key, object) for key in keys])
    return np.asarray(value) * 1.0  # MATLAB's integers round in arithmetic


def read(path: Path) -> list[dict[str, Any]]:
    variables = dict(read_variables(path))
    version = np.asarray(variables.pop("format_version", FORMAT_VERSION)).tolist()
    check_version(version, FORMAT_VERSION, InvalidError, path)
    # The reader spreads a lone struct's fields among the variables.
    beams = variables.get("beams", [variables] if "name" in variables else None)
    if not isinstance(beams, list) or not all(isinstance(beam, dict) for beam in beams):
        raise InvalidError(f"{path}: needs a struct array called beams, each with a name")
    return _from_matlab(beams)


def _from_matlab(value: Any, key: str = "") -> Any:
    if isinstance(value, dict):
        return {
            name: _from_matlab(each, name)
            for name, each in value.items()
            if not (isinstance(each, np.ndarray) and each.size == 0)
        }
    if isinstance(value, list):
        return [_from_matlab(each) for each in value]
    return np.asarray(value) if key in _KEPT_AS_ARRAYS else np.asarray(value).tolist()
