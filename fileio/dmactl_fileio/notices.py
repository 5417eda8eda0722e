"""Telling the user what a reader assumed or left out."""

import warnings
from collections.abc import Iterable, Sequence


class FileWarning(UserWarning):
    """The file was read, but its owner should check something."""


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, FileWarning, stacklevel=3)


def listed(names: Sequence[str], most: int = 8) -> str:
    """The first few names, quoted, for a message."""
    more = f" and {len(names) - most} more" * (len(names) > most)
    return ", ".join(repr(name[:80]) for name in names[:most]) + more


def unused(path: object, what: str, names: Sequence[str]) -> list[str]:
    """The notice, if any is needed, that these were left out."""
    return [f"{path}: {what} not used: {listed(names)}"] if names else []
