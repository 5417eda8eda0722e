"""Reading a folder of Touchstone files, one for each bias or state."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.columns import SETTING_COLUMNS, filled_columns, settings_in
from dmactl_calibration.importing.file_names import settings_from_names, settings_from_pattern
from dmactl_calibration.importing.frequency import FREQUENCY_TOLERANCE, gated_value_at, value_at
from dmactl_calibration.importing.notices import notice
from dmactl_calibration.importing.options import ImportOptions
from dmactl_calibration.importing.readings import Readings
from dmactl_calibration.importing.touchstone import SUFFIX, SParameters, read_touchstone
from dmactl_fileio.sheets import read_sheet

_MANIFEST_NAMES = ("manifest.csv", "manifest.tsv", "manifest.xlsx")
_MANIFEST_COLUMNS = {"file": ["file name", "path", "touchstone"]} | SETTING_COLUMNS

Listing = tuple[list[Path], dict[str, NDArray[np.float64]], list[str]]
"""Files, their settings, and where each one's settings are written."""


def read_folder(folder: Path, options: ImportOptions) -> tuple[Readings, str]:
    """Each file's response at the frequency, and the S-parameter that was read."""
    frequency_hz = options.frequency_hz
    if frequency_hz is None:
        raise TableError(f"{folder}: a table holds for one frequency; give --frequency-hz")
    paths, settings, places = _list_files(folder, options)
    backgrounds = [read_touchstone(Path(path)) for path in options.background]
    first = read_touchstone(paths[0])
    parameter = (options.parameter or ("S11" if first.ports == 1 else "S21")).upper()
    values = []
    for index, path in enumerate(paths):
        sweep = read_touchstone(path) if index else first
        _check_alike(sweep, first)
        trace = sweep.trace(parameter)
        if not trace.any():
            raise TableError(
                f"{path}: {parameter} is zero at every frequency, so it was not measured; choose "
                "another with --parameter"
            )
        trace = trace - _mean_background(backgrounds, sweep, parameter)
        if options.gate_s is None:
            values.append(value_at(sweep.frequency_hz, trace, frequency_hz, str(path)))
        else:
            values.append(
                gated_value_at(sweep.frequency_hz, trace, frequency_hz, options.gate_s, str(path))
            )
    return Readings(folder, np.array(values), settings, places.__getitem__), parameter


def _list_files(folder: Path, options: ImportOptions) -> Listing:
    # Names that start with a point are macOS's shadows of the real files.
    present = sorted(path for path in folder.iterdir() if path.is_file() and path.name[0] != ".")
    backgrounds = {Path(path).resolve() for path in options.background}
    paths = [
        path
        for path in present
        if SUFFIX.fullmatch(path.suffix) and path.resolve() not in backgrounds
    ]
    manifests = [path for path in present if path.name.lower() in _MANIFEST_NAMES]
    if options.manifest and options.name_pattern:
        raise TableError("give a manifest or a name pattern, not both")
    if options.manifest:
        return _read_manifest(Path(options.manifest), folder, paths)
    if manifests and not options.name_pattern:
        if len(manifests) > 1:
            raise TableError(f"{folder}: has several manifests; choose one with --manifest")
        return _read_manifest(manifests[0], folder, paths)
    if len(paths) < 2:
        raise TableError(
            f"{folder}: a table needs a Touchstone file (.s2p, .ts and so on) for each of two or "
            f"more states, but this folder has {len(paths)}"
        )
    if options.name_pattern:
        paths, named = settings_from_pattern(paths, options.name_pattern)
    else:
        named = settings_from_names(paths)
    columns = {name: np.array(values) for name, values in named.items()}
    return paths, settings_in(columns, str(folder)), [str(path) for path in paths]


def _read_manifest(manifest: Path, folder: Path, present: list[Path]) -> Listing:
    sheet = read_sheet(manifest, _MANIFEST_COLUMNS)
    if "file" not in sheet.columns:
        raise sheet.error("a manifest needs a column called file")
    columns = filled_columns(sheet, list(SETTING_COLUMNS))
    lines: dict[Path, int] = {}
    for row in sheet.rows:
        name = (row.text("file") or "").replace("\\", "/")
        path = _find(folder / name, present)
        if path is None:
            raise row.error(f"there is no file {name!r} in {folder}")
        if lines.setdefault(path, row.line) != row.line:
            raise row.error(f"{name} is already listed on line {lines[path]}")
    if sheet.unknown_columns:
        notice(f"{manifest}: ignored {', '.join(map(repr, sheet.unknown_columns))}")
    if left_out := [path.name for path in present if path not in lines]:
        notice(f"left out {len(left_out)} files that {manifest} omits, such as {left_out[0]}")
    places = [f"{manifest}, line {line}" for line in lines.values()]
    return list(lines), settings_in(columns, str(manifest)), places


def _find(path: Path, present: list[Path]) -> Path | None:
    """The file itself, or the only one that Windows would take for it."""
    if path.is_file():
        return path
    alike = [each for each in present if str(each).lower() == str(path).lower()]
    return alike[0] if len(alike) == 1 else None


def _mean_background(
    backgrounds: Sequence[SParameters], sweep: SParameters, parameter: str
) -> NDArray[np.complex128] | float:
    for background in backgrounds:
        _check_alike(background, sweep)
        if background.frequency_hz.shape != sweep.frequency_hz.shape or not np.allclose(
            background.frequency_hz, sweep.frequency_hz, rtol=FREQUENCY_TOLERANCE, atol=0
        ):
            raise TableError(
                f"{background.path}: a background must have the same frequencies as {sweep.path}"
            )
    return sum((each.trace(parameter) / len(backgrounds) for each in backgrounds), 0.0)


def _check_alike(sweep: SParameters, other: SParameters) -> None:
    if sweep.ports != other.ports:
        raise TableError(
            f"{sweep.path}: has {sweep.ports} ports, but {other.path} has {other.ports}"
        )
    if not np.allclose(sweep.reference_ohm, other.reference_ohm, rtol=1e-3):
        raise TableError(
            f"{sweep.path}: its reference impedance differs from that of {other.path}; save all "
            "files with the same one"
        )
