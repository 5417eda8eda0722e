"""Writing MATLAB's `.mat` files, and converting to and from its structures. `arrays` reads them.

SciPy is imported only when a file is written, because the client loads this module.
"""

import io
from collections.abc import Collection, Mapping
from typing import Any, Literal

import numpy as np


def from_matlab(value: Any, kept_as_arrays: Collection[str] = (), field: str = "") -> Any:
    """A squeezed value as dicts, lists and numbers, without the fields that are `[]`."""
    if isinstance(value, dict):
        return {
            name: from_matlab(each, kept_as_arrays, name)
            for name, each in value.items()
            if not (isinstance(each, np.ndarray) and each.size == 0)
        }
    if isinstance(value, list):
        return [from_matlab(each, kept_as_arrays) for each in value]
    return np.asarray(value) if field in kept_as_arrays else np.asarray(value).tolist()


def matlab_bytes(
    variables: Mapping[str, Any],
    vectors: Literal["row", "column"] = "row",
    records: Literal["struct array", "cells"] = "struct array",
) -> bytes:
    """A `.mat` file of these variables. `records` is what a list of dicts becomes."""
    from scipy.io import savemat

    buffer = io.BytesIO()
    savemat(buffer, _to_matlab(dict(variables), records), do_compression=True, oned_as=vectors)
    return buffer.getvalue()


def _to_matlab(value: Any, records: str) -> Any:
    if value is None:
        return np.zeros((0, 0))
    if isinstance(value, dict):
        return {name: _to_matlab(each, records) for name, each in value.items()}
    if isinstance(value, list) and not _holds_numbers(value):
        if records == "cells" or not value or not isinstance(value[0], dict):
            return np.array([_to_matlab(each, records) for each in value], dtype=object)
        names = dict.fromkeys(name for entry in value for name in entry)
        rows = [tuple(_to_matlab(entry.get(name), records) for name in names) for entry in value]
        return np.array(rows, dtype=[(name, object) for name in names])
    array = np.asarray(value)
    # MATLAB's integers would round any arithmetic done on them.
    return array.astype(np.float64) if array.dtype.kind in "iu" else value


def _holds_numbers(value: Any) -> bool:
    if isinstance(value, list):
        return bool(value) and _holds_numbers(value[0])
    return isinstance(value, int | float | complex)
