"""Beams as a MATLAB struct array, whose fields are those of `Beam`. What is absent is []."""

from pathlib import Path
from typing import Any

from dmactl.errors import InvalidError
from dmactl.model.beam import FORMAT_VERSION
from dmactl_fileio.atomic import replacing
from dmactl_fileio.matlab import from_matlab, matlab_bytes, read_variables
from dmactl_fileio.versions import check_version

_KEPT_AS_ARRAYS = ("states", "codes", "precoders", "tone_precoders", "channel", "leak")


def write(path: Path, beams: list[dict[str, Any]], version: int) -> None:
    with replacing(path, InvalidError) as stream:
        stream.write(matlab_bytes({"format_version": version, "beams": beams}))


def read(path: Path) -> list[dict[str, Any]]:
    variables = dict(read_variables(path, InvalidError))
    version = from_matlab(variables.pop("format_version", FORMAT_VERSION))
    check_version(version, FORMAT_VERSION, InvalidError, path)
    # The reader spreads a lone struct's fields among the variables.
    beams = variables.get("beams", [variables] if "name" in variables else None)
    if not isinstance(beams, list) or not all(isinstance(beam, dict) for beam in beams):
        raise InvalidError(f"{path}: needs a struct array called beams, each with a name")
    return [from_matlab(beam, _KEPT_AS_ARRAYS) for beam in beams]
