"""Curves of power against the swept value."""

from fractions import Fraction
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from dmactl.model.schema import Reals
from dmactl.study.figures.style import LOOKS, add_conditions, add_legend, log_y, new_figure
from dmactl.study.results import Results, Row

_X_LABELS = {
    "theta_deg": "Angle from boresight (°)",
    "sinr_db": "SINR target (dB)",
    "users": "Number of users",
    "spacing_wavelengths": "Element spacing (wavelengths)",
    "states": "Number of states",
    "tuning_range_percent": "Tuning range reached (% of states)",
    "efficiency_percent": "Elements' efficiency (%)",
}
_LOGARITHMIC = ("states", "spacing_wavelengths")
_MOST_MARKERS = 12
_DODGE = 0.006  # of the axis


def power(results: Results, summary: list[Row]) -> dict[str, Figure]:
    random = results.settings.definition.is_random
    panels = {
        "mean_radiated_mw": ("Mean radiated" if random else "Radiated") + " power (mW)",
        "geomean_over_digital": "Power over fully digital" + "\n(geometric mean)" * random,
    }
    return _figure(results, summary, panels)


def drive(results: Results, summary: list[Row]) -> dict[str, Figure]:
    panels = {
        "geomean_radiated_mw": "Radiated power (mW, geometric mean)",
        "geomean_drive_mw": "Drive power (mW, geometric mean)",
    }
    return _figure(results, summary, panels)


def coupling(results: Results, summary: list[Row]) -> dict[str, Figure]:
    panels = {
        "mean_ignoring_worst_sinr_db": "Coupling ignored:\nworst user's SINR (dB, mean)",
        "geomean_ignoring_over_digital": "Ignored, precoders corrected:\npower over fully digital",
        "geomean_over_digital": "Coupling known:\npower over fully digital",
    }
    figures = _figure(results, summary, panels)
    powers = figures["coupling"].axes[1:3]
    lows, highs = zip(*(axes.get_ylim() for axes in powers), strict=True)
    for axes in powers:
        axes.set_ylim(min(lows), max(highs))
        log_y(axes)
    return figures


def _figure(results: Results, summary: list[Row], panels: dict[str, str]) -> dict[str, Figure]:
    unsolved = any(row["solved"] < row["trials"] for row in summary)
    figure = new_figure(4.4 if unsolved else 3.3)
    layout: list[Any] = [list(panels)] + [["unsolved"] * len(panels)] * unsolved
    grid = figure.subplot_mosaic(layout, height_ratios=[3, 1][: len(layout)])
    methods = results.settings.methods
    for index, method in enumerate(methods):
        rows = [row for row in summary if row["method"] == method]
        x = list(results.records)
        beside = _dodged(results, index - (len(methods) - 1) / 2)
        # On a dense sweep, stagger the markers so that curves which coincide can both be seen.
        stride = -(-len(x) // _MOST_MARKERS)
        line = LOOKS[method].line()
        line["markevery"] = (index * stride // len(methods), stride)
        for name in panels:
            middle, low, high = ([row[name + end] for row in rows] for end in ("", "_low", "_high"))
            grid[name].plot(x, middle, **line)
            grid[name].vlines(beside, low, high, color=line["color"], linewidth=0.7, alpha=0.8)
        if unsolved:
            grid["unsolved"].plot(x, [row["trials"] - row["solved"] for row in rows], **line)
    for letter, (name, axes) in zip("abcd", grid.items(), strict=False):
        axes.set_title(f"({letter})", loc="left")
        axes.grid()
        _x_axis(axes, results)
        if name in panels:
            axes.set_ylabel(panels[name])
            if not np.isfinite(axes.dataLim.y1):
                axes.text(0.5, 0.5, "Nothing was solved", ha="center", transform=axes.transAxes)
            elif name.endswith("_mw") or (axes.dataLim.y1 > 5 and not name.endswith("_db")):
                log_y(axes)
        else:
            axes.set_title(f"({letter}) Infeasible or failed, and so left out above", loc="left")
            axes.set_ylabel("Trials")
            axes.margins(y=0.15)
            axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    add_legend(figure, methods)
    barred = any(row["solved"] > 1 for row in summary)
    add_conditions(figure, results, *["with 95 % intervals"] * barred)
    return {results.settings.study: figure}


def _dodged(results: Results, steps: float) -> Reals:
    """The swept values, moved a little sideways so that intervals do not hide each other."""
    values = np.array(list(results.records))
    if results.swept in _LOGARITHMIC:
        return np.asarray(values * (values[-1] / values[0]) ** (_DODGE * steps))
    return np.asarray(values + np.ptp(values) * _DODGE * steps)


def _x_axis(axes: Axes, results: Results) -> None:
    values = list(results.records)
    axes.set_xlabel(_X_LABELS[results.swept])
    axes.update_datalim([(value, 0) for value in values], updatey=False)
    if results.swept in _LOGARITHMIC:
        axes.set_xscale("log", base=2)
        axes.xaxis.set_minor_locator(NullLocator())
    if len(values) <= _MOST_MARKERS:
        axes.set_xticks(values, [_tick(value, results.swept) for value in values])


def _tick(value: float, swept: str) -> str:
    fraction = Fraction(value).limit_denominator(9)
    exact = swept == "spacing_wavelengths" and float(fraction) == value
    return str(fraction) if exact else f"{value:g}"
