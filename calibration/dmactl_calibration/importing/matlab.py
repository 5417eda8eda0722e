"""MATLAB `.mat` files, whose variables are named like a sheet's columns."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.columns import (
    FREQUENCY_COLUMNS,
    RESPONSE_COLUMNS,
    SETTING_COLUMNS,
    Columns,
)
from dmactl_calibration.importing.notices import notice
from dmactl_fileio.matlab import read_variables
from dmactl_fileio.sheets.headers import name_key

Arrays = dict[str, NDArray[Any]]


def read_matlab(path: Path, known: dict[str, list[str]]) -> Columns:
    """Read numeric variables, at the top level or in a struct, as columns."""
    names = {name_key(alias): name for name, aliases in known.items() for alias in aliases}
    arrays: Arrays = {}
    unknown = []
    for variable, value in read_variables(path, TableError):
        name = names.get(name_key(variable))
        if name is None:
            unknown.append(variable)
        elif name in arrays:
            raise TableError(f"{path}: {variable} and another variable both give {name}; keep one")
        else:
            arrays[name] = _numbers(path, variable, value, complex_allowed=name == "response")
    if "response" in arrays:
        response = arrays.pop("response")
        arrays |= {"re": response.real, "im": response.imag}
    responses = {name: arrays.pop(name) for name in RESPONSE_COLUMNS if name in arrays}
    shapes = {values.shape for values in responses.values()}
    if len(shapes) != 1 or not all(values.size > 1 for values in responses.values()):
        raise TableError(
            f"{path}: needs a complex array called response, or re and im, or phase_deg and a "
            f"magnitude, of one size. Not recognised: {', '.join(unknown) or 'nothing'}; say what "
            "a variable holds with --column NAME=MEANING. Save a MATLAB table with writetable"
        )
    shape = shapes.pop()
    columns = responses | _spread_settings(path, arrays, shape)

    def where(index: int) -> str:
        return f"{path}, entry ({', '.join(str(i + 1) for i in np.unravel_index(index, shape))})"

    values = {name: np.broadcast_to(each, shape).ravel() for name, each in columns.items()}
    return Columns(path, values, tuple(unknown), str(path), where)


def _numbers(path: Path, variable: str, value: Any, complex_allowed: bool) -> NDArray[Any]:
    numbers = np.asarray(value if isinstance(value, np.ndarray | int | float | complex) else None)
    if complex_allowed and numbers.dtype.kind != "c":
        raise TableError(f"{path}: {variable} is not complex; say what it holds with --column")
    if not complex_allowed and numbers.dtype.kind not in "iuf":
        raise TableError(f"{path}: {variable} must be an array of real numbers")
    if not np.isfinite(numbers).all():
        entry = ", ".join(str(i + 1) for i in np.argwhere(~np.isfinite(np.atleast_1d(numbers)))[0])
        raise TableError(f"{path}: {variable}({entry}) is not a finite number")
    return numbers.astype(np.complex128 if complex_allowed else np.float64)


def _spread_settings(path: Path, settings: Arrays, shape: tuple[int, ...]) -> Arrays:
    """Lay each vector along its axis of the response, and number the axes that remain."""
    spread = {name: each for name, each in settings.items() if each.shape in (shape, ())}
    vectors = {name: each for name, each in settings.items() if name not in spread}
    if len(shape) == 1 and not vectors:
        return spread
    axes = {name: _axis(path, name, each, shape) for name, each in vectors.items()}
    frequency_axes = {axes[name] for name in axes if name in FREQUENCY_COLUMNS}
    if len(frequency_axes) + len({axes[name] for name in axes if name in SETTING_COLUMNS}) > len(
        set(axes.values())
    ):
        raise TableError(
            f"{path}: cannot tell the frequency axis from the others; save one frequency"
        )
    free = [axis for axis in range(len(shape)) if axis not in axes.values()]
    numbered = [name for name in ("strip", "element") if name not in settings]
    if not any(name in settings for name in ("state", "code", "bias_v", "bias_mv")):
        if len(free) == 2:
            raise TableError(
                f"{path}: add a vector bias_v or code, to show which axis is the state"
            )
        numbered.append("state")
    elif not set(axes) & {"state", "code", "bias_v", "bias_mv"}:
        free = free[:-1]  # Each element has its own settings, along the last axis.
    if len(free) > len(numbered):
        raise TableError(f"{path}: the response has {len(shape)} axes, more than can be explained")
    for name, axis in zip(reversed(numbered), reversed(free), strict=False):
        vectors[name], axes[name] = np.arange(shape[axis], dtype=np.float64), axis
    return spread | {
        name: each.reshape([-1 if axis == axes[name] else 1 for axis in range(len(shape))])
        for name, each in vectors.items()
    }


def _axis(path: Path, name: str, values: NDArray[Any], shape: tuple[int, ...]) -> int:
    fitting = [axis for axis, length in enumerate(shape) if values.shape == (length,)]
    if len(fitting) == 1:
        return fitting[0]
    usual = {"strip": 0, "element": 1}.get(name, 2)
    if len(shape) == 3 and usual in fitting and name not in FREQUENCY_COLUMNS:
        notice(f"{path}: {name} fits several axes; the order is taken as strip × element × state")
        return usual
    size = " × ".join(map(str, shape))
    problem = "more than one axis" if fitting else "no axis"
    raise TableError(
        f"{path}: {name} fits {problem} of the {size} response; save it as strip × element × "
        "state, or as one column each for strip, element, bias_v and response"
    )
