"""Gathering a command's users from its `--user` and `--users` options."""

from pathlib import Path
from typing import Any

from dmactl.errors import InvalidError
from dmactl.files.users import ChannelLayout, parse_user, read_users
from dmactl.model import User

_POLAR = ("range_m", "theta_deg", "phi_deg")


def gather_users(
    inline: list[str],
    path: Path | None,
    defaults: dict[str, Any],
    layout: ChannelLayout | None = None,
) -> list[User]:
    """The file's users, then the inline ones. `defaults` fill in what a user leaves out."""
    defaults = {key: value for key, value in defaults.items() if value is not None}
    entries = [] if path is None else read_users(path, layout)
    users = [_user(origin, defaults | keys) for origin, keys in entries]
    users += [user_from_text("--user", text, defaults) for text in inline]
    if not users:
        raise InvalidError("no users: give --user RANGE_M,THETA_DEG or --users FILE")
    return users


def user_from_text(flag: str, text: str, defaults: dict[str, Any]) -> User:
    origin = f"{flag} {text}"
    return _user(origin, defaults | _keys_in(origin, text))


def _user(origin: str, keys: dict[str, Any]) -> User:
    try:
        return parse_user(keys)
    except InvalidError as error:
        lacks_target = "sinr_db" not in keys and "field" in error.data  # the schema refused it
        hint = "; give it there, or for all users with --sinr-db" * lacks_target
        raise InvalidError(f"{origin}: {error}{hint}", **error.data) from None


def _keys_in(origin: str, text: str) -> dict[str, Any]:
    """`RANGE_M,THETA_DEG[,PHI_DEG]`, then any `key=value` pairs."""
    keys: dict[str, Any] = {}
    for index, part in enumerate(text.split(",")):
        key, named, value = part.partition("=")
        if not named:
            if index >= len(_POLAR):
                raise InvalidError(f"{origin}: name any further value, as in sinr_db=20")
            key, value = _POLAR[index], part
        key = key.strip()
        if key in keys:
            raise InvalidError(f"{origin}: {key} is given twice")
        try:
            keys[key] = value.strip() if key in ("name", "learnt") else float(value)
        except ValueError:
            raise InvalidError(f"{origin}: {key} must be a number, not {value!r}") from None
    return keys
