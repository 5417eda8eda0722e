"""Taking apart what MATLAB users keep together: structs, cells, tables and S-matrices."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from dmactl_calibration.importing.headings import RESPONSES, Vocabulary
from dmactl_calibration.importing.notices import explain
from dmactl_fileio.arrays import Variable

_MOST_MATRIX_COLUMNS = 64
_MOST_PORTS = 4
_S_MATRIX = re.compile(r"s_?(?:p|mat|matrix|par\w*)?|parameters", re.IGNORECASE)


def plain_variables(found: Sequence[Variable], vocabulary: Vocabulary) -> list[Variable]:
    """One array for each quantity."""
    variables = [
        v for v in _flattened(found) if not v.owner or vocabulary.told(v.owner) != "ignore"
    ]
    variables = [part for each in variables for part in _told_columns(each, vocabulary) or [each]]
    if any(vocabulary.name(v.name) in RESPONSES for v in variables if v.size > 1 and v.is_numeric):
        return variables
    variables = [field for each in variables for field in _stacked(each, vocabulary) or [each]]
    return [trace for each in variables for trace in _traces(each) or [each]]


def _flattened(variables: Sequence[Variable]) -> list[Variable]:
    return [
        each
        for variable in variables
        for each in (_flattened(variable.fields()) if variable.is_lone_struct else [variable])
    ]


def _told_columns(matrix: Variable, vocabulary: Vocabulary) -> list[Variable]:
    """Those columns of a matrix that the user has explained, as `data(:,1)`."""
    if len(matrix.shape) != 2 or matrix.shape[1] > _MOST_MATRIX_COLUMNS or not matrix.is_numeric:
        return []
    names = [f"{matrix.name}(:,{index + 1})" for index in range(matrix.shape[1])]
    if not any(map(vocabulary.told_exactly, names)):
        return []
    columns = np.reshape(matrix.read(), matrix.shape).T
    # Beside a complex column, MATLAB stores the bias as complex too.
    return [
        Variable.of(name, column if column.imag.any() else column.real)
        for name, column in zip(names, columns, strict=True)
    ]


def _stacked(variable: Variable, vocabulary: Vocabulary) -> list[Variable]:
    """The numbers of a struct array, or of a cell array, that has an entry for each state."""
    is_cell = variable.kind == "other" and vocabulary.name(variable.name) in RESPONSES
    if not is_cell and (variable.kind != "struct" or variable.size < 2):
        return []
    entries = variable.read()
    if not isinstance(entries, list | np.ndarray) or np.ndim(entries[:0]) != 1 or not len(entries):
        return []
    if is_cell:
        entries = [{variable.name: each} for each in entries]
    if not all(isinstance(each, dict) for each in entries):
        return []
    fields = []
    for name in entries[0]:
        values = [Variable.of(name, entry[name]) for entry in entries]
        if all(each.is_numeric and each.shape == values[0].shape for each in values):
            stack = np.array([each.read() for each in values])
            is_shared = (stack == stack[0]).all()  # as the frequencies are
            fields.append(Variable.of(name, stack[0] if is_shared else stack, variable.name))
        else:  # kept, to be named among what is not used
            fields.append(Variable.of(name, None, variable.name))
    return fields


def _traces(matrix: Variable) -> list[Variable]:
    """`S11`, `S21` and so on of an array whose first or last two axes are the ports."""
    shape = matrix.lengths
    if matrix.kind != "complex" or len(shape) < 3 or not _S_MATRIX.fullmatch(matrix.name):
        return []
    places = [n for n in (0, len(shape) - 2) if shape[n] == shape[n + 1] <= _MOST_PORTS]
    if len(places) != 1:
        return []
    (first,) = places
    explain(f"Ports: axes {first + 1} and {first + 2} of {matrix.name}")

    def read(row: int, column: int) -> Any:
        return np.reshape(matrix.read(), shape)[(slice(None),) * first + (row, column)]

    trace = replace(matrix, shape=shape[:first] + shape[first + 2 :])
    return [
        replace(trace, name=f"S{row + 1}{column + 1}", read=partial(read, row, column))
        for row, column in product(range(shape[first]), repeat=2)
    ]
