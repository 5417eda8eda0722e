"""Beams as a MATLAB struct array, whose fields are those of `Beam`. What is absent is []."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dmactl.errors import InvalidError
from dmactl.model.beam import FORMAT_VERSION, Beam
from dmactl_fileio.arrays import Variable
from dmactl_fileio.atomic import replacing
from dmactl_fileio.matlab import from_matlab, matlab_bytes
from dmactl_fileio.notices import unused, warn
from dmactl_fileio.versions import check_version

_KEPT_AS_ARRAYS = ("states", "codes", "precoders", "tone_precoders", "channel", "leak")


def write(path: Path, beams: list[dict[str, Any]], version: int) -> None:
    with replacing(path, InvalidError) as stream:
        stream.write(matlab_bytes({"format_version": version, "beams": beams}))


def holds_beams(variables: Sequence[Variable]) -> bool:
    """Whether there is a struct array of beams, or a lone beam with its fields spread out."""
    kinds = {variable.name: variable.kind for variable in variables}
    is_lone = "name" in kinds and bool(kinds.keys() & {"states", "codes", "bias_v"})
    return is_lone or kinds.get("beams") in ("struct", "other")


def read(path: Path, listed: Sequence[Variable]) -> list[dict[str, Any]]:
    variables = {variable.name: variable for variable in listed}
    if version := variables.pop("format_version", None):
        check_version(from_matlab(version.read()), FORMAT_VERSION, InvalidError, path)
    beams = None
    if "beams" in variables:
        beams = variables.pop("beams").read()
        beams = [beams] if isinstance(beams, dict) else beams
    elif "name" in variables:
        beams = [{key: variables.pop(key).read() for key in Beam.model_fields if key in variables}]
    if not isinstance(beams, list) or not all(isinstance(beam, dict) for beam in beams):
        raise InvalidError(f"{path}: needs a struct array called beams, each with a name")
    warn(unused(path, "variables", list(variables)))
    return [from_matlab(beam, _KEPT_AS_ARRAYS) for beam in beams]
