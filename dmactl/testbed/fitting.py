"""Fit readings with the model's own channel to the probes, and warn of a table that falls short."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, Literal

from dmactl.errors import InvalidError
from dmactl.model import Aperture
from dmactl.model.schema import parse
from dmactl_calibration import CalibrationTable, TableError
from dmactl_calibration.inspection import off_code
from dmactl_calibration.readings import Readings

FitModel = Literal["auto", "strips", "aperture"]
_POOR_FIT_DB = -30.0
_LEAST_GAIN_DB = 1.0
_ECHOES_DB = -25.0


def fit_readings(
    readings: Readings,
    probe_position_m: Sequence[float] | None = None,
    progress: Callable[[float], None] = lambda fraction: None,
    *,
    probes_m: Sequence[Sequence[float]] | None = None,
    model: FitModel = "auto",
) -> CalibrationTable:
    """`probes_m` replaces all the recorded positions, and `probe_position_m` the first."""
    from dmactl_calibration.fitting.fit import fit_table

    recorded = readings.probes_m
    if probe_position_m is not None:
        if probes_m is not None:
            raise InvalidError("give probe_position_m or probes_m, not both", field="probes_m")
        probes_m = [probe_position_m, *recorded[1:]]
    if probes_m is not None:
        if len(probes_m) != len(recorded):
            raise InvalidError(
                f"probes_m: needs one position for each probe that was read: {len(recorded)}, "
                f"not {len(probes_m)}",
                field="probes_m",
            )
        readings = copy(readings)
        readings.probes_m = [list(position_m) for position_m in probes_m]
    paths = parse(Aperture, readings.aperture).channel(readings.probes_m)
    try:
        return fit_table(readings, paths, progress, model)
    except TableError as error:
        raise InvalidError(str(error)) from None


def is_no_better(table: CalibrationTable) -> bool:
    """Whether the table that a fit started from predicted the check patterns about as well."""
    error_db, before_db = (_number(table, name) for name in ("fit_error_db", "starting_error_db"))
    return error_db is not None and before_db is not None and error_db > before_db - _LEAST_GAIN_DB


def fit_warnings(table: CalibrationTable) -> list[str]:
    """What a user should know before trusting a table's predictions."""
    notes, error_db, warnings = table.notes, _number(table, "fit_error_db"), []
    if is_no_better(table):
        warnings.append(
            "the table is no better than the one that it was measured with: "
            f"{error_db:.1f} dB of error on the same check patterns, against "
            f"{notes['starting_error_db']:.1f} dB; keep that one"
        )
    is_poor = error_db is not None and error_db > _POOR_FIT_DB
    if is_poor:
        advice = notes.get("advice", "See the causes in docs/calibration.md.")
        warnings.append(
            f"the table's error on held-out patterns is {error_db:.1f} dB, so deep nulls will fall "
            f"short of their prediction. {advice}"
        )
    if notes.get("polarity") == "reversed":
        warnings.append(
            "the two states are the other way round from the table that was measured with, so "
            "that table's safe pattern is wrong; this one has them right"
        )
    if notes.get("polarity") == "unknown" and (code := off_code(table)) is not None:
        warnings.append(
            f"the readings cannot tell which state radiates, so code {code} is still only assumed "
            "to be off. Confirm it from the element's design, or the safe pattern may radiate"
        )
    offsets_m = _numbers(notes.get("probe_offsets_m"))
    if is_poor and (notes.get("stuck_elements") or notes.get("dead_elements")):
        warnings.append("so poor a fit may take sound elements for stuck or dead ones")
    if notes.get("probes_agree") is False and is_poor:
        warnings.append(
            "the probes disagree, but the fit is too poor to tell a wrong position from echoes in "
            "the room, which give both. Use absorber or analyser.gate_ns, or calibrate with one "
            "probe and sound the users"
        )
    elif notes.get("probes_agree") is False and offsets_m:
        warnings.append(_disagreement(offsets_m))
    elif (scatter_db := _number(table, "probe_scatter_db") or -200) > _ECHOES_DB:
        warnings.append(
            f"the probes' views of the elements differ by {scatter_db:.0f} dB, as echoes in the "
            "room would make them. Users given by position may be missed; sound them instead"
        )
    if strips := _numbers(notes.get("unfed_strips")):
        warnings.append(f"no signal reaches these strips, which will not be used: {strips}")
    if unused := _number(table, "unused_readings"):
        warnings.append(f"{unused} readings were left out, to keep the fit within its size limit")
    return warnings


def _disagreement(offsets_m: list[float]) -> str:
    if len(offsets_m) == 2:
        where = (
            f"one is about {1e3 * sum(offsets_m):.1f} mm to the side of where it is said to be, "
            "or its range is wrong; a third probe would tell which"
        )
    else:
        worst_m = max(offsets_m)
        where = (
            f"probe {offsets_m.index(worst_m)} is about {1e3 * worst_m:.1f} mm to the side of "
            "where the others put it, or a range is wrong"
        )
    return (
        f"the probes' positions disagree with their readings: {where}. Users given by position "
        "may be missed; measure the positions again, and fit with them"
    )


def _number(table: CalibrationTable, name: str) -> float | None:
    """Notes are free-form, and come from files."""
    value = table.notes.get(name)
    return value if isinstance(value, int | float) else None


def _numbers(values: Any) -> list[float]:
    listed = isinstance(values, list) and all(isinstance(value, int | float) for value in values)
    return values if listed else []
