"""Each user's SINR across the band."""

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dmactl.errors import InvalidError
from dmactl.plots.common import new_figure, stream_labels
from dmactl.solution import Solution

_LEAST_SPAN_DB = 6  # or a flat prediction would fill the axis with rounding error


def band(solution: Solution) -> Figure:
    """Predicted SINR on each tone as lines, and the last measurement, if any, as dots."""
    predicted_db, measured_db = solution.tone_sinr_db, solution.measured_tone_sinr_db
    if solution.offsets_hz is None or (predicted_db is None and measured_db is None):
        raise InvalidError("this solution has no SINR for each tone; solve with offsets_hz")
    order = solution.offsets_hz.argsort()
    offsets_mhz = solution.offsets_hz[order] / 1e6
    figure = new_figure(8, 4.2)
    axes = figure.add_subplot()
    handles = []
    for user, name in enumerate(stream_labels(solution)):
        colour = f"C{user % 10}"
        if solution.users:
            axes.axhline(
                solution.users[user]["sinr_db"], color="0.7", linewidth=4, alpha=0.3, zorder=0
            )
        if predicted_db is not None:
            tick = "_" if len(order) == 1 else ""
            axes.plot(
                offsets_mhz, predicted_db[order, user], color=colour, marker=tick, linewidth=1.2
            )
        if measured_db is not None:
            axes.plot(offsets_mhz, measured_db[order, user], "o", color=colour, markersize=3.5)
        handles.append(Line2D([], [], color=colour, linewidth=5, label=name))
    if predicted_db is not None:
        handles.append(Line2D([], [], color="0.3", linewidth=1.2, label="predicted"))
    if solution.users:
        handles.append(Line2D([], [], color="0.7", linewidth=4, alpha=0.5, label="target"))
    if measured_db is not None:
        handles.append(Line2D([], [], color="0.3", linestyle="", marker="o", label="last measured"))
    low_db, high_db = axes.get_ylim()
    margin_db = max(_LEAST_SPAN_DB - (high_db - low_db), 0) / 2
    axes.set(xlabel="Offset from the carrier (MHz)", ylabel="SINR (dB)")
    axes.set_ylim(low_db - margin_db, high_db + margin_db)
    axes.grid(alpha=0.3)
    labels = [str(handle.get_label()) for handle in handles]
    legend = figure.legend(handles, labels, loc="outside right upper", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure
