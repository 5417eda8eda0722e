"""The near-field map: where each stream's power goes."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from dmactl.model import Aperture
from dmactl.model.field import Place, places_of, plane_points_m, received_power_mw
from dmactl.plots.common import new_figure, source_of, stream_labels
from dmactl.solution import Solution

_DYNAMIC_RANGE_DB = 40
_COLUMNS = 240
_ESTIMATED = {"estimate": "place", "direction": "direction"}
_Marker = tuple[int, str, Place]


def near_field(solution: Solution, aperture: Aperture | None = None) -> Figure:
    """Predicted power of each stream in the plane y = 0, with the users marked.

    A learnt user is a diamond at its estimate, or a dashed ray if it has no range.
    `aperture` is needed only for a solution that carries none.
    """
    aperture, radiated = source_of(solution, aperture)
    users, names = solution.users or [], stream_labels(solution)
    markers = [(k, names[k], at) for k, at in enumerate(places_of(solution)) if at]
    depth_m = 1.25 * max(
        (at.range_m for _, _, at in markers if at.range_m),
        default=aperture.fraunhofer_distance_m / 2 or 1,
    )
    points_m = plane_points_m(depth_m, _COLUMNS)
    power_dbm = 10 * np.log10(received_power_mw(aperture, radiated, points_m) + 1e-30)
    top_dbm = math.ceil(np.percentile(power_dbm, 99.5))

    streams = power_dbm.shape[-1]
    columns = math.ceil(math.sqrt(streams))
    rows = math.ceil(streams / columns)
    figure = new_figure(4.6 * columns + 1, 2.6 * rows + 0.4)
    for stream in range(streams):
        axes = figure.add_subplot(rows, columns, stream + 1)
        image = axes.imshow(
            power_dbm[..., stream],
            origin="lower",
            extent=(-depth_m, depth_m, 0, depth_m),
            cmap="magma",
            vmin=top_dbm - _DYNAMIC_RANGE_DB,
            vmax=top_dbm,
        )
        title = f"Stream for {names[stream]}" if users else names[stream]
        axes.set_title(title, fontsize=10, parse_math=False)
        axes.set(xlabel="x (m)", ylabel="z (m)")
        if stream + columns < streams:  # another panel lies below
            axes.set(xlabel="", xticklabels=[])
        if stream % columns:
            axes.set(ylabel="", yticklabels=[])
        _mark_users(axes, markers, stream, depth_m)
    figure.colorbar(image, ax=figure.axes, label="Predicted power (dBm)", shrink=0.85)
    return figure


def _mark_users(axes: Axes, markers: list[_Marker], stream: int, depth_m: float) -> None:
    outline = [withStroke(linewidth=2.5, foreground="black")]
    axes.autoscale(False)
    for user, name, place in markers:
        x_m, y_m, z_m = place.drawn_m(0.8 * depth_m)
        notes = [] if place.kind == "given" else [f"estimated {_ESTIMATED[place.kind]}"]
        notes += [f"y = {y_m:.2g} m"] * (place.is_off_the_plane and place.kind != "direction")
        notes += ["off this plane"] * (place.is_off_the_plane and place.kind == "direction")
        if place.kind == "direction":
            axes.plot([0, 2 * x_m], [0, 2 * z_m], "--", color="white", linewidth=0.8)
        else:
            shape = "D" if place.kind == "estimate" else "o" if user == stream else "x"
            axes.plot(x_m, z_m, shape, color="white", fillstyle="none", path_effects=outline)
        # Every panel shows every user, so an estimate's long label goes on its own panel only.
        is_brief = not notes or (place.kind != "given" and user != stream)
        axes.annotate(
            name if is_brief else f"{name} ({', '.join(notes)})",
            (x_m, z_m),
            xytext=(0, -13 if user % 2 else 7),  # so that neighbours' labels do not overprint
            textcoords="offset points",
            ha="center",
            color="white",
            fontsize=8,
            path_effects=outline,
            parse_math=False,
        )
