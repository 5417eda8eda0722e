"""The far-field cut: each stream's EIRP against angle."""

import math

import numpy as np
from matplotlib.figure import Figure

from dmactl.model import Aperture
from dmactl.model.field import eirp_mw, places_of
from dmactl.plots.common import new_figure, source_of, stream_labels
from dmactl.solution import Solution

_DYNAMIC_RANGE_DB = 50
_IN_THE_CUT_RAD = 0.02


def far_field(
    solution: Solution, aperture: Aperture | None = None, *, phi_deg: float = 0.0
) -> Figure:
    """Predicted EIRP of each stream in the plane at `phi_deg`; dotted lines mark its users.

    A learnt user's line is dashed, because its direction is an estimate.
    `aperture` is needed only for a solution that carries none.
    """
    aperture, radiated = source_of(solution, aperture)
    theta_deg = np.linspace(-90, 90, 1441)
    eirp_dbm = 10 * np.log10(eirp_mw(aperture, radiated, theta_deg, phi_deg) + 1e-30)
    figure = new_figure(8, 4.2)
    axes = figure.add_subplot()
    lines = axes.plot(theta_deg, eirp_dbm, linewidth=1.4)
    labels = stream_labels(solution)
    for user, place in enumerate(places_of(solution)[: len(lines)]):
        if place and (angle_deg := _angle_in_cut(place.position_m, phi_deg)) is not None:
            style = ":" if place.kind == "given" else "--"
            axes.axvline(angle_deg, color=lines[user].get_color(), linestyle=style, linewidth=1.2)
            labels[user] += "" if place.kind == "given" else f" (estimated {angle_deg:z.1f}°)"
    top_dbm = 5 * math.ceil(eirp_dbm.max() / 5 + 0.2)
    axes.set(xlim=(-90, 90), ylim=(top_dbm - _DYNAMIC_RANGE_DB, top_dbm), xticks=range(-90, 91, 15))
    axes.set(xlabel="θ from boresight (degrees)", ylabel="Predicted EIRP (dBm)")
    axes.set_title(
        f"Far field at φ = {phi_deg:g}° (beyond {aperture.fraunhofer_distance_m:.3g} m)", size=10
    )
    axes.grid(alpha=0.3)
    legend = figure.legend(lines, labels, loc="outside right upper", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _angle_in_cut(at: tuple[float, float, float], phi_deg: float) -> float | None:
    turned_m = complex(at[0], at[1]) * np.exp(-1j * math.radians(phi_deg))
    if abs(turned_m.imag) > _IN_THE_CUT_RAD * math.hypot(*at):
        return None
    return math.degrees(math.atan2(turned_m.real, at[2]))
