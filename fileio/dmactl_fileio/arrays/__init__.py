"""The one reader for files of named arrays: MATLAB's `.mat`, and NumPy's `.npy` and `.npz`.

Variables are listed from their headers, and unpacked only when read and within `limits`. So
whatever else a saved workspace holds costs nothing. No pickle is ever loaded.
"""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO

from dmactl_fileio.arrays import matlab5, matlab73, numpy_files
from dmactl_fileio.arrays.variable import UnreadableError, Variable
from dmactl_fileio.limits import VALUES_IN_ANY_FILE, Allowance, TooLargeError
from dmactl_fileio.units import unit_named

__all__ = ["SUFFIXES", "Variable", "archive_arrays", "holds_arrays", "open_variables"]

SUFFIXES = (".mat", ".npy", ".npz")
_MOST_VARIABLES = 10_000
_UNIT_OF = re.compile(r"(.+?)_?[Uu]nits?")
_OCTAVE_STARTS = (b"# Created by Octave", b"# name:", b"Octave-1-", b"\x89HDF", b"\x1f\x8b")


def holds_arrays(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


@contextmanager
def open_variables(
    path: Path, failure: type[Exception], squeeze: bool = True
) -> Iterator[list[Variable]]:
    """A file's variables, which can be read until the block ends. That of a `.npy` has no name.

    With `squeeze`, MATLAB's axes of length 1 are dropped, structs become dicts, cells and struct
    arrays become lists, and the fields of a lone struct count as variables, so a name may come
    twice.
    """
    is_matlab = path.suffix.lower() == ".mat"
    kind = "a MATLAB file" if is_matlab else "a NumPy file"

    def read(variable: Variable) -> Any:
        with _refusing(failure, f"{path}: {variable.name or 'the array'} is ", f"{path}: ", kind):
            return variable.read()

    try:
        stream = path.open("rb")
    except OSError as error:
        raise failure(f"{path}: {error.strerror}") from None
    with stream:
        with _refusing(failure, f"{path}: ", f"{path}: ", kind):
            size = path.stat().st_size
            if is_matlab:
                variables = _matlab_variables(stream, size, squeeze)
            else:
                variables = _listed(numpy_files.variables(stream, Allowance(size)))
        variables = [replace(each, read=cache(partial(read, each))) for each in variables]
        yield _with_units(variables, failure) if squeeze else variables


def _with_units(variables: list[Variable], failure: type[Exception]) -> list[Variable]:
    """`bias` beside `bias_unit = 'mV'` becomes `bias_mV`."""
    units = {}
    for each in variables:
        if (match := _UNIT_OF.fullmatch(each.name)) and each.kind == "other" and each.size < 16:
            with suppress(failure):
                if unit_named(written := str(each.read()).strip()):
                    units[match[1]] = each, written
    units = {each.name: units[each.name] for each in variables if each.name in units}
    taken = {label for label, _ in units.values()}
    names = {
        name: f"{name}_{written}"
        for name, (_, written) in units.items()
        if not name.lower().endswith(f"_{written.lower()}")
    }
    return [replace(v, name=names.get(v.name, v.name)) for v in variables if v not in taken]


def archive_arrays(
    content: bytes, failure: type[Exception], kind: str, at_least: int = VALUES_IN_ANY_FILE
) -> dict[str, Any]:
    """All arrays of an `.npz` file that is in memory. `kind` says what it ought to be."""
    with _refusing(failure, "", "", kind):
        allowance = Allowance(len(content), at_least)
        variables = _listed(numpy_files.variables(io.BytesIO(content), allowance))
        allowance.check(sum(each.size for each in variables))
        return {each.name: each.read() for each in variables}


def _matlab_variables(stream: BinaryIO, size: int, squeeze: bool) -> list[Variable]:
    start = stream.read(128)
    if start.startswith(_OCTAVE_STARTS):
        raise UnreadableError("in a format of Octave's own; save it again with save -v7")
    reader = matlab73 if start[124:] in (b"\0\2IM", b"\2\0MI") else matlab5
    variables = _listed(reader.variables(stream, Allowance(size), squeeze))
    if not squeeze or not any(each.is_lone_struct for each in variables):
        return variables
    # Structs are opened to see their fields. One that is too large must not use up the
    # allowance of the variables that are wanted, so they have their own.
    spread: list[Variable] = []
    structs = reader.variables(stream, Allowance(size), squeeze)
    for variable, twin in zip(variables, structs, strict=True):
        try:
            spread += twin.fields() if variable.is_lone_struct else [variable]
        except TooLargeError:
            spread.append(replace(variable, name=f"{variable.name} (a struct over the size limit)"))
    return spread


def _listed(variables: Iterator[Variable]) -> list[Variable]:
    found = [each for _, each in zip(range(_MOST_VARIABLES + 1), variables, strict=False)]
    if len(found) > _MOST_VARIABLES:
        raise TooLargeError(f"has more than the limit of {_MOST_VARIABLES:,} variables")
    return found


@contextmanager
def _refusing(failure: type[Exception], subject: str, file: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (TooLargeError, UnreadableError) as error:
        raise failure(f"{subject}{error}") from None
    except MemoryError:
        raise failure(f"{subject}too large for the memory that is free") from None
    except Exception as error:  # scipy, h5py, zipfile, zlib and numpy raise dozens of types
        raise failure(f"{file}not {kind}, or a damaged one") from error
