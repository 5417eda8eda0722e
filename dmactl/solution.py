"""The public `Solution`: the model's data, with methods to save, load and display it."""

from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Self

from dmactl.files.solutions import load_solution, save_solution
from dmactl.model.solution import SolutionData, stream_names
from dmactl.model.users import location_of

_SINR_COLUMNS = {
    "sinr_db": "predicted (dB)",
    "worst_case_sinr_db": "worst case (dB)",
    "measured_sinr_db": "measured (dB)",
}
_FACTS = {
    "generation": ("generation", "{}"),
    "method": ("method", "{}"),
    "delivery": ("delivery", "{}"),
    "radiated_power_mw": ("radiated power, predicted", "{:.4g} mW"),
    "drive_power_mw": ("drive power", "{:.4g} mW"),
    "digital_bound_mw": ("fully digital bound", "{:.4g} mW"),
    "gap_to_bound_db": ("above the bound", "{:.2f} dB"),
}


class Solution(SolutionData):
    """A pattern, its precoders and what they are predicted to deliver; see `SolutionData`."""

    def save(self, path: str | Path) -> None:
        """Write a `.mat`, `.npz` or `.json` file, whole or not at all."""
        save_solution(self, Path(path))

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a file from `save`, or the output of a command's `--json`."""
        return cls(**vars(load_solution(Path(path))))

    def _repr_html_(self) -> str:
        return _html(self)


def _html(solution: Solution) -> str:
    """Two small tables, in a notebook's own style."""
    facts = [
        (title, form.format(value))
        for name, (title, form) in _FACTS.items()
        if (value := getattr(solution, name)) is not None
    ]
    if solution.aperture is not None:
        facts.append(("strips × elements", "{} × {}".format(*solution.aperture.shape)))
        if solution.aperture.strips_per_feed > 1:
            facts.append(("RF chains", str(solution.aperture.feeds)))
    if solution.precoders is None:
        facts.append(("precoders", "none: transmit nothing"))
    if solution.best_effort:
        facts.append(("best effort", f"{solution.target_fraction:.3g} of each target"))
    facts += [("warning", text) for text in solution.warnings]
    return f"<div>{_users_table(solution)}<table>{''.join(map(_row, facts))}</table></div>"


def _users_table(solution: Solution) -> str:
    if not solution.users:
        return ""
    shown = [name for name in _SINR_COLUMNS if getattr(solution, name) is not None]
    rows = [_row(["user", "x, y, z (m)", "target (dB)", *map(_SINR_COLUMNS.get, shown)], "th")]
    names = stream_names(solution)
    for index, user in enumerate(solution.users):
        at = location_of(user)
        place = "measured channel" if at is None else ", ".join(f"{m:z.3g}" for m in at)
        values_db = [user["sinr_db"], *(getattr(solution, name)[index] for name in shown)]
        rows.append(_row([names[index], place, *(f"{db:.2f}" for db in values_db)]))
    return f"<table>{''.join(rows)}</table>"


def _row(cells: Iterable[object], tag: str = "td") -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"
