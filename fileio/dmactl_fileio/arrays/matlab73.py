"""MATLAB files of version 7.3, which are HDF5 files with every array's axes in reverse order."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from dmactl_fileio.arrays.variable import OBJECT, Kind, UnreadableError, Variable, kind_of
from dmactl_fileio.limits import Allowance

_VALUES_PER_NODE = 1500  # h5py takes as long to open one
_VALUES_PER_CHUNK = 100
_VALUE_BYTES = 16


def variables(stream: BinaryIO, allowance: Allowance, squeeze: bool) -> Iterator[Variable]:
    import h5py

    def read(node: Any) -> Any:
        if "MATLAB_object_decode" in node.attrs:
            raise UnreadableError(OBJECT)
        return _value(node, allowance, squeeze)

    for name, node in _members(h5py.File(stream, "r")).items():
        if not name.startswith("#"):  # the contents of cells and objects
            is_array = hasattr(node, "shape") and not node.attrs.get("MATLAB_empty")
            shape = node.shape[::-1] if is_array else () if _is_struct(node) else (0,)
            yield Variable(name, shape, _kind(node), partial(read, node))


def _members(group: Any) -> dict[str, Any]:
    import h5py

    # Any other link could lead into another file.
    return {
        name: group[name]
        for name in group
        if isinstance(group.get(name, getlink=True), h5py.HardLink)
    }


def _class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", b"")
    return name.decode() if isinstance(name, bytes) else str(name)


def _is_struct(node: Any) -> bool:
    return not hasattr(node, "shape") and "MATLAB_sparse" not in node.attrs


def _kind(node: Any) -> Kind:
    if not hasattr(node, "shape"):
        return "struct" if _is_struct(node) else "other"
    if _class(node) == "char" or "MATLAB_object_decode" in node.attrs:
        return "other"
    return "complex" if node.dtype.names == ("real", "imag") else kind_of(node.dtype)


def _value(node: Any, allowance: Allowance, squeeze: bool) -> Any:
    """As SciPy gives it from an older file. Objects and sparse matrices are None."""
    allowance.spend(_VALUES_PER_NODE)
    if _is_struct(node):
        members = _members(node)
        fields = {name: _value(each, allowance, squeeze) for name, each in members.items()}
        # In a struct array, each field is a bare list of references, one for each entry.
        if fields and all(_is_bare_list(each) for each in members.values()):
            columns = zip(*fields.values(), strict=True)
            entries = [dict(zip(fields, entry, strict=True)) for entry in columns]
            return entries[0] if len(entries) == 1 else entries
        return fields
    if not hasattr(node, "shape") or "MATLAB_object_decode" in node.attrs:
        return None
    if node.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    array = _array(node, allowance)
    if array.dtype.hasobject:
        allowance.check(array.size * _VALUES_PER_NODE)
        cells = [_value(node.file[each], allowance, squeeze) for each in array.ravel()]
        return cells[0] if len(cells) == 1 and _class(node) == "cell" else cells
    if _class(node) == "char":
        rows = array.astype("<u2").reshape(len(array), -1)
        allowance.spend(len(rows) * _VALUES_PER_CHUNK)
        texts = [row.tobytes().decode("utf-16-le", "replace") for row in rows]
        return texts[0] if len(texts) == 1 else np.array(texts)
    if array.dtype.names:
        parts = np.stack([array["real"], array["imag"]], axis=-1)
        array = np.ascontiguousarray(parts, np.float64).view(np.complex128)[..., 0]
    return array if not squeeze else array.item() if array.size == 1 else array.squeeze()


def _is_bare_list(node: Any) -> bool:
    return hasattr(node, "dtype") and node.dtype.hasobject and not _class(node)


def _array(node: Any, allowance: Allowance) -> Any:
    if node.external or node.is_virtual:
        raise UnreadableError("kept in another file, which is not read")
    values, chunk = math.prod(node.shape), math.prod(node.chunks or node.shape)
    width = math.ceil(node.dtype.itemsize / _VALUE_BYTES)
    allowance.spend(max(values, chunk) * width + values // max(chunk, 1) * _VALUES_PER_CHUNK)
    return np.asarray(node[()]).T
