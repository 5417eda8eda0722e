"""A log as the variables of a `.mat` or `.npz` file."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl.errors import InvalidError, LimitError
from dmactl.files.logs.log import MOST_BYTES, Log, Patterns, listed, unused
from dmactl.model.aperture import Aperture
from dmactl.model.schema import Integers
from dmactl_fileio.matlab import read_variables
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
    file = _Variables(path)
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
    file = _Variables(path)
    states = file.states(aperture)
    others = unused(path, "variables", [name for name in file.values if name != "states"])
    return Patterns(states, None, file.notices + others)


class _Variables:
    def __init__(self, path: Path) -> None:
        pairs = (
            _unzipped(path) if path.suffix.lower() == ".npz" else read_variables(path, InvalidError)
        )
        self.path, self.values = path, dict[str, Any]()
        self.holds = f"it holds {listed([name for name, _ in pairs]) or 'nothing'}"
        for name, value in pairs:
            # MATLAB writes an argument that is not given as [].
            if (known := _KNOWN.get(name_key(name))) and not _is_empty(value):
                if known in self.values:
                    raise InvalidError(f"{path}: two variables give {known}; remove or rename one")
                self.values[known] = value
        self.notices = unused(path, "variables", [n for n, _ in pairs if name_key(n) not in _KNOWN])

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
        given = np.array(self.values.get("names", []), dtype=object).ravel().tolist()
        given = [
            name.decode(errors="replace") if isinstance(name, bytes) else name for name in given
        ]
        if not all(isinstance(name, str) for name in given):
            raise InvalidError(f"{self.path}: names must be text; in MATLAB, a cell array of char")
        return [name.strip() for name in given]  # a char matrix pads its rows


def _unzipped(path: Path) -> list[tuple[str, Any]]:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            if sum(part.file_size for part in archive.zip.infolist()) > MOST_BYTES:
                raise MemoryError
            return [(name, archive[name] if name_key(name) in _KNOWN else None) for name in archive]
    except MemoryError:
        raise LimitError(f"{path}: a log may unpack to at most {MOST_BYTES >> 20} MB") from None
    except Exception as error:  # numpy and zipfile raise many types on a damaged file
        if isinstance(error, OSError) and error.filename:
            raise InvalidError(f"{path}: {error.strerror}") from None
        cause = "holds Python objects; save plain arrays" if "Object arrays" in str(error) else ""
        raise InvalidError(f"{path}: {cause or 'not an .npz file, or a damaged one'}") from error


def _is_empty(value: Any) -> bool:
    return isinstance(value, np.ndarray) and not value.size


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)
