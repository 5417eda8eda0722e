"""Beams from a plain array of patterns, in codes, states or volts."""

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
from dmactl_fileio.units import unit_named

_KEYS = {"codes": "codes", "states": "states", "volts": "bias_v"}
_NAMES = {
    "codes": ("codes", "code", "dac", "dac_codes"),
    "states": ("states", "state"),
    "volts": ("bias_v", "bias", "volts", "voltage", "voltages", "v", "vbias", "bias_mv"),
}
_VALUES = {name_key(name): values for values, names in _NAMES.items() for name in names}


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
    values = layout.values or _VALUES.get(name_key(variable.name))
    values = values or _evident_values(path, patterns, status["table"]["has_bias"])
    if values not in _KEYS:
        raise InvalidError(f"--values takes {', '.join(_KEYS)}, not {values!r}")
    if values == "volts" and "_" in variable.name:
        unit = unit_named(variable.name.rpartition("_")[2])
        if unit and unit.base != "V" and variable.name[-2] != "_":
            raise InvalidError(f"{path}: {variable.name} is in {unit.base}, not in volts")
        patterns = unit.to_base(patterns) if unit and unit.base == "V" else patterns
    given = named(variables, "names", "name")
    names = texts(path, given) or [f"{path.stem}/{index}" for index in range(len(patterns))]
    if len(names) != len(patterns):
        raise InvalidError(f"{path}: has {len(names)} names for {len(patterns)} patterns")
    warn(unused(path, "variables", [v.name for v in variables if v not in (variable, given)]))
    return [
        {"name": name, _KEYS[values]: pattern.tolist()}
        for name, pattern in zip(names, patterns, strict=True)
    ]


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
