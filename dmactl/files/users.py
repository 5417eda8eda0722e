"""Reading users from a JSON, CSV or Excel file, or from an array of their channels."""

import difflib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dmactl.errors import InvalidError, LimitError
from dmactl.files.plain_arrays import Choice, arranged, as_variables, named, orders, pick, texts
from dmactl.model import User
from dmactl.model.schema import parse
from dmactl_fileio.arrays import Variable, holds_arrays, open_variables
from dmactl_fileio.notices import unused, warn
from dmactl_fileio.sheets import NoHeaderError, read_sheet
from dmactl_fileio.text import read_json

MOST_USERS = 10_000
_POSITION = ("x_m", "y_m", "z_m")
_TEXTS = ("name", "learnt")
_ARRAYS = ("position_m", "channel", "leak", "offsets_hz")
_NUMBERS = [key for key in User.model_fields if key not in (*_TEXTS, *_ARRAYS)]
_COLUMNS = (*_TEXTS, *_NUMBERS, *_POSITION)
_BESIDE_CHANNELS = ("names", "sinr_db", "noise_dbm", "offsets_hz")

Entry = tuple[str, dict[str, Any]]
"""Where in the file a user stands, and its keys as written."""


@dataclass(frozen=True)
class ChannelLayout:
    """What it takes to read an array of channels. `aperture` asks the daemon for its keys."""

    aperture: Callable[[], dict[str, Any]]
    choice: Choice
    offsets_hz: list[float] | None = None


def read_users(path: Path, layout: ChannelLayout | None = None) -> list[Entry]:
    """The file's users, for `parse_user`. What is left out is a `FileWarning`."""
    if layout and holds_arrays(path):
        with open_variables(path, InvalidError) as variables:
            return _from_channels(path, variables, layout)
    try:
        entries = _from_json(path) if path.suffix.lower() == ".json" else _from_sheet(path)
    except NoHeaderError as error:
        variables = as_variables(path, error)
        if layout is None or variables[0].kind != "complex":
            raise
        return _from_channels(path, variables, layout)
    if layout:
        layout.choice.refuse_for(path)
    return entries


def parse_user(keys: dict[str, Any]) -> User:
    """A user from its keys, where `x_m`, `y_m` and `z_m` may stand for `position_m`."""
    keys = dict(keys)
    position = [keys.pop(axis) for axis in _POSITION if axis in keys]
    if position:
        if len(position) < len(_POSITION) or "position_m" in keys:
            raise InvalidError("a position needs x_m, y_m and z_m, and no position_m")
        keys["position_m"] = position
    return parse(User, keys)


def _from_json(path: Path) -> list[Entry]:
    content = read_json(path, InvalidError)
    if isinstance(content, dict) and list(content) == ["users"]:
        content = content["users"]
    users = content if isinstance(content, list) else [content]
    _check_count(path, len(users))
    entries = [(f"{path}, users[{index}]", keys) for index, keys in enumerate(users)]
    for origin, keys in entries:
        if not isinstance(keys, dict):
            raise InvalidError(f"{origin}: a user must be an object with named keys")
    return entries


def _from_sheet(path: Path) -> list[Entry]:
    sheet = read_sheet(path, _COLUMNS)
    _check_count(path, len(sheet.lines))
    absent = [column for column in _COLUMNS if column not in sheet.columns]
    for column in sheet.unknown_columns:
        # A misspelt noise_dbm must not fall back to its default.
        if close := difflib.get_close_matches(column.lower(), absent, n=1):
            unit = " Convert it if it is in another unit" * (close[0] not in _TEXTS)
            raise sheet.error(f"unknown column {column!r}; did you mean {close[0]}?{unit}")
    entries = []
    for row in sheet.rows:
        cells = {key: row.text(key) if key in _TEXTS else row.number(key) for key in sheet.columns}
        keys = {key: value for key, value in cells.items() if value is not None}
        entries.append((f"{path}, line {row.line}", keys))
    warn(sheet.notices())
    return entries


def _from_channels(path: Path, variables: Sequence[Variable], layout: ChannelLayout) -> list[Entry]:
    extras = {key: found for key in _BESIDE_CHANNELS if (found := named(variables, key))}
    aperture, offsets_hz = layout.aperture(), layout.offsets_hz
    if "offsets_hz" in extras:
        offsets_hz = np.ravel(extras["offsets_hz"].read()).tolist()
    shape = {"strip": aperture["strips"], "element": aperture["elements_per_strip"]}
    wanted = {"user": None, **({"tone": len(offsets_hz)} if offsets_hz else {}), **shape}
    variable = pick(
        path,
        variables,
        layout.choice,
        ("channel", "channels", "h"),
        lambda each: each.kind == "complex" and bool(orders(each.lengths, wanted)),
        "complex channels with the axes "
        + ", ".join(f"{name} ({n})" if n else name for name, n in wanted.items())
        + " (tones need --offsets-hz)" * (not offsets_hz),
    )
    channels = arranged(path, variable, wanted, layout.choice)
    _check_count(path, len(channels))
    users = [{"channel": channel, "offsets_hz": offsets_hz} for channel in channels]
    for key in extras.keys() - {"offsets_hz"}:
        given = extras[key]
        values = texts(path, given) if key == "names" else np.ravel(given.read()).tolist()
        if len(values) != len(users) and (len(values) > 1 or key == "names"):
            raise InvalidError(f"{path}: {key} has {len(values)} values for {len(users)} users")
        for index, user in enumerate(users):
            user[key.removesuffix("s")] = values[index % len(values)]
    used = (variable, *extras.values())
    warn(unused(path, "variables", [each.name for each in variables if each not in used]))
    return [(f"{path}, user {index}", keys) for index, keys in enumerate(users)]


def _check_count(path: Path, count: int) -> None:
    if count > MOST_USERS:
        raise LimitError(f"{path}: holds more than the limit of {MOST_USERS:,} users")
