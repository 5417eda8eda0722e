"""A folder's tables and figures, made from its journal."""

import csv
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from dmactl.study import statistics
from dmactl.study.figures import diagrams, save_figures
from dmactl.study.folder import Folder
from dmactl.study.results import Results, Row

_MOST_VALUES_SHOWN = 10


@dataclass
class Report:
    """What to show on the terminal."""

    headers: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def write_report(folder: Folder) -> Report:
    results = Results(folder)
    settings, report = results.settings, Report()
    total = settings.trials * len(settings.values)
    if results.count < total:
        report.remarks.append(
            f"{settings.study}: unfinished, with {results.count} of {total} trials"
        )
        if not results.count:
            return report
    summary = statistics.summary_rows(results)
    tables: dict[str, Iterable[Row]] = {
        "trials": results.trial_rows(),
        "draws": results.user_rows(),
        "details": results.detail_rows() if total else diagrams.mapping_rows(),
        "summary": summary,
        "ratios": statistics.ratio_rows(results),
        "timing": statistics.timing_rows(results),
    }
    for name, rows in tables.items():
        _write_csv(folder.path / f"{name}.csv", rows)
    pictures = save_figures(results, summary, folder.path)

    report.headers = [results.swept, "method", "solved", "mean power (mW)", "over fully digital"]
    shown = list(results.records)[:: math.ceil(len(results.records) / _MOST_VALUES_SHOWN) or 1]
    report.rows = [_line(row, results.swept) for row in summary if row[results.swept] in shown]
    if settings.study == "coupling":
        report.headers[3:] = (
            "ignoring: SINR (dB)",
            "ignoring, corrected:\npower over digital",
            "knowing:\npower over digital",
        )
    for status in ("infeasible", "failed"):
        if count := sum(row[status] for row in summary):
            solves = results.count * len(settings.methods)
            report.remarks.append(
                f"{settings.study}: {count} of {solves} solves {status}; trials.csv says why"
            )
    report.remarks += [f"Wrote {picture}, with its PDF and tables" for picture in pictures]
    return report


def _line(row: Row, swept: str) -> list[str]:
    def estimate(name: str) -> str:
        value, low, high = row[name], row[f"{name}_low"], row[f"{name}_high"]
        interval = f" ({low:.3g} to {high:.3g})" if math.isfinite(low) else ""
        return f"{value:.4g}{interval}" if math.isfinite(value) else "-"

    solved = f"{row['solved']} of {row['trials']}"
    names: tuple[str, ...] = "mean_radiated_mw", "geomean_over_digital"
    if row["study"] == "coupling":
        names = "mean_ignoring_worst_sinr_db", "geomean_ignoring_over_digital", names[1]
    return [f"{row[swept]:g}", row["method"], solved, *map(estimate, names)]


def _write_csv(path: Path, rows: Iterable[Row]) -> None:
    """No rows, no file. What is unknown is an empty cell."""
    rows = iter(rows)
    if (first := next(rows, None)) is None:
        return
    draft = path.with_name(f".{path.name}")
    with draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([first, _cells(first)])
        writer.writerows(map(_cells, rows))
    draft.replace(path)


def _cells(row: Row) -> list[object]:
    return [None if isinstance(cell, float) and math.isnan(cell) else cell for cell in row.values()]
