"""The steps of an import, in order: read, arrange, remove the path, scale and label."""

from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from dmactl_calibration.errors import TableError
from dmactl_calibration.export import details_path, with_details
from dmactl_calibration.importing import repeats, variables
from dmactl_calibration.importing.arrays import read_arrays
from dmactl_calibration.importing.assembly import as_measured, notice_doubts, on_levels
from dmactl_calibration.importing.folder import read_folder
from dmactl_calibration.importing.formats import read_blocks
from dmactl_calibration.importing.headings import Vocabulary
from dmactl_calibration.importing.interpreter import Interpreter
from dmactl_calibration.importing.notices import explain, notice
from dmactl_calibration.importing.options import ImportOptions
from dmactl_calibration.importing.readings import ORDERING, Readings
from dmactl_calibration.importing.touchstone import SUFFIX
from dmactl_calibration.table import CalibrationTable
from dmactl_fileio.arrays import holds_arrays
from dmactl_fileio.notices import listed

_ROUNDING = 1e-12


def import_table(source: str | Path, options: ImportOptions | None = None) -> CalibrationTable:
    """Make a table from a folder of sweeps, a sheet, a solver's export or a file of arrays.

    Raises `TableError` or `SheetError` for what cannot be read with certainty, and issues a
    `TableWarning` for each thing that was assumed or left out. How the input was understood is
    logged at level INFO.
    """
    source, options = Path(source), options or ImportOptions()
    is_export = source.is_file() and details_path(source).is_file()
    if is_export and options.code_base is None:
        options = replace(options, code_base=10)
    if options.axes and not holds_arrays(source):
        raise TableError(f"{source}: --axes is only for .mat, .npy and .npz files")
    if options.worksheet and holds_arrays(source):
        raise TableError(f"{source}: --sheet is only for Excel workbooks")
    notes: dict[str, Any] = {}
    interpreter = Interpreter(options)
    if source.is_dir():
        readings = read_folder(source, options, interpreter)
        notes = {"parameter": interpreter.choice.trace} | _folder_notes(options)
    else:
        readings = _read_file(source, options, interpreter)
    readings = _with_settings(readings, options, interpreter.vocabulary)
    is_trusted = options.average or bool(repeats.repeat_counters(readings, interpreter.vocabulary))
    readings = repeats.numbered(readings, interpreter.vocabulary, source.is_dir(), options.average)
    _account_for_variables(readings, interpreter.vocabulary)
    readings, frequency_hz = _at_one_frequency(readings, options.frequency_hz)
    readings, spread = repeats.averaged(readings, is_trusted)
    notes |= spread
    _explain_ranges(readings)
    arrays = as_measured(readings) if options.dac is None else on_levels(readings, options.dac)
    try:
        table = CalibrationTable(**arrays, frequency_hz=frequency_hz)
    except TableError as error:
        raise TableError(f"{source}: {error}") from error
    if is_export:
        table = _restored(table, source, options)
    else:
        table = _labelled(_own_responses(table, source, options), readings, options, notes)
        notice_doubts(table, source)
    if options.aperture is not None:
        table.check_antenna(options.aperture)
    if table.frequency_hz is None and table.origin.startswith("imported"):
        notice("no frequency is recorded, so no daemon can check it; give --frequency-hz")
    return table


def _read_file(source: Path, options: ImportOptions, interpreter: Interpreter) -> Readings:
    if not source.exists():
        raise TableError(f"{source}: no such file or folder")
    if SUFFIX.fullmatch(source.suffix):
        raise TableError(f"{source}: holds one state; give the folder that has a file for each")
    if options.needs_folder:
        raise TableError(
            f"{source}: a manifest, name pattern, background or time gate applies only to a "
            "folder of sweeps"
        )
    if holds_arrays(source):
        blocks = [read_arrays(source, interpreter.vocabulary, options)]
    else:
        blocks, kind = read_blocks(source, interpreter.vocabulary, options.worksheet)
        rows = f"{sum(map(len, blocks))} rows" + f" in {len(blocks)} blocks" * (len(blocks) > 1)
        explain(f"Read: {rows} of {kind}")
    return interpreter.readings(source, blocks)


def _with_settings(readings: Readings, options: ImportOptions, vocabulary: Vocabulary) -> Readings:
    """With the bias, code or state, and any frequency, wherever the source has them."""
    readings = variables.with_told(variables.selected(readings, options), vocabulary, options)
    is_ordered = options.lookup is None and bool(readings.settings.keys() & set(ORDERING))
    readings = variables.with_frequency(readings, options, is_sweep=not is_ordered)
    return variables.with_ordering(readings, vocabulary, options)


def _account_for_variables(readings: Readings, vocabulary: Vocabulary) -> None:
    counters = repeats.repeat_counters(readings, vocabulary) * ("repeat" in readings.settings)
    noticed = {*readings.varying(), *readings.unknown}
    left = [name for name in readings.variables if name not in counters]
    if ignored := [name for name in left if name in noticed and not vocabulary.told(name)]:
        notice(
            f"{readings.header or readings.source}: ignored {listed(ignored)}; to use one, say "
            "what it holds with --column"
        )
    if absent := vocabulary.never_met():
        notice(f"{readings.source}: has no {listed(absent)}, so that --column was not used")
    if rest := [name for name in left if name not in ignored]:
        explain(f"Variables not used: {listed(rest)}")


def _explain_ranges(readings: Readings) -> None:
    phase_deg = np.angle(readings.response, deg=True)
    ranges = readings.settings | {"phase_deg": phase_deg, "magnitude": np.abs(readings.response)}
    spans = [f"{name} {each.min():.4g} to {each.max():.4g}" for name, each in ranges.items()]
    explain(f"Readings: {len(phase_deg)}, with {', '.join(spans)}")


def _folder_notes(options: ImportOptions) -> dict[str, Any]:
    notes = {
        "background": [Path(path).name for path in options.background],
        "gate_s": list(options.gate_s or ()),
    }
    return {name: value for name, value in notes.items() if value}


def _at_one_frequency(readings: Readings, wanted_hz: float | None) -> tuple[Readings, float | None]:
    swept_hz = readings.settings.get("frequency_hz")
    if swept_hz is None:
        return readings, wanted_hz
    if swept_hz.min() <= 0 and wanted_hz is None:
        raise TableError(f"{readings.where(int(swept_hz.argmin()))}: the frequency must be above 0")
    if wanted_hz is None and np.ptp(swept_hz):
        raise TableError(
            f"{readings.source}: covers {swept_hz.min() / 1e9:g} to {swept_hz.max() / 1e9:g} GHz; "
            "choose with --frequency-hz"
        )
    frequency_hz = wanted_hz or float(swept_hz[0])
    return readings.at_frequency(frequency_hz), frequency_hz


def _own_responses(
    table: CalibrationTable, source: Path, options: ImportOptions
) -> CalibrationTable:
    path_gain = options.path_gain
    if path_gain is None:
        if not table.is_shared:
            notice(
                f"{source}: taken to hold each element's own response; if it includes the guide "
                "or the path to a probe, give --remove-guide and --probe-position-m"
            )
        return table
    if table.is_shared:
        raise TableError(f"{source}: one curve serves all elements, so it has no path to remove")
    if options.aperture is not None:
        table.check_antenna(options.aperture)
    if path_gain.shape != table.response.shape[:2]:
        raise TableError(
            f"{source}: has shape {table.response.shape[:2]}, the path {path_gain.shape}"
        )
    if not (np.isfinite(path_gain).all() and path_gain.all()):
        raise TableError("the probe cannot see every element; it must be in front, at z > 0")
    return replace(table, response=table.response / path_gain[..., None])


def _labelled(
    table: CalibrationTable, readings: Readings, options: ImportOptions, notes: dict[str, Any]
) -> CalibrationTable:
    peak = float(np.abs(table.response).max())
    scaled = abs(peak - 1) > _ROUNDING
    notes = notes | {"readings": len(readings.response), "resampled": options.dac is not None}
    if scaled:
        notes["peak_gain_db"] = float(20 * np.log10(peak))
    if options.path_gain is not None:
        notes["path_removed"] = True
    if table.state_count < 2:
        raise TableError(f"{readings.source}: gives one state, and an element needs two or more")
    if table.codes is None and table.bias_v is not None:
        notice(
            "the table has no codes, so a board that takes codes is sent state numbers, which do "
            "not set these biases; for a DAC, give --bias-range and --levels"
        )
    return replace(
        table,
        response=table.response / peak if scaled else table.response,
        aperture=None if table.is_shared else options.aperture,
        origin=f"imported from {readings.source.resolve().name}",
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        notes=notes,
    )


def _restored(table: CalibrationTable, source: Path, options: ImportOptions) -> CalibrationTable:
    """An export keeps its own scale and labels."""
    details = details_path(source)
    if options.path_gain is not None:
        raise TableError(f"{source}: was exported by dmactl, so it has no guide or path to remove")
    restored, unchanged = with_details(table, details)
    wanted_hz, recorded_hz = table.frequency_hz, restored.frequency_hz
    if wanted_hz and recorded_hz and not np.isclose(wanted_hz, recorded_hz, rtol=1e-9):
        raise TableError(
            f"{details}: the table was made for {recorded_hz / 1e9:.9g} GHz, not "
            f"{wanted_hz / 1e9:.9g}; leave out the frequency, or remove this file"
        )
    restored = replace(restored, frequency_hz=recorded_hz or wanted_hz)
    if unchanged:
        return restored
    notice(
        f"{source}: the table differs from the one exported. It keeps the frequency, aperture and "
        f"any coupling in {details.name}, but no fit error; remove that file if they do not apply"
    )
    notes = {name: value for name, value in restored.notes.items() if name != "fit_error_db"}
    return replace(restored, origin=f"{restored.origin}, then edited", notes=notes)
