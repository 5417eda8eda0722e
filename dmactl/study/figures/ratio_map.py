"""Each method's power over the next one's, at the places where the users stood."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from dmactl.model.schema import Reals
from dmactl.study.figures.style import LOOKS, add_conditions, new_figure
from dmactl.study.results import Results, Row
from dmactl.study.trials import Record

_MARKERS = "oD^sv"


def ratio_map(results: Results, summary: list[Row]) -> dict[str, Figure]:
    methods = results.settings.methods
    pairs = list(pairwise(range(len(methods))))
    panels = [(value, pair) for value in results.records for pair in pairs]
    figure = new_figure(0.3 + 2.45 * len(panels))
    grid = figure.subplots(len(panels), 2, width_ratios=[1.8, 1], squeeze=False)
    for (plane, histogram), (value, (above, below)) in zip(grid, panels, strict=True):
        radiated = results.column(value, "radiated_power_mw")
        percent = 100 * radiated[:, above] / radiated[:, below]
        solved = percent[np.isfinite(percent)]
        low, high = np.percentile([*solved, 100], [2.5, 97.5])
        scale = Normalize(10 * np.floor(low / 10 - 1e-6), 10 * np.ceil(high / 10 + 1e-6))
        name = f"{LOOKS[methods[above]].label} / {LOOKS[methods[below]].label}"
        _draw_places(plane, results.records[value], percent, scale)
        plane.set_title(f"{name}, {value:g} dB target", loc="left")
        bins = np.linspace(scale.vmin or 0, scale.vmax or 0, 25)
        histogram.hist(np.clip(solved, bins[0], bins[-1]), bins, color="0.6", edgecolor="white")
        histogram.locator_params(axis="y", integer=True)
        histogram.axvline(100, color="black", linewidth=0.7)
        histogram.set(xlabel="Power ratio (%)\nEnd bins hold the tails", ylabel="Trials")
        histogram.set_title(f"{len(solved)} of {len(percent)} solved by both", loc="left")
    add_conditions(figure, results, "one marker shape for each user")
    return {"map": figure}


def _draw_places(axes: Axes, records: list[Record], percent: Reals, scale: Normalize) -> None:
    range_m = np.array([record["range_m"] for record in records])
    theta = np.radians([record["theta_deg"] for record in records])
    x_m, z_m = range_m * np.sin(theta), range_m * np.cos(theta)
    solved = np.isfinite(percent)
    for user in range(range_m.shape[1]):
        dots = axes.scatter(
            x_m[solved, user],
            z_m[solved, user],
            c=percent[solved],
            s=7 if len(records) > 300 else 14,
            marker=_MARKERS[user % len(_MARKERS)],
            cmap="viridis",
            norm=scale,
            linewidths=0,
        )
    if not solved.all():
        axes.plot(x_m[~solved].ravel(), z_m[~solved].ravel(), "kx", markersize=3, label="Unsolved")
        axes.legend(loc="upper right")
    reach_m = 1.04 * range_m.max()
    axes.set(xlim=(-reach_m, reach_m), ylim=(0, reach_m), aspect="equal")
    axes.set(xlabel="x, along the strips (m)", ylabel="z (m)")
    axes.figure.colorbar(dots, ax=axes, label="Power ratio (%)", extend="both", shrink=0.9)
