"""A log as the variables of a `.mat`, `.npy` or `.npz` file."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl.errors import InvalidError
from dmactl.files.logs.log import Log, Patterns
from dmactl.files.plain_arrays import texts
from dmactl.model.aperture import Aperture
from dmactl.model.schema import Integers
from dmactl_fileio.arrays import Variable, open_variables
from dmactl_fileio.notices import listed, unused
from dmactl_fileio.sheets.headers import name_key

_ALIASES = {
    "states": ("patterns",),
    "received": ("gains",),
    "power_dbm": ("powers_dbm", "rssi_dbm", "rss_dbm"),
    "precoders": (),
    "offsets_hz": (),
    "names": ("name", "receivers"),
    "shared_clock": (),
}
_KNOWN = {name_key(alias): name for name, others in _ALIASES.items() for alias in (name, *others)}


def read(path: Path, aperture: Aperture, patterns: Patterns | None) -> Log:
    file = _Variables(path, "received")
    if patterns is not None and "states" in file.values:
        raise InvalidError(f"{path}: has states of its own, so it takes no file of patterns")
    states = file.states(aperture) if patterns is None else patterns.states
    if ("received" in file.values) == ("power_dbm" in file.values):
        raise InvalidError(f"{path}: needs exactly one of received and power_dbm; {file.holds}")
    count, keys = len(states), dict[str, Any]()
    if "offsets_hz" in file.values:
        keys["offsets_hz"] = file.numbers("offsets_hz").ravel().tolist()
    if "shared_clock" in file.values:
        keys["shared_clock"] = bool(file.arranged("shared_clock", {}).item())
    if "precoders" in file.values:
        axes = {"pattern": count, "feed": aperture.feeds}
        keys["precoders"] = file.arranged("precoders", axes, "biufc").astype(np.complex128)
    names = file.names()
    if "power_dbm" in file.values:
        axes = {"pattern": count, "receiver": len(names)}
        keys["power_dbm"] = file.arranged("power_dbm", axes).astype(np.float64)
        keys["power_dbm"][keys["power_dbm"] == -np.inf] = np.nan
    else:
        tones = {"tone": len(keys["offsets_hz"])} if "offsets_hz" in keys else {}
        axes = {"pattern": count, **tones, "receiver": len(names), "feed": aperture.feeds}
        keys["received"] = file.arranged("received", axes, "c").astype(np.complex128)
    return Log(names, states, notices=file.notices + (patterns.notices if patterns else []), **keys)


def read_patterns(path: Path, aperture: Aperture) -> Patterns:
    file = _Variables(path, "states")
    states = file.states(aperture)
    others = unused(path, "variables", [name for name in file.values if name != "states"])
    return Patterns(states, None, file.notices + others)


class _Variables:
    def __init__(self, path: Path, bare: str) -> None:
        """`bare` is what the nameless array of a `.npy` file is taken for."""
        self.path, self.values = path, dict[str, Any]()
        with open_variables(path, InvalidError) as variables:
            for variable in variables:
                # MATLAB writes an argument that is not given as [].
                if (known := _KNOWN.get(name_key(variable.name or bare))) and variable.size:
                    if known in self.values:
                        raise InvalidError(f"{path}: two variables give {known}; keep one")
                    self.values[known] = variable.read()
        names = [variable.name or bare for variable in variables]
        self.holds = f"it holds {listed(names) or 'nothing'}"
        self.notices = unused(path, "variables", [n for n in names if name_key(n) not in _KNOWN])

    def numbers(self, name: str, kinds: str = "biuf") -> NDArray[Any]:
        if name not in self.values:
            raise InvalidError(f"{self.path}: needs {name}; {self.holds}")
        value = self.values[name]
        try:
            # A cell array of matrices, one for each pattern, stacks.
            array = np.array(value.tolist() if getattr(value, "dtype", 0) == "O" else value)
        except ValueError:
            raise InvalidError(f"{self.path}: the parts of {name} differ in size") from None
        if array.dtype.kind not in kinds:
            wanted = "complex numbers; give powers as power_dbm" if kinds == "c" else "real numbers"
            raise InvalidError(f"{self.path}: {name} must be {wanted}")
        return array

    def arranged(self, name: str, axes: dict[str, int], kinds: str = "biuf") -> NDArray[Any]:
        """The variable with these axes, of which one may have the length 0, for any."""
        array = self.numbers(name, kinds)
        free = max(array.size // math.prod(filter(None, axes.values())), 1)
        shape = tuple(length or free for length in axes.values())
        if _squeezed(array.shape) == _squeezed(shape):
            return array.reshape(shape)
        if _squeezed(array.shape) == _squeezed(last := (*shape[1:], *shape[:1])):
            self.notices.append(f"{self.path}: the last axis of {name} is taken as the pattern")
            return np.moveaxis(array.reshape(last), -1, 0)
        wanted = "".join(f"[{axis}]" for axis in axes) or "one number"
        sizes = ", ".join(str(length or "any") for length in axes.values())
        raise InvalidError(
            f"{self.path}: {name} has shape {list(array.shape)}, but must be {wanted}, "
            f"here [{sizes}]"
        )

    def states(self, aperture: Aperture) -> Integers:
        axes = {"pattern": 0, "strip": aperture.strips, "element": aperture.elements_per_strip}
        if len(shape := _squeezed(self.numbers("states").shape)) == 2 and (
            (elements := math.prod(aperture.shape)) in shape
        ):
            axes = {"pattern": 0, "element": elements}
            if shape[0] == shape[1]:
                self.notices.append(f"{self.path}: each row of states is taken as a pattern")
        states = self.arranged("states", axes).astype(np.float64)
        if not ((states >= 0) & (states < 2**53) & (states == np.floor(states))).all():
            raise InvalidError(f"{self.path}: states must be whole numbers, counted from 0")
        return states.reshape(-1, *aperture.shape).astype(np.int64)

    def names(self) -> list[str]:
        return texts(self.path, Variable.of("names", self.values.get("names", [])))


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)
