"""A solution as a `.mat`, `.npz` or `.json` file. Data only: no pickle.

The binary forms hold the arrays, and a JSON `header` with the version and everything else. Their
other variables repeat the header for convenience, and are not read back.
"""

import io
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np
from pydantic import create_model

from dmactl.errors import InvalidError
from dmactl.model import Aperture, User
from dmactl.model.schema import ComplexArray, IntegerArray, RealArray, parse, with_shape
from dmactl.model.solution import SolutionData
from dmactl.model.tones import Offsets
from dmactl.wire import to_json
from dmactl_fileio.arrays import open_variables
from dmactl_fileio.atomic import replacing
from dmactl_fileio.matlab import matlab_bytes
from dmactl_fileio.text import read_json
from dmactl_fileio.versions import check_version

FORMAT = "dmactl-solution"
FORMAT_VERSION = 2  # adds shared feeds, emissions, tones and learnt users
_MATRICES = {
    "states": IntegerArray,
    **dict.fromkeys(("weights", "precoders", "emission", "tone_precoders"), ComplexArray),
    **dict.fromkeys(("tone_sinr_db", "measured_tone_sinr_db"), RealArray),
}
_PER_USER = ("sinr_db", "measured_sinr_db", "worst_case_sinr_db")
_VECTORS = (*_PER_USER, "convergence_mw", "offsets_hz")
_ARRAYS = (*_MATRICES, *_VECTORS)


def save_solution(solution: SolutionData, path: Path) -> None:
    suffix = _suffix(path)
    keys = {"format": FORMAT, "version": _version_for(solution)} | solution.to_dict()
    content = to_json(keys) + b"\n" if suffix == ".json" else _binary(keys, suffix)
    with replacing(path, InvalidError) as stream:
        stream.write(content)


def load_solution(path: Path) -> SolutionData:
    suffix = _suffix(path)
    keys = read_json(path, InvalidError) if suffix == ".json" else _read_binary(path)
    try:
        _check_format(keys)
        return _checked(keys)
    except InvalidError as error:
        raise InvalidError(f"{path}: {error}") from None


def _version_for(solution: SolutionData) -> int:
    shares_feeds = solution.aperture is not None and solution.aperture.strips_per_feed > 1
    has_learnt = any("learnt" in user for user in solution.users or ())
    has_new_arrays = solution.emission is not None or solution.offsets_hz is not None
    return 2 if shares_feeds or has_learnt or has_new_arrays else 1


def _suffix(path: Path) -> str:
    if path.suffix.lower() not in (".mat", ".npz", ".json"):
        raise InvalidError(f"{path}: a solution's file must end in .mat, .npz or .json")
    return path.suffix.lower()


def _binary(keys: dict[str, Any], suffix: str) -> bytes:
    header = json.loads(to_json({name: keys[name] for name in keys if name not in _ARRAYS}))
    variables: dict[str, Any] = {name: keys[name] for name in _ARRAYS if keys[name] is not None}
    variables["header"] = json.dumps(header)  # ASCII, which every reader of .mat agrees on
    if suffix == ".mat":
        return matlab_bytes(header | variables, vectors="column", records="cells")
    buffer = io.BytesIO()
    plain: dict[str, Any] = {name: value for name, value in header.items() if np.isscalar(value)}
    np.savez_compressed(buffer, **(plain | variables))
    return buffer.getvalue()


def _read_binary(path: Path) -> Any:
    with open_variables(path, InvalidError, squeeze=False) as listed:
        variables = {each.name: each.read() for each in listed if each.name in ("header", *_ARRAYS)}
    try:
        matrices = {name: variables[name] for name in _MATRICES if name in variables}
        vectors = {name: variables[name].ravel().tolist() for name in _VECTORS if name in variables}
        return json.loads(np.asarray(variables["header"]).item()) | matrices | vectors
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise InvalidError(f"{path}: not a solution saved by dmactl, or a damaged one") from error


def _check_format(keys: Any) -> None:
    """The daemon's own JSON has no marks, and is version 1."""
    if not isinstance(keys, dict) or keys.get("format", FORMAT) != FORMAT:
        raise InvalidError("not a dmactl solution")
    if not keys.keys() & {"format", *_MATRICES}:
        raise InvalidError("not a dmactl solution: it has no states, weights or precoders")
    check_version(keys.get("version", 1), FORMAT_VERSION, InvalidError)


def _checked(keys: Mapping[str, Any]) -> SolutionData:
    types = get_type_hints(SolutionData) | _MATRICES | dict.fromkeys(_VECTORS, list[float | None])
    types |= {"aperture": dict[str, Any], "offsets_hz": Offsets}
    fields: dict[str, Any] = {name: (kind | None, None) for name, kind in types.items()}
    known = vars(parse(create_model("SavedSolution", **fields), keys))
    users = known["users"]
    for index, user in enumerate(users or ()):
        _check_user(index, user)
    for index, estimate in enumerate(known["estimates"] or ()):
        _check_estimate(index, estimate)
    for name in (*_PER_USER, "estimates"):
        if users and known[name] is not None and len(known[name]) != len(users):
            raise InvalidError(f"{name}: has {len(known[name])} values for {len(users)} users")
    if aperture := SolutionData.from_dict({"aperture": known["aperture"]}).aperture:
        _restore_shapes(known, aperture)
    return SolutionData.from_dict(known)


def _check_estimate(index: int, estimate: Mapping[str, Any] | None) -> None:
    if estimate is not None:
        place = {name: estimate.get(name) for name in ("theta_deg", "phi_deg")}
        try:
            parse(User, place | {"range_m": estimate.get("range_m") or 1.0, "sinr_db": 0.0})
        except InvalidError as error:
            raise InvalidError(f"estimates[{index}]: {error}") from None


def _restore_shapes(known: dict[str, Any], aperture: Aperture) -> None:
    elements, tones = math.prod(aperture.shape), len(known["offsets_hz"] or ())
    rows = elements if known["method"] == "digital" else aperture.feeds
    streams = len(known["users"] or ()) or max(np.size(known["precoders"]) // rows, 1)
    if (known["tone_precoders"] is None) != (not tones):
        raise InvalidError("offsets_hz and tone_precoders go together")
    shapes = {
        "states": (aperture.shape, "[strip][element]"),
        "weights": (aperture.shape, "[strip][element]"),
        "precoders": ((rows, streams), "[feed][user]"),
        "emission": ((elements, streams), "[element][user]"),
        "tone_precoders": ((tones, rows, streams), "[tone][feed][user]"),
        "tone_sinr_db": ((tones, streams), "[tone][user]"),
        "measured_tone_sinr_db": ((tones, streams), "[tone][user]"),
    }
    for name, (shape, axes) in shapes.items():
        if known[name] is not None:
            known[name] = with_shape(known[name], shape, name, axes)


def _check_user(index: int, user: Mapping[str, Any]) -> None:
    keys = {name: value for name, value in user.items() if name in User.model_fields}
    if not keys.keys() & {"range_m", "position_m", "learnt"}:
        keys["channel"] = np.zeros(1)  # a solution leaves out a measured channel
    try:
        parse(User, keys)
    except InvalidError as error:
        raise InvalidError(f"users[{index}]: {error}") from None
