"""The form that every reader of an import returns: one complex response for each setting."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.frequency import value_at
from dmactl_calibration.importing.notices import notice
from dmactl_fileio.limits import MOST_VALUES

ORDERING = ("state", "code", "bias_v")
"""What can order an element's readings. The first that is present does."""
COUNTS = ("strip", "element", "state", "code")


@dataclass(frozen=True, eq=False)
class Readings:
    """Responses, and for each the strip, element, state, code, bias and frequency, where known."""

    source: Path
    response: NDArray[np.complex128]
    settings: dict[str, NDArray[np.float64]]
    where: Callable[[int], str]
    """The file, and line if it has lines, that a reading came from."""
    variables: dict[str, NDArray[np.object_]] = field(default_factory=dict)
    """Whatever else is stated of each reading, as text, by its heading."""
    unknown: tuple[str, ...] = ()
    """The variables that are columns, and so call for a warning even if they are constant."""
    header: str = ""

    def __post_init__(self) -> None:
        for name in COUNTS:
            values = self.settings.get(name, np.empty(0))
            wrong = np.flatnonzero((values != np.round(values)) | (values < 0) | (values >= 2**53))
            if wrong.size:
                raise TableError(
                    f"{self.where(wrong[0])}: {name} {values[wrong[0]]:g} must be a whole number, "
                    "0 or more"
                )

    def varying(self) -> list[str]:
        return [name for name, texts in self.variables.items() if (texts != texts[0]).any()]

    def take(self, index: NDArray[np.intp]) -> "Readings":
        where = self.where
        return replace(
            self,
            response=self.response[index],
            settings={name: values[index] for name, values in self.settings.items()},
            where=lambda place: where(index[place]),
            variables={name: texts[index] for name, texts in self.variables.items()},
        )

    def with_setting(self, settings: dict[str, NDArray[np.float64]], variable: str) -> "Readings":
        """With these settings in place of a variable."""
        others = {name: texts for name, texts in self.variables.items() if name != variable}
        return replace(self, settings=self.settings | settings, variables=others)

    def runs(self, names: list[str]) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """The readings in the order of these settings, and which of them start a new setting."""
        keys = np.array([self.settings[name] for name in names] or [np.zeros(len(self.response))])
        order = np.lexsort(keys[::-1])
        return order, np.append(True, (np.diff(keys[:, order]) != 0).any(axis=0))

    def has_repeats(self) -> bool:
        return not self.runs(list(self.settings))[1].all()

    def at_frequency(self, frequency_hz: float) -> "Readings":
        """One reading for each setting, from readings at one or more frequencies."""
        swept_hz = self.settings["frequency_hz"]
        names = [name for name in self.settings if name != "frequency_hz"]
        groups = self._groups(names, "frequency_hz")
        values = [
            value_at(swept_hz[group], self.response[group], frequency_hz, self.where(group[0]))
            for group in groups
        ]
        first = self.take(np.array([group[0] for group in groups]))
        settings = {name: first.settings[name] for name in names}
        return replace(first, response=np.array(values), settings=settings)

    def curves(self) -> tuple[tuple[int, ...], list[NDArray[np.intp]]]:
        """The antenna's shape, or () for one curve, and each element's readings in order."""
        ordering = next((name for name in ORDERING if name in self.settings), None)
        if ordering is None:
            raise TableError(f"{self.where(0)}: nothing gives the state, code or bias_v")
        if "element" not in self.settings:
            if "strip" in self.settings:
                raise TableError(f"{self.where(0)}: gives a strip, but no element")
            return (), self._groups([], ordering)
        placed = replace(self, settings={"strip": np.zeros(len(self.response))} | self.settings)
        groups = placed._groups(["strip", "element"], ordering)
        first = [group[0] for group in groups]
        places = np.column_stack([placed.settings[name][first] for name in ("strip", "element")])
        start = np.array([int("strip" in self.settings), 1])
        if (places.min(axis=0) == start).all():
            notice(f"{self.source}: strips and elements count from 1 here, and from 0 in the table")
        else:
            start[:] = 0
        return self._full_shape((places - start).astype(np.int64), start), groups

    def _full_shape(self, places: NDArray[np.int64], start: NDArray[np.int64]) -> tuple[int, int]:
        strips, elements = (int(last) + 1 for last in places.max(axis=0))
        if strips * elements != len(places):
            expected = np.column_stack(np.divmod(np.arange(len(places) + 1), elements))
            gap = np.append((places != expected[:-1]).any(axis=1), True).argmax()
            strip, element = expected[gap] + start
            raise TableError(
                f"{self.source}: nothing for strip {strip}, element {element}; give every element "
                "a curve, or give one curve with no strip or element"
            )
        return strips, elements

    def _groups(self, names: list[str], ordering: str) -> list[NDArray[np.intp]]:
        """Indices grouped by the named settings and sorted by another, which may not repeat."""
        keys = np.array([self.settings[name] for name in [*names, ordering]])
        order = np.lexsort(keys[::-1])
        changes = np.diff(keys[:, order]) != 0
        if (repeated := np.flatnonzero(~changes.any(axis=0))).size:
            earlier, later = order[repeated[0] : repeated[0] + 2]
            raise TableError(
                f"{self.where(later)}: {ordering} {self.settings[ordering][later]:g} was already "
                f"given by {self.where(earlier)}; keep one, or say which element each belongs to"
            )
        return np.split(order, np.flatnonzero(changes[:-1].any(axis=0)) + 1)


def joined(source: Path, parts: Sequence[Readings]) -> Readings:
    """One after the other. A variable that some of them lack is empty there."""
    if len(parts) == 1:
        return replace(parts[0], source=source)
    for part in parts:
        if part.settings.keys() != parts[0].settings.keys():
            raise TableError(
                f"{part.where(0)}: gives {', '.join(part.settings) or 'no setting'}, unlike "
                f"{parts[0].where(0)}; save all in the same way"
            )
    starts = np.cumsum([0, *(len(part.response) for part in parts)])
    wheres = [part.where for part in parts]

    def where(index: int) -> str:
        number = int(np.searchsorted(starts, index, side="right")) - 1
        return wheres[number](index - starts[number])

    names = dict.fromkeys(name for part in parts for name in part.variables)
    if len(names) * starts[-1] > MOST_VALUES:
        raise TableError(
            f"{source}: too large: its variables pass the limit of {MOST_VALUES:,} values"
        )
    variables = {name: np.full(starts[-1], "", dtype=object) for name in names}
    for part, start in zip(parts, starts, strict=False):
        for name, texts in part.variables.items():
            variables[name][start : start + len(texts)] = texts
    return Readings(
        source,
        np.concatenate([part.response for part in parts]),
        {name: np.concatenate([p.settings[name] for p in parts]) for name in parts[0].settings},
        where,
        variables,
    )
