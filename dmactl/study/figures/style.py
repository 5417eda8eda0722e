"""What the figures share. Colours are Okabe and Ito's; markers and dashes carry them into grey."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from dmactl.model.wording import counted
from dmactl.study.results import Results

WIDTH_IN = 7.16  # two columns of an IEEE page


class Look(NamedTuple):
    label: str
    color: str
    marker: str
    dashes: Any

    def line(self) -> dict[str, Any]:
        # Hollow, because methods often coincide.
        return {
            "color": self.color,
            "marker": self.marker,
            "linestyle": self.dashes,
            "markerfacecolor": "none",
        }


LOOKS = {
    "arlch": Look("ARLCH", "#D55E00", "o", "-"),
    "lceh": Look("LCEH", "#009E73", "^", "-."),
    "lcush": Look("LCUSH", "#0072B2", "s", "--"),
    "lcph": Look("LCPH", "#CC79A7", "v", (0, (5, 1, 1, 1, 1, 1))),
    "gmlch": Look("GMLCH", "#882255", "p", (0, (3, 3))),
    "admm-sca": Look("ADMM-SCA (reconstructed)", "#E69F00", "x", ":"),
    "direct": Look("Direct search", "#000000", "D", (0, (7, 1.5))),
    "direct-drive": Look("Direct search for least drive", "#777777", "P", ":"),
    "unrestricted": Look("Unrestricted", "#56B4E9", "+", (0, (2, 1))),
    "digital": Look("Fully digital", "#777777", "*", "-"),
}


def new_figure(height_in: float) -> Figure:
    return Figure(figsize=(WIDTH_IN, height_in), layout="constrained")


def add_legend(figure: Figure, methods: tuple[str, ...]) -> None:
    handles = [Line2D([], [], label=LOOKS[each].label, **LOOKS[each].line()) for each in methods]
    columns = len(methods) if len(methods) < 5 else min(4, (len(methods) + 1) // 2)
    figure.legend(handles=handles, loc="outside lower center", ncols=columns)


def add_conditions(figure: Figure, results: Results, *more: str) -> None:
    """One line above the panels, so that a figure copied elsewhere still says what it shows."""
    settings = results.settings
    strips, elements = settings.aperture.shape
    parts = {
        "spacing_wavelengths": f"{strips} × {elements} elements",
        "users": counted(settings.users, "user"),
        "sinr_db": f"{settings.sinr_db:g} dB target",
    }
    if settings.aperture.strips_per_feed > 1:
        parts["feeds"] = counted(settings.aperture.feeds, "RF chain")
    parts.pop(results.swept, None)
    words = [
        *parts.values(),
        f"table {settings.table}" if settings.quantize else "continuous weights",
    ]
    if not (settings.aperture.attenuation_per_m or settings.aperture.propagation_rad_per_m):
        words.append("H = I")
    if settings.definition.is_random:
        counts = sorted({len(records) for records in results.records.values()})
        trials = " to ".join(dict.fromkeys(map(str, (counts[0], counts[-1]))))
        words.append(f"{trials} trial{'s' * (counts[-1] > 1)}")
    figure.suptitle("Predicted for " + ", ".join([*words, *more]), fontsize=7, color="0.3")


def log_y(axes: Axes) -> None:
    """A logarithmic axis that has plain numbers, and enough of them, over a short span."""
    if not 0 < axes.dataLim.y1 < np.inf:
        return
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    if high / low < 300:
        steps = (1, 2, 5) if high / low > 12 else (1, 1.5, 2, 3, 4, 5, 7)
        axes.yaxis.set_major_locator(LogLocator(subs=steps))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())


def complex_plane(axes: Axes, *, lorentzian: bool) -> None:
    axes.set_aspect("equal")
    axes.axhline(0, color="0.85", linewidth=0.5, zorder=0)
    axes.axvline(0, color="0.85", linewidth=0.5, zorder=0)
    if lorentzian:
        draw_circle(axes, 0.5j, 0.5, color="0.45", linewidth=0.7)


def draw_circle(axes: Axes, centre: complex, radius: float, **style: Any) -> None:
    points = centre + radius * np.exp(2j * np.pi * np.linspace(0, 1, 181))
    axes.plot(points.real, points.imag, zorder=1, **style)
