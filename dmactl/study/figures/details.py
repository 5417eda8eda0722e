"""Figures of a single solve: each element's weight, and each iteration's power."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dmactl.study.figures.style import (
    LOOKS,
    add_conditions,
    add_legend,
    complex_plane,
    log_y,
    new_figure,
)
from dmactl.study.results import Results, Row

_SMALLEST_CHANGE = 1e-8  # a logarithmic axis has no place for an iteration that changes nothing


def weights(results: Results, summary: list[Row]) -> dict[str, Figure]:
    return {
        "weights": _scatter(results, "weight", "Weight"),
        "received": _scatter(results, "received", "Element's received signal over the mean"),
    }


def _scatter(results: Results, quantity: str, label: str) -> Figure:
    methods, angles = results.settings.methods, list(results.records)
    figure = new_figure(0.75 + min(6.4 / len(methods), 2.5) * len(angles))
    grid = figure.subplots(len(angles), len(methods), sharex=True, sharey=True, squeeze=False)
    for row, theta_deg in zip(grid, angles, strict=True):
        row[0].set_ylabel(f"User at {theta_deg:g}°\nImaginary part")
        for axes, method in zip(row, methods, strict=True):
            complex_plane(axes, lorentzian=quantity == "weight")
            if details := _details(results, theta_deg, method, axes):
                points = details[f"{quantity}_re"], details[f"{quantity}_im"]
                axes.plot(*points, ".", markersize=2.5, color=LOOKS[method].color)
    for axes, method in zip(grid[0], methods, strict=True):
        axes.set_title(LOOKS[method].label.replace(" (", "\n("), fontsize=7)
    (left, right), (bottom, top) = grid[0, 0].get_xlim(), grid[0, 0].get_ylim()
    half = max(right - left, top - bottom, 1) / 2 * np.array([-1, 1])
    grid[0, 0].set(xlim=(left + right) / 2 + half, ylim=(bottom + top) / 2 + half)
    figure.supxlabel(f"{label}: real part", fontsize=8)
    add_conditions(figure, results)
    return figure


def convergence(results: Results, summary: list[Row]) -> dict[str, Figure]:
    figure = new_figure(0.6 + 2.5 * len(results.records))
    grid = figure.subplots(len(results.records), 2, squeeze=False)
    for (level, change), theta_deg in zip(grid, results.records, strict=True):
        for method in results.settings.methods:
            if details := _details(results, theta_deg, method, level):
                power_mw = np.array(details["power_mw"], dtype=np.float64)
                changes = np.maximum(np.abs(np.diff(power_mw)) / power_mw[1:], _SMALLEST_CHANGE)
                first = int(len(power_mw) > 1)  # the start would dwarf the rest
                level.plot(details["iteration"][first:], power_mw[first:], **LOOKS[method].line())
                change.plot(details["iteration"][1:], changes, **LOOKS[method].line())
        level.set_ylabel("Radiated power (mW)")
        change.set_ylabel("Relative change (floor: $10^{-8}$)")
        change.axhline(1e-4, color="0.5", linewidth=0.6, zorder=1.8)
        for axes in (level, change):
            axes.set_xlabel("Iteration (direct search: sweep)")
            axes.set_title(f"User at {theta_deg:g}°", loc="left")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.grid()
            log_y(axes)
    add_legend(figure, results.settings.methods)
    add_conditions(figure, results)
    return {"convergence": figure}


def _details(results: Results, theta_deg: float, method: str, axes: Axes) -> Any:
    """A method's details. If it has none, say why on the axes."""
    outcome = results.records[theta_deg][0]["outcomes"][method]
    if "details" not in outcome:
        text, height = f"{method}:\n{outcome['status']}", 0.75 - 0.15 * len(axes.texts)
        axes.text(0.5, height, text, ha="center", fontsize=7, transform=axes.transAxes)
    return outcome.get("details")
