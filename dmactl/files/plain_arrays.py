"""Finding the array that a file is about, and the meaning of its axes."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl.errors import InvalidError
from dmactl_fileio.arrays import Variable
from dmactl_fileio.notices import listed, warn
from dmactl_fileio.sheets import NoHeaderError
from dmactl_fileio.sheets.grids import read_grid
from dmactl_fileio.sheets.headers import name_key

_FLAT = "strip+element"  # all elements on one axis, the first named changing more slowly


@dataclass(frozen=True)
class Choice:
    """What the user has said of a file: `--variable` and `--axes`."""

    variable: str | None = None
    axes: str | None = None

    def refuse_for(self, path: Path) -> None:
        if self.variable or self.axes:
            raise InvalidError(f"{path}: --variable and --axes are only for plain arrays")

    @property
    def order(self) -> tuple[str, ...] | None:
        return tuple(self.axes.lower().replace(" ", "").split(",")) if self.axes else None


def as_variables(path: Path, refusal: NoHeaderError) -> list[Variable]:
    """A text file without a header as one array, or else the refusal."""
    if (grid := read_grid(path)) is None:
        raise refusal
    return [Variable.of("", grid)]


def named(variables: Sequence[Variable], *names: str) -> Variable | None:
    """The variable with one of these names, unless it is empty."""
    keys = set(map(name_key, names))
    return next((each for each in variables if name_key(each.name) in keys and each.size), None)


def pick(
    path: Path,
    variables: Sequence[Variable],
    choice: Choice,
    names: Collection[str],
    fits: Callable[[Variable], bool],
    what: str,
) -> Variable:
    """The variable that was chosen, or else has one of `names`, or else is alone in fitting."""
    numeric = [each for each in variables if each.is_numeric]
    if choice.variable is not None:
        found = [each for each in numeric if each.name == choice.variable]
    else:
        keys = set(map(name_key, names))
        found = [each for each in numeric if name_key(each.name) in keys and fits(each)]
        found = found or [each for each in numeric if fits(each)]
    if len(found) == 1:
        return found[0]
    if found:
        raise InvalidError(
            f"{path}: {listed([each.name for each in found])} could each be {what}; choose one, "
            f"as with --variable {found[0].name}"
        )
    held = [f"{each.name or 'an array'}: {_size(each.shape)} {each.kind}" for each in variables]
    wanted = what if choice.variable is None else f"an array called {choice.variable!r}"
    remedy = "; join the arrays of a cell array c with cat(3, c{:})" * (path.suffix == ".mat")
    raise InvalidError(
        f"{path}: needs {wanted}, but holds {listed(held) or 'nothing'}"
        + remedy * any(each.kind == "other" and each.size > 1 for each in variables)
    )


def texts(path: Path, variable: Variable | None) -> list[str]:
    given = np.array(variable.read() if variable else [], dtype=object).ravel().tolist()
    given = [each.decode(errors="replace") if isinstance(each, bytes) else each for each in given]
    if not all(isinstance(each, str) for each in given):
        raise InvalidError(f"{path}: names must be text; in MATLAB, a cell array of char")
    return [each.strip() for each in given]  # a char matrix pads its rows


def orders(lengths: tuple[int, ...], wanted: Mapping[str, int | None]) -> list[tuple[str, ...]]:
    """Each way to name axes of these lengths. An axis that may have any length may be absent."""
    axes = {name: length for name, length in wanted.items() if length != 1}
    layouts = [axes]
    if "strip" in axes and "element" in axes:
        flat = {name: length for name, length in axes.items() if name not in _FLAT.split("+")}
        layouts.append(flat | {_FLAT: (axes["strip"] or 1) * (axes["element"] or 1)})
    return [
        order
        for layout in layouts
        for order in permutations(layout, len(lengths))
        if all(layout[name] in (None, length) for name, length in zip(order, lengths, strict=True))
        if all(name in order for name in layout if layout[name])
    ]


def arranged(
    path: Path, variable: Variable, wanted: Mapping[str, int | None], choice: Choice
) -> NDArray[Any]:
    """The array with the `wanted` axes, by name and length, of which one may be None for any."""
    label, lengths = f"{path}: {variable.name or 'the array'}", variable.lengths
    fitting = orders(lengths, wanted)
    if not fitting:
        axes = ", ".join(f"{name} ({length or 'any number'})" for name, length in wanted.items())
        raise InvalidError(f"{label} is {_size(variable.shape)}, but needs the axes {axes}")
    options = " or ".join(f"--axes {','.join(order)}" for order in fitting)
    order = choice.order or fitting[0]
    if choice.order and len(order) == len(variable.shape):
        order = tuple(name for name, n in zip(order, variable.shape, strict=True) if n != 1)
    if tuple(_FLAT if name == "element+strip" else name for name in order) not in fitting:
        raise InvalidError(f"{label} is {_size(variable.shape)}, which fits only {options}")
    if choice.order is None and len(fitting) > 1:
        raise InvalidError(
            f"{label} is {_size(variable.shape)}, and the lengths do not tell its axes apart; "
            f"give their order, with {options}"
        )
    if choice.order is None:
        other = ",".join(order).replace(_FLAT, "element+strip")
        flat = f", counted strip after strip; if strips change fastest, give --axes {other}"
        meaning = " × ".join(f"{n} {name}" for name, n in zip(order, lengths, strict=True))
        warn([f"{label} is read as {meaning or 'one value'}{flat * (_FLAT in order)}"])
    present = [name for axis in order for name in axis.split("+")]
    names = present + [name for name in wanted if name not in present]
    free = variable.size // math.prod(filter(None, wanted.values()))
    array = np.reshape(variable.read(), [wanted[name] or free for name in names])
    return array.transpose([names.index(name) for name in wanted])


def _size(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape)) or "1"
