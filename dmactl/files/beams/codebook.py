"""Beams from a plain array of patterns, in codes, states or volts."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl.errors import InvalidError, LimitError
from dmactl.files.plain_arrays import Choice, arranged, named, orders, pick, texts
from dmactl.model.beam import MOST_BEAMS
from dmactl_fileio.arrays import Variable
from dmactl_fileio.notices import unused, warn
from dmactl_fileio.sheets.headers import name_key
from dmactl_fileio.units import Unit, unit_named

_KEYS = {"codes": "codes", "states": "states", "volts": "bias_v"}
_NAMES = {
    "codes": ("codes", "code", "dac", "dac_codes"),
    "states": ("states", "state"),
    "volts": ("bias_v", "bias", "volts", "voltage", "voltages", "v", "vbias", "bias_mv"),
}
_VALUES = {name_key(name): values for values, names in _NAMES.items() for name in names}
_NO_BIAS = re.compile("phase|phi$|angle|theta|capac|current|weight", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """What it takes to read a plain array. `status` asks the daemon for its antenna and table."""

    status: Callable[[], dict[str, Any]]
    choice: Choice
    values: str | None = None


def read(path: Path, variables: Sequence[Variable], layout: Layout) -> list[dict[str, Any]]:
    status = layout.status()
    strips, elements = (status["aperture"][key] for key in ("strips", "elements_per_strip"))
    wanted = {"beam": None, "strip": strips, "element": elements}
    variable = pick(
        path,
        variables,
        layout.choice,
        _VALUES,
        lambda each: each.kind == "real" and bool(orders(each.lengths, wanted)),
        f"patterns for {strips} strips of {elements} elements, or a struct array called beams",
    )
    if variable.size > MOST_BEAMS * strips * elements:
        raise LimitError(f"{path}: holds more than the limit of {MOST_BEAMS:,} beams")
    patterns = arranged(path, variable, wanted, layout.choice)
    if patterns.dtype.kind == "c" or not np.isfinite(patterns).all():
        raise InvalidError(f"{path}: patterns must be finite real numbers")
    patterns = patterns.astype(np.float64)
    unit = _unit_in(variable.name)
    values = layout.values or _named_values(path, variable.name)
    values = values or _evident_values(path, patterns, status["table"]["has_bias"])
    if values not in _KEYS:
        raise InvalidError(f"--values takes {', '.join(_KEYS)}, not {values!r}")
    if unit and values == "volts":
        if unit.base != "V":
            raise InvalidError(f"{path}: {variable.name} is in {unit.base}, not in volts")
        patterns = unit.to_base(patterns)
    given = named(variables, "names", "name")
    names = texts(path, given) or [f"{path.stem}/{index}" for index in range(len(patterns))]
    if len(names) != len(patterns):
        raise InvalidError(f"{path}: has {len(names)} names for {len(patterns)} patterns")
    warn(unused(path, "variables", [v.name for v in variables if v not in (variable, given)]))
    return [
        {"name": name, _KEYS[values]: pattern.tolist()}
        for name, pattern in zip(names, patterns, strict=True)
    ]


def _unit_in(name: str) -> Unit | None:
    stem, _, written = name.rpartition("_")
    # The A of bias_A may be a label.
    return unit_named(written) if stem and (len(written) > 1 or written in "Vv") else None


def _named_values(path: Path, name: str) -> str | None:
    unit = _unit_in(name)
    if unit and unit.base == "V":
        return "volts"
    if unit or _NO_BIAS.search(name):
        raise InvalidError(
            f"{path}: by its name, {name} holds no codes, states or volts; convert it to one of "
            "those, and say which with --values"
        )
    return _VALUES.get(name_key(name))


def _evident_values(path: Path, patterns: NDArray[np.float64], has_bias: bool) -> str:
    are_whole = (patterns == np.round(patterns)).all()
    if are_whole and has_bias:
        raise InvalidError(
            f"{path}: these whole numbers could be codes or volts; say which, with --values codes "
            "or --values volts"
        )
    values, reason = ("codes", "are whole") if are_whole else ("volts", "have fractions")
    warn([f"{path}: the numbers {reason}, and were read as {values}; --values decides otherwise"])
    return values
