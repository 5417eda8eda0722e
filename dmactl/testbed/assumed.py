"""The tables that stand in until an antenna has been measured: ideal, a varactor or a diode."""

from dataclasses import replace
from typing import Any

import numpy as np

from dmactl.config import Config
from dmactl.config.hardware import HardwareSettings
from dmactl.config.simulator import VARACTOR_KEYS, SimulatorSettings
from dmactl.errors import InvalidError
from dmactl.model.schema import Complexes, Integers
from dmactl_calibration import CalibrationTable
from dmactl_calibration.plans import typical_curve
from dmactl_calibration.table import IDEAL_ORIGIN
from dmactl_drivers.boards import DacSettings
from dmactl_simulator import Element

DATASHEET_ORIGIN = "the simulated varactor's datasheet"
VARACTOR_ORIGIN = "a typical varactor"
CODE_0_OFF_ORIGIN = "ideal, with code 0 off"
ASSUMED_ORIGINS = (IDEAL_ORIGIN, VARACTOR_ORIGIN, CODE_0_OFF_ORIGIN)
_MOST_STATES = 256


def assumed_table(config: Config) -> CalibrationTable:
    """The table in force when the configuration names no file."""
    table, off_code = _with_code_1_off(config), config.calibration.off_code
    if off_code is not None and (table.state_count != 2 or table.origin != IDEAL_ORIGIN):
        raise InvalidError('calibration.off_code: is for two states; set element = "diode"')
    if off_code == 0:
        return CalibrationTable(table.response[::-1], origin=CODE_0_OFF_ORIGIN)
    return table


def _with_code_1_off(config: Config) -> CalibrationTable:
    backend, element = config.backend, config.calibration.element
    if states := 2 if element == "diode" else config.calibration.ideal_states:
        return CalibrationTable.ideal(states)
    if isinstance(backend, HardwareSettings):
        if element == "varactor":
            column, steps = _tuning_steps(backend)
            curve = _normalised(Element.varactor(len(steps)))
            return CalibrationTable(curve, origin=VARACTOR_ORIGIN, **{column: steps})
        # A one-bit board cannot take 256 states.
        levels = [getattr(board, "levels", _MOST_STATES) for board in backend.boards]
        return CalibrationTable.ideal(min(_MOST_STATES, *levels))
    if element is None and backend.profile == "ideal":
        return CalibrationTable.ideal(_MOST_STATES)
    varactor = _simulated_varactor(backend)
    return CalibrationTable(
        _normalised(varactor),
        varactor.codes,
        varactor.bias_v,
        frequency_hz=config.aperture.frequency_hz,
        origin=DATASHEET_ORIGIN,
    )


def _tuning_steps(backend: HardwareSettings) -> tuple[str, Any]:
    """Codes, or else volts, from the least bias to the most that the first board may give."""
    board, limits_v = backend.boards[0], backend.bias_limits_v
    if not isinstance(board, DacSettings):
        if limits_v is None:
            raise InvalidError("backend.bias_limits_v: give the varactor's range of bias")
        bias_v = np.linspace(*limits_v, _MOST_STATES)
    elif board.levels == 2:
        raise InvalidError(f'calibration.element: {board.driver} has one-bit outputs; use "diode"')
    elif board.code_step_v is None:
        return "codes", _evenly(board.levels)
    else:
        bias_v = board.gain * board.code_step_v * np.arange(board.levels) + board.offset_v
        low_v, high_v = limits_v or (-np.inf, np.inf)
        bias_v = bias_v[(low_v <= bias_v) & (bias_v <= high_v)]
        if len(bias_v) < 2:
            raise InvalidError("backend.bias_limits_v: holds fewer than two of the board's codes")
        bias_v = bias_v[_evenly(len(bias_v))]
    if bias_v.min() < 0 < bias_v.max():
        raise InvalidError("backend.bias_limits_v: a varactor's bias must keep to one sign")
    return "bias_v", bias_v[np.abs(bias_v).argsort()]


def _evenly(count: int) -> Integers:
    return np.linspace(0, count - 1, min(count, _MOST_STATES)).round().astype(np.int64)


def _normalised(element: Element) -> Complexes:
    return np.asarray(element.responses / np.abs(element.responses).max())


def element_behind(table: CalibrationTable, settings: SimulatorSettings) -> Element:
    """A table fitted to a simulated antenna must bring back that same antenna."""
    origin = table.notes.get("started_from", table.origin)
    if origin == DATASHEET_ORIGIN:
        return _simulated_varactor(settings)
    if unused := sorted(VARACTOR_KEYS & settings.model_fields_set):
        raise InvalidError(
            f"backend.{unused[0]}: describes the varactor, but [calibration] gives the element"
        )
    codes = codes_of(table).reshape(-1, table.state_count)[0]
    if origin == IDEAL_ORIGIN:
        return Element.ideal(table.state_count)
    if origin == CODE_0_OFF_ORIGIN:
        return replace(Element.ideal(2), codes=codes[::-1])
    if origin == VARACTOR_ORIGIN:
        return replace(Element.varactor(table.state_count), codes=codes)
    return Element.from_curve(codes, typical_curve(table))


def _simulated_varactor(settings: SimulatorSettings) -> Element:
    return Element.varactor(**settings.model_dump(include={*VARACTOR_KEYS, "quality_factor"}))


def codes_of(table: CalibrationTable) -> Integers:
    return np.arange(table.state_count) if table.codes is None else table.codes
