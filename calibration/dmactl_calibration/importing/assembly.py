"""Arrange readings as a table's arrays, as they were taken or on a DAC's levels, and check them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.notices import notice
from dmactl_calibration.importing.readings import Readings
from dmactl_calibration.inspection import phase_span_deg
from dmactl_calibration.resampling import Dac, interpolate_response, unwrapped_phase, within
from dmactl_calibration.table import CalibrationTable

Arrays = dict[str, Any]
"""The `response`, `codes` and `bias_v` of a table."""

# Beyond this, the phase may as well have gone the other way round.
_DOUBTFUL_STEP_DEG = 120.0
_SAME_PHASE_DEG = 0.5
_HIGHEST_BIAS_V = 300.0  # above a MEMS switch's or a ferroelectric film's
_MAX_RESPONSES = 2**26  # 1 GiB


def as_measured(readings: Readings) -> Arrays:
    """One state for each reading of an element."""
    shape, curves = readings.curves()
    for curve in curves:
        if len(curve) != len(curves[0]):
            raise TableError(
                f"{readings.where(curve[0])}: this element has {len(curve)} readings, but the "
                f"first has {len(curves[0])}; complete the data, or resample with --levels"
            )
    index = np.reshape(curves, (*shape, -1))
    settings = {name: values[index] for name, values in readings.settings.items()}
    if "state" in settings:
        _check_states(readings, index, settings)
    return {
        "response": readings.response[index],
        "codes": _shared_if_alike(settings.get("code")),
        "bias_v": _shared_if_alike(settings.get("bias_v")),
    }


def _check_states(readings: Readings, index: NDArray[np.intp], settings: Arrays) -> None:
    # Beside a code or a bias, the state only gives the order. Alone, it is what a board is sent.
    states = settings["state"]
    start = states.min() if "code" in settings or "bias_v" in settings else 0
    expected = np.broadcast_to(start + np.arange(states.shape[-1]), states.shape)
    if (wrong := states != expected).any():
        raise TableError(
            f"{readings.where(index[wrong][0])}: state {states[wrong][0]:g} comes where "
            f"{expected[wrong][0]:g} should; states count from 0 without gaps. If these numbers "
            "are what the board is sent, call them code, with --column or --name-pattern"
        )


def _shared_if_alike(values: NDArray[np.float64] | None) -> NDArray[np.float64] | None:
    if values is None or values.ndim == 1:
        return values
    return values[0, 0] if (values == values[0, 0]).all() else values


def on_levels(readings: Readings, dac: Dac) -> Arrays:
    """One state for each level, interpolated over bias, or over code where there is no bias."""
    codes, bias_v = np.arange(dac.levels), dac.bias_v
    if bias_v is not None and "bias_v" in readings.settings:
        axis, wanted = "bias_v", bias_v
    elif "code" in readings.settings:
        axis, wanted = "code", codes.astype(np.float64)
    elif "bias_v" in readings.settings:
        raise TableError(f"{readings.source}: to resample biases, give the DAC's --bias-range too")
    else:
        raise TableError(
            f"{readings.source}: gives only states, and resampling needs the bias or code of "
            "each; say which they are with --name-pattern or --column"
        )
    kept = {
        name: readings.settings[name]
        for name in ("strip", "element", axis)
        if name in readings.settings
    }
    shape, curves = Readings(readings.source, readings.response, kept, readings.where).curves()
    measured_at = kept[axis]
    usable = _measured_levels(readings, curves, axis, wanted, dac)
    if len(curves) * usable.sum() > _MAX_RESPONSES:
        raise TableError(f"{len(curves)} curves of {usable.sum()} levels are too many; use fewer")
    _notice_large_steps(readings, curves)
    response = [
        interpolate_response(measured_at[curve], readings.response[curve], wanted[usable])
        for curve in curves
    ]
    if bias_v is None and "bias_v" in readings.settings:
        notice("the table has no biases, because --levels was given without --bias-range")
    return {
        "response": np.reshape(response, (*shape, -1)),
        "codes": codes[usable],
        "bias_v": None if bias_v is None else bias_v[usable],
    }


def _measured_levels(
    readings: Readings,
    curves: list[NDArray[np.intp]],
    axis: str,
    wanted: NDArray[np.float64],
    dac: Dac,
) -> NDArray[np.bool_]:
    if lone := [curve[0] for curve in curves if len(curve) < 2]:
        raise TableError(f"{readings.where(lone[0])}: one reading is too few to resample")
    measured_at = readings.settings[axis]
    low = max(measured_at[curve[0]] for curve in curves)
    high = min(measured_at[curve[-1]] for curve in curves)
    usable = within(wanted, low, high)
    if not usable.all():
        extent = (
            f"{readings.source}: {axis} was measured from {low:g} to {high:g}, but the DAC goes "
            f"from {wanted[0]:g} to {wanted[-1]:g}"
        )
        if usable.sum() < 2:
            raise TableError(f"{extent}; fewer than two of its levels lie within the measurements")
        if not dac.drop_unmeasured:
            raise TableError(
                f"{extent}. Nothing is extrapolated: add --drop-unmeasured to keep only the "
                f"{usable.sum()} levels within the measurements"
            )
    return usable


def _notice_large_steps(readings: Readings, curves: list[NDArray[np.intp]]) -> None:
    for curve in curves:
        steps_deg = np.degrees(np.abs(np.diff(unwrapped_phase(readings.response[curve]))))
        if steps_deg.max() > _DOUBTFUL_STEP_DEG:
            notice(
                f"{readings.where(curve[steps_deg.argmax() + 1])}: phase jumps by "
                f"{steps_deg.max():.0f}° from the reading before, and was taken to go the shorter "
                "way round; measure in finer steps there"
            )
            return


def notice_doubts(table: CalibrationTable, source: object) -> None:
    """Warn of a table that makes little sense."""
    span_deg, amplitude = float(phase_span_deg(table).max()), np.abs(table.response)
    # An element that is switched on and off needs no second phase.
    is_switch = table.state_count == 2 and amplitude.min() < 0.1 * amplitude.max()
    if span_deg < _SAME_PHASE_DEG and not is_switch:
        notice(f"{source}: the phase is the same in every state; was the right column read?")
    elif span_deg < 2 * np.pi and not is_switch:
        notice(f"{source}: the phase spans only {span_deg:.1f}°; were radians read as degrees?")
    if table.bias_v is None:
        return
    if (highest_v := np.abs(table.bias_v).max()) > _HIGHEST_BIAS_V:
        notice(f"{source}: the bias reaches {highest_v:g} V; is it in millivolts, or a code?")
    steps = np.diff(table.bias_v)
    if table.codes is not None and ((steps > 0).any(axis=-1) & (steps < 0).any(axis=-1)).any():
        notice(f"{source}: the bias both rises and falls from code to code")
