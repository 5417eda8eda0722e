"""Users as the command line takes them: inline, or from a JSON, CSV or Excel file."""

import difflib
import json
import sys
from pathlib import Path
from typing import Any

from dmactl.errors import InvalidError
from dmactl.files.text_files import read_text
from dmactl.model import User
from dmactl.model.schema import parse
from dmactl_fileio.sheets import read_sheet

_POLAR = ("range_m", "theta_deg", "phi_deg")
_POSITION = ("x_m", "y_m", "z_m")
_NUMBERS = [key for key in User.model_fields if key not in ("name", "channel", "position_m")]
_COLUMNS = ("name", *_NUMBERS, *_POSITION)


def gather_users(inline: list[str], path: Path | None, defaults: dict[str, Any]) -> list[User]:
    """The file's users, then the inline ones. `defaults` fill in what a user leaves out."""
    entries = [] if path is None else _from_file(path)
    entries += [(f"--user {text}", _from_text(text)) for text in inline]
    if not entries:
        raise InvalidError("no users: give --user RANGE_M,THETA_DEG or --users FILE")
    defaults = {key: value for key, value in defaults.items() if value is not None}
    return [_user(origin, keys, defaults) for origin, keys in entries]


def _user(origin: str, keys: Any, defaults: dict[str, Any]) -> User:
    if not isinstance(keys, dict):
        raise InvalidError(f"{origin}: a user must be an object with named keys")
    keys = defaults | keys
    position = [keys.pop(axis) for axis in _POSITION if axis in keys]
    if position:
        if len(position) < len(_POSITION) or "position_m" in keys:
            raise InvalidError(f"{origin}: a position needs x_m, y_m and z_m, and no position_m")
        keys["position_m"] = position
    try:
        return parse(User, keys)
    except InvalidError as error:
        hint = "; give it there, or for all users with --sinr-db" * ("sinr_db" not in keys)
        raise InvalidError(f"{origin}: {error}{hint}", **error.data) from None


def _from_text(text: str) -> dict[str, Any]:
    """`RANGE_M,THETA_DEG[,PHI_DEG]`, then any `key=value` pairs."""
    keys: dict[str, Any] = {}
    for index, part in enumerate(text.split(",")):
        key, named, value = part.partition("=")
        if not named:
            if index >= len(_POLAR):
                raise InvalidError(f"--user {text}: name any further value, as in sinr_db=20")
            key, value = _POLAR[index], part
        key = key.strip()
        if key in keys:
            raise InvalidError(f"--user {text}: {key} is given twice")
        try:
            keys[key] = value.strip() if key == "name" else float(value)
        except ValueError:
            raise InvalidError(f"--user {text}: {key} must be a number, not {value!r}") from None
    return keys


def read_json(path: Path) -> Any:
    text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InvalidError(f"{path}: not valid JSON: {error}") from None


def _from_file(path: Path) -> list[tuple[str, Any]]:
    if path.suffix.lower() != ".json":
        return _from_sheet(path)
    content = read_json(path)
    if isinstance(content, dict) and list(content) == ["users"]:
        content = content["users"]
    users = content if isinstance(content, list) else [content]
    return [(f"{path}, users[{index}]", keys) for index, keys in enumerate(users)]


def _from_sheet(path: Path) -> list[tuple[str, Any]]:
    sheet = read_sheet(path, _COLUMNS)
    absent = [column for column in _COLUMNS if column not in sheet.columns]
    for column in sheet.unknown_columns:
        # A misspelt noise_dbm must not fall back to its default.
        if close := difflib.get_close_matches(column.lower(), absent, n=1):
            raise sheet.error(f"unknown column {column!r}; did you mean {close[0]}?")
        print(f"note: {path}: the column {column!r} is ignored", file=sys.stderr)
    entries = []
    for row in sheet.rows:
        cells = {key: row.text(key) if key == "name" else row.number(key) for key in sheet.columns}
        keys = {key: value for key, value in cells.items() if value is not None}
        entries.append((f"{path}, line {row.line}", keys))
    return entries
