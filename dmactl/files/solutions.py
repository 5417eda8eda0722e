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
from dmactl.model import User
from dmactl.model.schema import ComplexArray, IntegerArray, parse, with_shape
from dmactl.model.solution import SolutionData
from dmactl.wire import to_json
from dmactl_fileio.atomic import replacing
from dmactl_fileio.matlab import matlab_bytes, read_variables
from dmactl_fileio.text import read_json
from dmactl_fileio.versions import check_version

FORMAT = "dmactl-solution"
FORMAT_VERSION = 1
_MATRICES = {"states": IntegerArray, "weights": ComplexArray, "precoders": ComplexArray}
_PER_USER = ("sinr_db", "measured_sinr_db", "worst_case_sinr_db")
_VECTORS = (*_PER_USER, "convergence_mw")
_ARRAYS = (*_MATRICES, *_VECTORS)


def save_solution(solution: SolutionData, path: Path) -> None:
    suffix = _suffix(path)
    keys = {"format": FORMAT, "version": FORMAT_VERSION} | solution.to_dict()
    content = to_json(keys) + b"\n" if suffix == ".json" else _binary(keys, suffix)
    with replacing(path, InvalidError) as stream:
        stream.write(content)


def load_solution(path: Path) -> SolutionData:
    suffix = _suffix(path)
    keys = read_json(path, InvalidError) if suffix == ".json" else _read_binary(path, suffix)
    try:
        _check_format(keys)
        return _checked(keys)
    except InvalidError as error:
        raise InvalidError(f"{path}: {error}") from None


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


def _read_binary(path: Path, suffix: str) -> Any:
    try:
        if suffix == ".npz":
            variables = np.load(io.BytesIO(path.read_bytes()), allow_pickle=False)
        else:
            wanted = ("header", *_ARRAYS)
            variables = dict(read_variables(path, InvalidError, wanted, squeeze=False))
        matrices = {name: variables[name] for name in _MATRICES if name in variables}
        vectors = {name: variables[name].ravel().tolist() for name in _VECTORS if name in variables}
        return json.loads(variables["header"].item()) | matrices | vectors
    except InvalidError:
        raise
    except Exception as error:  # zipfile, zlib and numpy raise a dozen types between them
        cause = error.strerror if isinstance(error, OSError) and error.filename else None
        raise InvalidError(
            f"{path}: {cause or 'not a solution saved by dmactl, or a damaged one'}"
        ) from error


def _check_format(keys: Any) -> None:
    """The daemon's own JSON has no marks, and is version 1."""
    if not isinstance(keys, dict) or keys.get("format", FORMAT) != FORMAT:
        raise InvalidError("not a dmactl solution")
    if not keys.keys() & {"format", *_MATRICES}:
        raise InvalidError("not a dmactl solution: it has no states, weights or precoders")
    check_version(keys.get("version", 1), FORMAT_VERSION, InvalidError)


def _checked(keys: Mapping[str, Any]) -> SolutionData:
    types = get_type_hints(SolutionData) | _MATRICES | dict.fromkeys(_VECTORS, list[float | None])
    types["aperture"] = dict[str, Any]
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
        for name in ("states", "weights"):
            if known[name] is not None:
                known[name] = with_shape(known[name], aperture.shape, name, "[strip][element]")
        if known["precoders"] is not None:
            rows = math.prod(aperture.shape) if known["method"] == "digital" else aperture.feeds
            shape = rows, len(users) if users else max(known["precoders"].size // rows, 1)
            known["precoders"] = with_shape(known["precoders"], shape, "precoders", "[feed][user]")
    return SolutionData.from_dict(known)


def _check_estimate(index: int, estimate: Mapping[str, Any] | None) -> None:
    if estimate is not None:
        place = {name: estimate.get(name) for name in ("theta_deg", "phi_deg")}
        try:
            parse(User, place | {"range_m": estimate.get("range_m") or 1.0, "sinr_db": 0.0})
        except InvalidError as error:
            raise InvalidError(f"estimates[{index}]: {error}") from None


def _check_user(index: int, user: Mapping[str, Any]) -> None:
    keys = {name: value for name, value in user.items() if name in User.model_fields}
    if not keys.keys() & {"range_m", "position_m", "learnt"}:
        keys["channel"] = np.zeros(1)  # a solution leaves out a measured channel
    try:
        parse(User, keys)
    except InvalidError as error:
        raise InvalidError(f"users[{index}]: {error}") from None
