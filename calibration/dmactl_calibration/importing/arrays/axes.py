"""Telling which axis of an array is the state, the frequency, the strip or the element."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.headings import is_direction
from dmactl_calibration.importing.notices import explain, notice
from dmactl_calibration.importing.options import ImportOptions
from dmactl_calibration.importing.readings import ORDERING
from dmactl_calibration.importing.repeats import LIKE_REPEAT
from dmactl_fileio.notices import listed
from dmactl_fileio.sheets.headers import name_key

AXES = ("strip", "element", "state", "frequency", "repeat")
_SWEPT = re.compile(
    r"f(?:s|vec|axis|list|\d)?$|f_|lam|p$|.*(?:freq|hz|theta|phi|ang|temp|wavel|power|dbm)",
    re.IGNORECASE,
)
_LOWEST_HZ = 1e8

Shape = tuple[int, ...]


def role_of(heading: str, name: str | None) -> str | None:
    """The axis that a vector lies along."""
    if name is None:
        if LIKE_REPEAT.fullmatch(name_key(heading)):
            return "repeat"
        return "frequency" if re.match(r"f(s|vec|axis|list)?$|freq", heading, re.I) else None
    return "state" if name in ORDERING else name.removesuffix("_hz")


def spread_along_axes(
    path: Path,
    columns: dict[str, NDArray[Any]],
    roles: dict[str, str | None],
    shape: Shape,
    options: ImportOptions,
) -> dict[str, NDArray[Any]]:
    """Lay each vector along its axis of the response, and number the axes that have none."""
    vectors = {name: role for name, role in roles.items() if columns[name].shape not in (shape, ())}
    if len(shape) == 1 and not vectors and not options.axes:
        if "state" in roles.values():  # whatever else has this length is by chance
            return {n: v for n, v in columns.items() if roles.get(n, "response") or is_direction(n)}
        return columns
    lengths = {name: columns[name].shape for name in vectors}
    for name, role in vectors.items():
        if role and lengths[name] not in zip(shape):
            raise TableError(
                f"{path}: {name} fits no axis of the {_size(shape)} response; if it does not "
                f"belong, give --column {name}=ignore"
            )
    whole = {roles[name] for name in roles if name not in vectors and columns[name].ndim}
    axes = _told_axes(path, options.axes, shape) or _evident_axes(
        path, vectors, lengths, whole, shape
    )
    numbered = {(n,) for n, axis in zip(shape, axes, strict=True) if axis in AXES[:2]}
    for name in vectors if not options.axes and "element" not in roles.values() else ():
        if not roles[name] and lengths[name] in numbered:
            _refuse_if_swept(path, name, columns[name], options.frequency_hz)
    explain(f"Axes: {' × '.join(f'{n} {axis}' for n, axis in zip(shape, axes, strict=True))}")
    spread = {name: each for name, each in columns.items() if name not in vectors}

    def along(axis: str, values: NDArray[Any]) -> NDArray[Any]:
        return values.reshape([-1 if each == axis else 1 for each in axes])

    for axis, length in zip(axes, shape, strict=True):
        own = [name for name, role in vectors.items() if role == axis]
        if not own and axis in ("state", "frequency") and axis not in whole:
            own = [
                name for name, role in vectors.items() if not role and lengths[name] == (length,)
            ]
        for name in own:
            if lengths[name] != (length,):
                raise TableError(f"{path}: {name} does not fit the {axis} axis of {length}")
            spread[name] = along(axis, columns[name])
        if not own and axis == "frequency":
            raise TableError(f"{path}: no vector gives the {length} frequencies; add frequency_hz")
        if not own and axis not in whole:
            spread[axis] = along(axis, np.arange(length, dtype=np.float64))
    return spread


def _refuse_if_swept(
    path: Path, name: str, values: NDArray[Any], frequency_hz: float | None
) -> None:
    """For an unknown vector that is as long as an axis which would be taken for the elements."""
    units = [
        unit
        for unit, factor in (("hz", 1), ("mhz", 1e6), ("ghz", 1e9))
        if frequency_hz and values.min() <= frequency_hz / factor <= values.max()
        if values.min() * factor > frequency_hz / 5  # not a mere count of the elements
    ]
    if units or _SWEPT.match(name) or values.min() > _LOWEST_HZ:
        remedy = f"--select {name}={values[0]:.12g} to keep one of its values"
        if units:
            remedy = f"--column {name}=frequency_{units[0]} if it is the frequency"
        raise TableError(
            f"{path}: {name} is as long as an axis that would be taken for the elements; give "
            f"{remedy}, or --column {name}=ignore if it is unrelated"
        )
    notice(
        f"{path}: the axis that is as long as {name} is taken for the elements; if {name} was "
        f"swept, keep one value, as with --select {name}={values[0]:.12g}"
    )


def _told_axes(path: Path, text: str | None, shape: Shape) -> list[str]:
    axes = text.lower().replace(" ", "").split(",") if text else []
    if axes and (len(set(axes)) != len(shape) or len(axes) != len(shape) or {*axes} - {*AXES}):
        raise TableError(
            f"{path}: the response is {_size(shape)}, so --axes takes {len(shape)} of "
            f"{', '.join(AXES)}"
        )
    return axes


def _evident_axes(
    path: Path,
    vectors: dict[str, str | None],
    lengths: dict[str, Shape],
    whole: set[str | None],
    shape: Shape,
) -> list[str]:
    axes: dict[int, str] = {}
    roles = {role: lengths[name][0] for name, role in vectors.items() if role}
    doubts = []
    for role, length in sorted(roles.items(), key=lambda pair: shape.count(pair[1])):
        fitting = [axis for axis, each in enumerate(shape) if each == length and axis not in axes]
        usual = AXES.index(role)
        if len(fitting) > 1 and len(shape) == 3 and usual in fitting and "frequency" not in roles:
            notice(f"{path}: {role} fits several axes; taken as strip × element × state (--axes)")
            fitting = [usual]
        if len(fitting) > 1:
            doubts.append(f"the {role} fits more than one axis")
        if fitting:
            axes[fitting[-1]] = role
    free = [axis for axis in range(len(shape)) if axis not in axes]
    unnamed = [role for role in AXES[:3] if role not in roles]
    if "state" in unnamed and "state" not in whole and len(free) == 2:
        doubts.append("nothing shows which axis is the state")
    if len(free) > len(unnamed):
        unnamed.insert(0, "repeat")
        doubts.append("it has more axes than can be explained")
    axes |= dict(zip(reversed(free), reversed(unnamed), strict=False))
    order = [axes.get(axis, "?") for axis in range(len(shape))]
    if doubts:
        swept = [name for name, role in vectors.items() if not role and lengths[name][0] in shape]
        remedy = f"; if {listed(swept)} were swept, keep one value of all but one, with --select"
        raise TableError(
            f"{path}: the response is {_size(shape)}, and {doubts[0]}; give their order, as with "
            f"--axes {','.join(order)}" + remedy * (len(swept) > 1)
        )
    return order


def _size(shape: Shape) -> str:
    return " × ".join(map(str, shape))
