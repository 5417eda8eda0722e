"""Reading users from a JSON, CSV or Excel file."""

import difflib
from pathlib import Path
from typing import Any

from dmactl.errors import InvalidError
from dmactl.model import User
from dmactl.model.schema import parse
from dmactl_fileio.sheets import read_sheet
from dmactl_fileio.text import read_json

_POSITION = ("x_m", "y_m", "z_m")
_TEXTS = ("name", "learnt")
_ARRAYS = ("position_m", "channel", "leak", "offsets_hz")
_NUMBERS = [key for key in User.model_fields if key not in (*_TEXTS, *_ARRAYS)]
_COLUMNS = (*_TEXTS, *_NUMBERS, *_POSITION)

Entry = tuple[str, dict[str, Any]]
"""Where in the file a user stands, and its keys as written."""


def read_users(path: Path) -> tuple[list[Entry], tuple[str, ...]]:
    """The file's users, for `parse_user`, and the columns that were ignored."""
    return (_from_json(path), ()) if path.suffix.lower() == ".json" else _from_sheet(path)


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
    entries = [(f"{path}, users[{index}]", keys) for index, keys in enumerate(users)]
    for origin, keys in entries:
        if not isinstance(keys, dict):
            raise InvalidError(f"{origin}: a user must be an object with named keys")
    return entries


def _from_sheet(path: Path) -> tuple[list[Entry], tuple[str, ...]]:
    sheet = read_sheet(path, _COLUMNS)
    absent = [column for column in _COLUMNS if column not in sheet.columns]
    for column in sheet.unknown_columns:
        # A misspelt noise_dbm must not fall back to its default.
        if close := difflib.get_close_matches(column.lower(), absent, n=1):
            raise sheet.error(f"unknown column {column!r}; did you mean {close[0]}?")
    entries = []
    for row in sheet.rows:
        cells = {key: row.text(key) if key in _TEXTS else row.number(key) for key in sheet.columns}
        keys = {key: value for key, value in cells.items() if value is not None}
        entries.append((f"{path}, line {row.line}", keys))
    return entries, sheet.unknown_columns
