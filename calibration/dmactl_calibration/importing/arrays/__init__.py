"""`.mat`, `.npz` and `.npy` files, whose variables are named like a sheet's columns."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.arrays.axes import Shape, role_of, spread_along_axes
from dmactl_calibration.importing.arrays.workspace import plain_variables
from dmactl_calibration.importing.formats import Block
from dmactl_calibration.importing.headings import (
    PHASES,
    RESPONSES,
    Vocabulary,
    canonical,
    is_like_bias,
)
from dmactl_calibration.importing.notices import column_option, notice
from dmactl_calibration.importing.options import ImportOptions
from dmactl_calibration.importing.readings import ORDERING
from dmactl_fileio.arrays import Variable, open_variables
from dmactl_fileio.limits import Allowance, TooLargeError
from dmactl_fileio.notices import listed


def read_arrays(path: Path, vocabulary: Vocabulary, options: ImportOptions) -> Block:
    """The response's entries as rows, each with the values of the vectors along its axes."""
    with open_variables(path, TableError) as found:
        if {"header", "response"} <= {each.name for each in found} and path.suffix != ".mat":
            raise TableError(f"{path}: a table made by dmactl needs no import")
        variables = plain_variables(found, vocabulary)
        names = {each: vocabulary.name(each.name or "response") for each in variables}
        responses = _responses(path, variables, names, vocabulary, options)
        shape = responses[0].lengths
        beside = [v for v in variables if v.kind == "real" and names[v] not in RESPONSES]
        settings = _settings([v for v in beside if names[v] != "ignore"], names, shape)
        columns: dict[str, NDArray[Any]] = {}
        for variable in (*responses, *settings):
            if (name := variable.name or "response") in columns:
                owner = next(
                    (v.owner for v in reversed(variables) if v.name == name and v.owner), ""
                )
                remedy = (
                    f"leave out a struct, as with {column_option(owner, 'ignore')}"
                    if owner
                    else "keep one"
                )
                raise TableError(f"{path}: two variables are called {name}; {remedy}")
            columns[name] = _numbers(path, variable, must_be_finite=bool(names[variable]))
    roles = {each.name: role_of(each.name, names[each]) for each in settings}
    if "state" not in roles.values():
        roles |= {name: "state" for name in roles if is_like_bias(name)}
    roles |= {name: "repeat" for name in roles if name in options.select}  # an axis of its own
    columns = spread_along_axes(path, columns, roles, shape, options)
    if left_out := [v.name for v in variables if v not in responses and v.name not in columns]:
        notice(f"{path}: ignored {listed(left_out)}")

    def where(index: int) -> str:
        return f"{path}, entry ({', '.join(str(i + 1) for i in np.unravel_index(index, shape))})"

    try:
        Allowance(path.stat().st_size).check(math.prod(shape) * len(columns))
    except TooLargeError as error:
        raise TableError(f"{path}: {error}") from None
    rows = {name: np.broadcast_to(each, shape).ravel() for name, each in columns.items()}
    return Block(rows, str(path), where)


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
    whole = [v.name for v in arrays if v.kind == "complex"]
    for matrix in () if whole else arrays:
        is_narrow = len(matrix.lengths) == 2 and matrix.shape[-1] <= 3
        if is_narrow and not (matrix.name and names[matrix]):
            first, second = (f"{matrix.name}(:,{n})" for n in (1, 2))
            raise TableError(
                f"{path}: nothing gives a phase. If {matrix.name or 'the array'} is a table, say "
                f"what its columns hold, as with {column_option(first, 'bias_v')} "
                f"{column_option(second, 'phase_deg')}; if it holds only phases, give "
                + column_option(matrix.name or "response", "phase_deg")
            )
    for variable in named:
        if names[variable] == "response":
            raise TableError(
                f"{path}: {variable.name or 'the array'} is not complex, and nothing gives a "
                f"phase; if it is one, give --column '{variable.name or 'response'}=phase_deg'"
            )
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
