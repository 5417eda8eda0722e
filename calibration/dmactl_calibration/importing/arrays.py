"""`.mat`, `.npz` and `.npy` files, whose variables are named like a sheet's columns."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.formats import Block
from dmactl_calibration.importing.headings import PHASES, RESPONSES, Vocabulary, canonical
from dmactl_calibration.importing.notices import explain, notice
from dmactl_calibration.importing.options import ImportOptions
from dmactl_calibration.importing.readings import ORDERING
from dmactl_calibration.importing.variables import is_like_bias
from dmactl_fileio.arrays import Variable, open_variables
from dmactl_fileio.notices import listed

AXES = ("strip", "element", "state", "frequency", "repeat")
_SWEPT = re.compile(r"f(?:s|vec|axis|list|\d)?$|f_|.*(?:freq|hz|theta|phi|ang|temp)", re.IGNORECASE)
_LOWEST_HZ = 1e8

Shape = tuple[int, ...]


def read_arrays(path: Path, vocabulary: Vocabulary, options: ImportOptions) -> Block:
    """The response's entries as rows, each with the values of the vectors along its axes."""
    with open_variables(path, TableError) as found:
        if {"header", "response"} <= {each.name for each in found} and path.suffix != ".mat":
            raise TableError(f"{path}: a table made by dmactl needs no import")
        variables = _flattened(found)
        names = {each: vocabulary.name(each.name or "response") for each in variables}
        responses = _responses(path, variables, names, vocabulary, options)
        shape = responses[0].lengths
        beside = [v for v in variables if v.kind == "real" and names[v] not in RESPONSES]
        settings = _settings([v for v in beside if names[v] != "ignore"], names, shape)
        columns: dict[str, NDArray[Any]] = {}
        for variable in (*responses, *settings):
            if (name := variable.name or "response") in columns:
                raise TableError(f"{path}: two variables are called {name}; keep one")
            columns[name] = _numbers(path, variable, must_be_finite=bool(names[variable]))
    roles = {each.name: _role(each.name, names[each]) for each in settings}
    if "state" not in roles.values():
        roles |= {name: "state" for name in roles if is_like_bias(name)}
    roles |= {name: "repeat" for name in roles if name in options.select}  # an axis of its own
    columns = _spread(path, columns, roles, shape, options)
    if left_out := [v.name for v in variables if v not in responses and v.name not in columns]:
        notice(f"{path}: ignored {listed(left_out)}")

    def where(index: int) -> str:
        return f"{path}, entry ({', '.join(str(i + 1) for i in np.unravel_index(index, shape))})"

    rows = {name: np.broadcast_to(each, shape).ravel() for name, each in columns.items()}
    return Block(rows, str(path), where)


def _flattened(variables: Sequence[Variable]) -> list[Variable]:
    return [
        each
        for variable in variables
        for each in (_flattened(variable.fields()) if variable.is_lone_struct else [variable])
    ]


def _responses(
    path: Path,
    variables: list[Variable],
    names: dict[Variable, str | None],
    vocabulary: Vocabulary,
    options: ImportOptions,
) -> list[Variable]:
    """Those of one size that give the response. A workspace's scalar `gain` is none of them."""
    arrays = [v for v in variables if v.is_numeric and v.size > 1]
    named = [v for v in arrays if names[v] in RESPONSES]
    wanted = canonical(options.parameter or "S21")

    def rank(variable: Variable) -> tuple[bool, ...]:
        meaning = vocabulary.meaning(variable.name or "response")
        assert meaning is not None
        is_told = vocabulary.told(variable.name) is not None
        is_whole = variable.kind == "complex"
        return is_told, meaning.trace in (None, wanted), is_whole, not meaning.may_be_direction

    if phased := [v for v in named if names[v] in PHASES or v.kind == "complex"]:
        main = max(phased, key=rank)
        alike = [v for v in named if v.lengths == main.lengths]
        return [v for v in alike if v.kind == "complex"] if main.kind == "complex" else alike
    for variable in named:
        if names[variable] == "response":
            raise TableError(
                f"{path}: {variable.name or 'the array'} is not complex, and nothing gives a "
                f"phase; if it is one, give --column '{variable.name or 'response'}=phase_deg'"
            )
    whole = [v.name for v in arrays if v.kind == "complex"]
    example = f"{whole[0]}=response" if whole else "NAME=MEANING"
    others = ", ".join([v.name for v in variables if not names[v]][:20]) or "nothing"
    raise TableError(
        f"{path}: needs a complex array called response, or re and im, or phase_deg and a "
        f"magnitude. Not recognised: {others}; say what a variable holds with --column {example}. "
        "Save a MATLAB table with writetable"
    )


def _settings(
    variables: list[Variable], names: dict[Variable, str | None], shape: Shape
) -> list[Variable]:
    """What may describe the response's entries, without the scalars that loops leave behind."""
    fitting = [v for v in variables if v.size > 1 and v.lengths in (shape, *zip(shape))]
    fitting = [v for v in fitting if names[v] or len(v.lengths) == 1]
    given = {names[v] for v in fitting}
    for variable in variables:
        name = names[variable]
        if name is None or name in given:
            continue
        if variable.size > 1:
            # It fits no axis. Unless another takes its place, that is refused.
            is_needed = name == "frequency_hz" or not given & set(ORDERING)
            fitting += [variable] * is_needed
        elif variable.size == 1 and name not in ORDERING:
            is_first = name == "frequency_hz" or np.ravel(variable.read())[0] in (0, 1)
            fitting += [variable] * (is_first and (name != "strip" or len(shape) > 1))
    return fitting


def _numbers(path: Path, variable: Variable, must_be_finite: bool) -> NDArray[Any]:
    numbers = np.asarray(variable.read()).reshape(variable.lengths)
    if must_be_finite and not np.isfinite(numbers).all():
        entry = ", ".join(str(i + 1) for i in np.argwhere(~np.isfinite(np.atleast_1d(numbers)))[0])
        raise TableError(f"{path}: {variable.name}({entry}) is not a finite number")
    return numbers.astype(np.complex128 if numbers.dtype.kind == "c" else np.float64)


def _role(heading: str, name: str | None) -> str | None:
    """The axis that a vector lies along."""
    if name is None:
        return "frequency" if re.match(r"f(s|vec|axis|list)?$|freq", heading, re.I) else None
    return "state" if name in ORDERING else name.removesuffix("_hz")


def _spread(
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
            return {name: each for name, each in columns.items() if roles.get(name, "response")}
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
        raise TableError(
            f"{path}: the response is {_size(shape)}, and {doubts[0]}; give their order, as with "
            f"--axes {','.join(order)}"
        )
    return order


def _size(shape: Shape) -> str:
    return " × ".join(map(str, shape))
