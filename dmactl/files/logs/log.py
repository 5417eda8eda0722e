"""A log as it was read, whatever its file."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dmactl.errors import InvalidError
from dmactl.model.schema import Complexes, Integers, Reals
from dmactl.model.wording import counted
from dmactl_fileio.notices import listed, unused

MOST_VALUES = 2**24


@dataclass(frozen=True, eq=False)
class Patterns:
    """The patterns of a file of their own."""

    states: Integers  # [pattern][strip][element]
    labels: list[str] | None  # None if they are known only by their order
    notices: list[str]


@dataclass(frozen=True, eq=False)
class Log:
    """The arguments of `learn`, with NaN for a missing reading, and what the reader must say."""

    names: list[str]
    states: Integers  # [pattern][strip][element]
    received: Complexes | None = None  # [pattern][receiver][feed], or with [tone] second
    power_dbm: Reals | None = None  # [pattern][receiver]
    precoders: Complexes | None = None  # [pattern][feed]
    offsets_hz: list[float] | None = None
    shared_clock: bool | None = None
    notices: list[str] = field(default_factory=list)

    def arguments(self) -> dict[str, Any]:
        """For `Client.learn(**arguments)`."""
        return {k: v for k, v in vars(self).items() if v is not None and k != "notices"}

    def named(self, path: Path, names: Sequence[str]) -> "Log":
        """With these names, or with only these of the receivers that the file names."""
        powers, gains = self.power_dbm, self.received
        count = powers.shape[1] if powers is not None else 0 if gains is None else gains.shape[-2]
        if not self.names and len(names) != count:
            raise InvalidError(
                f"{path}: holds {counted(count, 'receiver')} without a name; give "
                f"{counted(count, 'name')}, not {len(names)}"
            )
        if not names:
            return self
        if not self.names:
            return replace(self, names=list(names))
        if count == len(names) == 1 and names[0] != self.names[0]:
            renamed = f"{path}: its receiver {self.names[0]!r} is taken as {names[0]!r}"
            return replace(self, names=list(names), notices=[*self.notices, renamed])
        if unknown := [name for name in names if name not in self.names]:
            raise InvalidError(f"{path}: has no receiver {unknown[0]!r}, only {listed(self.names)}")
        picked = [self.names.index(name) for name in names]
        others = [name for name in self.names if name not in names]
        return replace(
            self,
            names=list(names),
            power_dbm=None if powers is None else powers[:, picked],
            received=None if gains is None else gains[..., picked, :],
            notices=self.notices + unused(path, "receivers", others),
        )
