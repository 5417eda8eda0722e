"""A variable of a file, as far as it is known before it is unpacked."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

Kind = Literal["real", "complex", "struct", "other"]
OBJECT = "a MATLAB object; save its numbers as plain arrays, or a table with writetable"


class UnreadableError(Exception):
    """A file or variable is sound, but of a kind that is not read."""


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    shape: tuple[int, ...]
    kind: Kind
    read: Callable[[], Any]
    owner: str = ""
    """The struct that it is a field of."""

    @classmethod
    def of(cls, name: str, value: Any, owner: str = "") -> "Variable":
        """For a value that is already in memory."""
        if not isinstance(value, np.ndarray | np.number | int | float | complex):
            return cls(
                name, (), "struct" if isinstance(value, dict) else "other", lambda: value, owner
            )
        return cls(name, np.shape(value), kind_of(np.asarray(value).dtype), lambda: value, owner)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def lengths(self) -> tuple[int, ...]:
        """The shape without axes of length 1."""
        return tuple(length for length in self.shape if length != 1)

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("real", "complex") and self.size > 0

    @property
    def is_lone_struct(self) -> bool:
        return self.kind == "struct" and self.size == 1

    def fields(self) -> list["Variable"]:
        value = self.read()
        pairs = value.items() if isinstance(value, dict) else [(self.name, value)]
        return [Variable.of(name, field, self.name) for name, field in pairs]


def kind_of(dtype: np.dtype[Any]) -> Kind:
    return "complex" if dtype.kind == "c" else "real" if dtype.kind in "biuf" else "other"
