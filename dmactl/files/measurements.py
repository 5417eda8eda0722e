"""Reading what a lab's own receivers measured: received matrices, and powers under beams."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dmactl.errors import InvalidError
from dmactl.files.plain_arrays import Choice, arranged, as_variables, named, pick
from dmactl.model.schema import Complexes, complex_from_json
from dmactl_fileio.arrays import Variable, holds_arrays, open_variables
from dmactl_fileio.notices import unused, warn
from dmactl_fileio.sheets import NoHeaderError, Sheet, read_sheet
from dmactl_fileio.text import read_json

_COLUMNS = ("tone", "user", "stream", "re", "im", "received", "generation")


def read_received(path: Path, choice: Choice | None = None) -> tuple[Complexes, Any]:
    """`received[user][stream]` or `[tone][user][stream]`, and any generation that it names."""
    choice = choice or Choice()
    if holds_arrays(path):
        with open_variables(path, InvalidError) as variables:
            received, generation = _in_arrays(path, variables, choice)
    elif path.suffix.lower() == ".json":
        choice.refuse_for(path)
        content = read_json(path, InvalidError)
        if not isinstance(content, dict) or "received" not in content:
            raise InvalidError(f"{path}: needs received, complex [user][stream] in √mW")
        received, generation = content["received"], content.get("generation")
        if generation is None:  # it may be misspelt
            warn(unused(path, "keys", [key for key in content if key not in _COLUMNS]))
    else:
        try:
            return _in_sheet(read_sheet(path, _COLUMNS), choice)
        except NoHeaderError as error:
            received, generation = _in_arrays(path, as_variables(path, error), choice)
    try:
        return complex_from_json(received), generation
    except (ValueError, TypeError) as error:
        raise InvalidError(f"{path}: received {error}") from None


def _in_sheet(sheet: Sheet, choice: Choice) -> tuple[Complexes, int | None]:
    choice.refuse_for(sheet.path)
    has_parts = {"re", "im"} <= {*sheet.columns}
    spare = [name for name in sheet.columns if has_parts and name == "received"]
    warn(sheet.notices([*sheet.unknown_columns, *spare]))
    return _matrix_in(sheet), _generation_in(sheet)


def _in_arrays(path: Path, variables: Sequence[Variable], choice: Choice) -> tuple[Any, Any]:
    has_arrays = any(each.kind == "complex" and each.size > 1 for each in variables)

    def fits(variable: Variable) -> bool:
        lengths = variable.lengths
        is_square = len(lengths) < 2 or len(set(lengths)) < len(lengths) <= 3
        is_spare = has_arrays and variable.size == 1  # such as a workspace's i
        # MATLAB stores a complex matrix as real if it has no imaginary part.
        return variable.name == "received" or (
            variable.kind == "complex" and is_square and not is_spare
        )

    what = "received, complex [user][stream] in √mW with a stream for each user"
    variable = pick(path, variables, choice, ["received"], fits, what)
    given = named(variables, "generation")
    if given and (given.size != 1 or given.kind != "real"):
        raise InvalidError(f"{path}: generation must be one whole number")
    warn(unused(path, "variables", [v.name for v in variables if v not in (variable, given)]))
    lengths = variable.lengths
    # One user's tones are a vector. Otherwise there are as many streams as users.
    users = 1 if len(lengths) < 2 else sorted(lengths)[1]
    order = ["user", "stream"] * (users > 1)
    if len(lengths) % 2:
        order.insert(next((n for n, length in enumerate(lengths) if length != users), 0), "tone")
    is_clear = len(set(lengths)) > 1 or len(lengths) < 3 or variable.name == "received"
    if is_clear and not choice.axes:
        choice = Choice(axes=",".join(order))
        if variable.name != "received" and users > 1:
            subject = variable.name or "the array"
            warn([f"{path}: {subject} is read as {' × '.join(order)}; --axes decides otherwise"])
    received = arranged(path, variable, {"tone": None, "user": users, "stream": users}, choice)
    generation = np.asarray(given.read()).item() if given else None
    return received if len(received) > 1 else received[0], generation


def _generation_in(sheet: Sheet) -> int | None:
    first = None
    for row in sheet.rows if "generation" in sheet.columns else ():
        generation = row.integer("generation")
        first = generation if first is None else first
        if generation not in (None, first):
            raise row.error(f"generation {generation} follows {first}; give one measurement")
    return first


def _matrix_in(sheet: Sheet) -> Complexes:
    path, entries = sheet.path, {}
    axes = ("tone",) * ("tone" in sheet.columns) + ("user", "stream")

    def described(place: tuple[int, ...]) -> str:
        return ", ".join(f"{axis} {index}" for axis, index in zip(axes, place, strict=True))

    for row in sheet.rows:
        place = tuple(index for index in map(row.integer, axes) if index is not None)
        real, imaginary = row.number("re"), row.number("im")
        if real is None or imaginary is None:
            value = row.complex_number("received")
        else:
            value = complex(real, imaginary)
        if len(place) < len(axes) or value is None:
            raise row.error(f"each row needs {', '.join(axes)}, re and im")
        if place in entries or min(place) < 0:
            raise row.error(f"{described(place)} is negative or given twice")
        entries[place] = value
    users = max((max(place[-2:]) for place in entries), default=0) + 1
    tones = max((place[0] for place in entries), default=0) + 1
    shape = (tones, users, users)[-len(axes) :]
    values = []
    for flat in range(math.prod(shape)):  # one by one, as a mistyped index makes the shape vast
        place = (flat // users**2, flat // users % users, flat % users)[-len(axes) :]
        if place not in entries:
            raise InvalidError(
                f"{path}: {described(place)} is missing; give every pair, counting from 0"
            )
        values.append(entries[place])
    return np.reshape(values, shape)


def read_powers(path: Path) -> tuple[list[str], list[float]]:
    """Each row's beam, and the power received under it in dBm."""
    names, powers_dbm = [], []
    sheet = read_sheet(path, ("beam", "power_dbm"))
    warn(sheet.notices())
    for row in sheet.rows:
        name, power_dbm = row.text("beam"), row.number("power_dbm")
        if name is None or power_dbm is None:
            raise row.error("each row needs beam and power_dbm")
        names.append(name)
        powers_dbm.append(power_dbm)
    if not names:
        raise InvalidError(f"{path}: holds no powers")
    return names, powers_dbm
