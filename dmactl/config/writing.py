"""Writing a configuration for people to edit, with each key's meaning above it."""

import textwrap
from collections.abc import Iterator
from typing import Any

import tomli_w
from pydantic import BaseModel

from dmactl.config import Config
from dmactl.model.schema import parse

_HEADING = (
    "# dmactl's configuration. `dmactl check` validates it, and says how it understood it.\n"
    "# The manual's page Configuration has every key. Relative paths start at this file.\n"
)
# Worth knowing of, so written as comments where they are not set.
_OFFERED: dict[str, dict[str, Any]] = {
    "aperture": {"feeds": 1, "element_spacing_m": 0.005, "strip_spacing_m": 0.005},
    "calibration": {"table": "table.npz"},
    "amplifiers": {"max_chain_drive_mw": 100, "max_total_drive_mw": 1000},
    "backend": {"profile": "realistic", "bias_limits_v": [0, 10], "wiring": "wiring.csv"},
}


def commented(keys: dict[str, Any]) -> str:
    """The text of a file with these keys. Raises `InvalidError` unless they are valid."""
    return _HEADING + "".join(f"{line}\n" for line in _lines("", keys, parse(Config, keys)))


def _lines(
    path: str, keys: dict[str, Any], section: BaseModel, explain: bool = True
) -> Iterator[str]:
    fields = type(section).model_fields
    inner = {key: value for key, value in keys.items() if _is_section(value)}
    offered = {k: value for k, value in _OFFERED.get(path, {}).items() if k in fields.keys() - keys}
    for key, value in (keys | offered).items():
        if key not in inner:
            meaning = (fields[key].description or "") if explain else ""
            if (path, key) == ("aperture", "frequency_hz"):
                meaning += " If you change it, change propagation_rad_per_m too."
            yield from (f"# {line}" for line in textwrap.wrap(meaning, 96))
            yield "# " * (key in offered) + f"{key} = {_spelt(value)}"
    for key, value in inner.items():
        name = f"{path}.{key}".lstrip(".")
        if isinstance(value, dict):
            yield f"\n[{name}]"
            yield from _lines(name, value, getattr(section, key))
            continue
        for index, entry in enumerate(getattr(section, key)):
            yield f"\n[[{name}]]"
            yield from _lines(name, value[index], entry, explain=not index)


def _is_section(value: Any) -> bool:
    return isinstance(value[0] if isinstance(value, list) and value else value, dict)


def _spelt(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_spelt, value))}]"
    if isinstance(value, float) and value >= 1e9 and float(text := f"{value / 1e9:g}e9") == value:
        return text
    return tomli_w.dumps({"value": value}).removeprefix("value = ").rstrip()
