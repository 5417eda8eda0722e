"""One picture of a table: response against bias, the locus, and maps of the elements."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.inspection import (
    coupling_db,
    faulty_elements,
    loss_db,
    off_code,
    phase_span_deg,
    working_elements,
)
from dmactl_calibration.resampling import unwrapped_phase
from dmactl_calibration.table import CalibrationTable
from dmactl_fileio.atomic import replacing

FORMATS = ("png", "pdf", "svg")
_MOST_CURVES = 256
_MOST_MARKED_STATES = 64
_FEW_STATES = 4
_FAULT_MARKERS = {"dead": "X", "stuck": "s"}


def save_plot(table: CalibrationTable, path: Path) -> None:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise TableError(f"{path}: a plot's name must end in .{', .'.join(FORMATS)}")
    with replacing(path, TableError) as stream:
        plot_table(table).savefig(stream, format=kind, dpi=130)


def plot_table(table: CalibrationTable) -> Figure:
    """A figure that needs no display. A table with one curve has no maps."""
    curves = ["amplitude", "amplitude", "phase", "phase", "locus", "locus"]
    maps = ["span", "loss", "coupling"] if table.network else ["span", "loss"]
    below = [name for name in maps for _ in range(len(curves) // len(maps))]
    rows = [curves] if table.is_shared else [curves, below]
    figure = Figure(figsize=(13, 4.3 * len(rows)), layout="constrained")
    axes = figure.subplot_mosaic(rows)  # type: ignore[arg-type]
    at = f" at {table.frequency_hz / 1e9:g} GHz" if table.frequency_hz else ""
    figure.suptitle(f"Table {table.identifier}{at}: {table.origin}", parse_math=False)
    is_switched = off_code(table) is not None
    (_draw_on_and_off if is_switched else _draw_curves)(
        table, axes["amplitude"], axes["phase"], axes["locus"]
    )
    _draw_circle(axes["locus"])
    for name in curves[::2]:
        axes[name].grid(alpha=0.3)
    if not table.is_shared:
        if is_switched:
            _draw_map(table, axes["span"], _phase_when_on_deg(table), "Phase when on (°)")
        else:
            _draw_map(table, axes["span"], phase_span_deg(table), "Phase span (°)")
        _draw_map(table, axes["loss"], loss_db(table)[0], "Loss of the strongest state (dB)")
    if table.network:
        strip, element = np.array(table.response.shape[:2]) // 2
        title = f"Coupling to strip {strip}, element {element} (dB)"
        _draw_map(table, axes["coupling"], coupling_db(table, strip, element), title)
    return figure


def _draw_curves(table: CalibrationTable, amplitude: Axes, phase: Axes, locus: Axes) -> None:
    label, control = _control(table)
    working = working_elements(table)
    controls = np.broadcast_to(control, table.response.shape)[working]
    responses = table.response[working] / np.abs(table.response).max()
    stride = max(1, -(-len(responses) // _MOST_CURVES))
    style: dict[str, Any] = {"color": "C0", "linewidth": 1.5}
    if len(responses) > 1:
        style |= {"linewidth": 0.6, "alpha": max(0.2, len(responses) ** -0.3)}
    if table.state_count <= (_MOST_MARKED_STATES if len(responses) == 1 else _FEW_STATES):
        style["marker"] = "."
    for values, response in zip(controls[::stride], responses[::stride], strict=True):
        order = np.argsort(values, kind="stable")
        curve = _turned_to_lorentzian(response[order])
        off = np.where(curve == 0, np.nan, 1.0)
        phase_deg = np.degrees(unwrapped_phase(curve))
        amplitude.plot(values[order], 20 * np.log10(np.abs(curve) * off), **style)
        phase.plot(values[order], (phase_deg - phase_deg[0]) * off, **style)
        locus.plot(curve.real, curve.imag, **style)
    amplitude.set(xlabel=label, ylabel="dB, from the strongest state", title="Amplitude")
    amplitude.set_ylim(min(amplitude.get_ylim()[0], -1), max(amplitude.get_ylim()[1], 0.1))
    phase.set(xlabel=label, ylabel="Degrees, from the first point", title="Phase")


def _draw_on_and_off(table: CalibrationTable, amplitude: Axes, phase: Axes, locus: Axes) -> None:
    """Two states make no curve, and an off state has no decibels or phase. So: a point for each."""
    working = working_elements(table)
    responses = table.response[working] / np.abs(table.response).max()
    off, on = np.argsort(np.abs(responses).mean(axis=0))
    responses = responses * 1j * np.exp(-1j * np.angle(responses[:, on].sum()))
    numbers = np.flatnonzero(working)
    codes = np.arange(2) if table.codes is None else table.codes.reshape(-1, 2)[0]
    style: dict[str, Any] = {"linestyle": "none", "markersize": 10 if table.is_shared else 3}
    for state, name, marker in ((on, "on", "o"), (off, "off", "s")):
        points, label = responses[:, state], f"code {codes[state]}: {name}"
        amplitude.plot(numbers, np.abs(points), marker=marker, label=label, **style)
        locus.plot(points.real, points.imag, marker=marker, **style)
    phase.plot(numbers, np.angle(responses[:, on] / 1j, deg=True), marker="o", **style)
    amplitude.set(ylabel="Share of the strongest state's", title="Amplitude", ylim=(-0.05, 1.05))
    amplitude.legend(loc="lower right", bbox_to_anchor=(1, 0.1))
    phase.set(ylabel="Degrees, from the elements' mean", title="Phase when on")
    phase.set_ylim(min(phase.get_ylim()[0], -10), max(phase.get_ylim()[1], 10))
    for each in (amplitude, phase):
        each.set_xlabel("Element, counted strip by strip")
        if table.is_shared:
            each.set(xlabel="", xticks=[0], xticklabels=["every element"])


def _phase_when_on_deg(table: CalibrationTable) -> NDArray[np.float64]:
    strongest = np.abs(table.response).argmax(axis=-1, keepdims=True)
    on = np.take_along_axis(table.response, strongest, axis=-1)[..., 0]
    return np.asarray(np.angle(on * on[working_elements(table)].sum().conj(), deg=True))


def _draw_circle(locus: Axes) -> None:
    circle = 0.5j + 0.5 * np.exp(2j * np.pi * np.linspace(0, 1, 181))
    locus.plot(circle.real, circle.imag, "k--", linewidth=1)
    locus.set(xlabel="Real", ylabel="Imaginary", title="Locus and Lorentzian circle (dashed)")
    locus.set_aspect("equal", adjustable="datalim")


def _control(table: CalibrationTable) -> tuple[str, NDArray[Any]]:
    if table.bias_v is not None:
        return "Bias (V)", table.bias_v
    if table.codes is not None:
        return "Code", table.codes
    return "State", np.arange(table.state_count)


def _turned_to_lorentzian(curve: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Remove the arbitrary reference phase: put the best circle through 0 above the real axis."""
    # A circle through the origin with centre c has |z|² = 2 Re(conj(c) z), which is linear in c.
    points = np.column_stack([curve.real, curve.imag])
    centre = np.linalg.lstsq(2 * points, np.abs(curve) ** 2)[0]
    return np.asarray(curve * 1j * np.exp(-1j * np.arctan2(centre[1], centre[0])))


def _draw_map(table: CalibrationTable, axes: Axes, values: NDArray[np.float64], title: str) -> None:
    shown = np.where(working_elements(table), values, np.nan)
    image = axes.imshow(shown, origin="lower", aspect="auto", interpolation="nearest")
    axes.figure.colorbar(image, ax=axes)
    axes.set(xlabel="Element", ylabel="Strip", title=title)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for fault, marker in _FAULT_MARKERS.items():
        if places := faulty_elements(table, f"{fault}_elements"):
            strips, elements = np.transpose(places)
            axes.scatter(elements, strips, marker=marker, color="red", label=fault)
            axes.legend(loc="upper right", bbox_to_anchor=(1, -0.06), ncols=2, frameon=False)
