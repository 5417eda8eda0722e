"""Fitting a table to calibration readings, with the model's channel to the probe."""

from collections.abc import Callable, Sequence

from dmactl.errors import InvalidError
from dmactl.model import Aperture
from dmactl.model.schema import parse
from dmactl_calibration import CalibrationTable, TableError
from dmactl_calibration.readings import Readings

_POOR_FIT_DB = -30.0


def fit_readings(
    readings: Readings,
    probe_position_m: Sequence[float] | None = None,
    progress: Callable[[float], None] = lambda fraction: None,
) -> CalibrationTable:
    """A position that is given replaces the one recorded with the readings."""
    from dmactl_calibration.fitting.fit import fit_table

    if probe_position_m is not None:
        readings.probe_position_m = list(probe_position_m)
    paths = parse(Aperture, readings.aperture).channel(readings.probe_position_m)
    try:
        return fit_table(readings, paths, progress)
    except TableError as error:
        raise InvalidError(str(error)) from None


def fit_warnings(table: CalibrationTable) -> list[str]:
    """What a user should know before trusting a table's predictions."""
    error_db = table.notes.get("fit_error_db")
    if not isinstance(error_db, int | float) or error_db <= _POOR_FIT_DB:
        return []
    return [
        f"the table's error on held-out patterns is {error_db:.1f} dB, so deep nulls will fall "
        "short of their prediction; see the causes in docs/calibration.md"
    ]
