"""A folder's finished trials, sorted so that results do not depend on which ended first."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dmactl.model.schema import Reals
from dmactl.study import coupling
from dmactl.study.folder import Folder
from dmactl.study.trials import Record

Row = dict[str, Any]

_OUTCOME_COLUMNS = (
    "status",
    "radiated_power_mw",
    "drive_power_mw",
    "digital_bound_mw",
    "worst_sinr_db",
    "iterations",
    "note",
)


class Results:
    def __init__(self, folder: Folder) -> None:
        self.settings = folder.settings()
        self.swept = self.settings.definition.swept
        self.records: dict[float, list[Record]] = {}  # for each value that has any
        unique = {(record["value"], record["trial"]): record for record in folder.records()}
        for value, trial in sorted(unique):
            self.records.setdefault(value, []).append(unique[value, trial])
        self.count = len(unique)

    def column(self, value: float, name: str) -> Reals:
        """`[trial][method]`; NaN where the method found no solution."""
        rows = [
            [record["outcomes"][method].get(name) for method in self.settings.methods]
            for record in self.records[value]
        ]
        return np.array(rows, dtype=np.float64)

    def key(self, value: float) -> Row:
        """The columns that begin every table."""
        return {"study": self.settings.study, self.swept: value if value % 1 else int(value)}

    def trial_rows(self) -> Iterator[Row]:
        columns = _OUTCOME_COLUMNS + coupling.COLUMNS * (self.settings.study == "coupling")
        for value, record, method, outcome in self._outcomes():
            scene = {"users": len(record["range_m"]), "sinr_db": self.settings.sinr_db}
            yield (
                self.key(value)
                | {"trial": record["trial"], "method": method}
                | {name: entry for name, entry in scene.items() if name != self.swept}
                | {"solver_seed": record["seed"]}
                | {name: outcome.get(name) for name in columns}
            )

    def user_rows(self) -> Iterator[Row]:
        for value, records in self.records.items():
            for record in records:
                places = zip(record["range_m"], record["theta_deg"], strict=True)
                for user, (range_m, theta_deg) in enumerate(places):
                    place = {"user": user, "range_m": range_m, "theta_deg": theta_deg}
                    yield self.key(value) | {"trial": record["trial"]} | place

    def detail_rows(self) -> Iterator[Row]:
        """One row for each element or iteration, in the studies that keep those."""
        for value, _, method, outcome in self._outcomes():
            details = outcome.get("details", {})
            for cells in zip(*details.values(), strict=True):
                yield self.key(value) | {"method": method} | dict(zip(details, cells, strict=True))

    def _outcomes(self) -> Iterator[tuple[float, Record, str, dict[str, Any]]]:
        for value, records in self.records.items():
            for record in records:
                for method in self.settings.methods:
                    yield value, record, method, record["outcomes"][method]
