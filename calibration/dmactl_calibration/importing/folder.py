"""Reading a folder of Touchstone files or other exports, one for each bias or state."""

import re
from collections import Counter
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.formats import Block
from dmactl_calibration.importing.halves import other_halves, read_halves
from dmactl_calibration.importing.headings import RESPONSES, SETTINGS, is_like_bias
from dmactl_calibration.importing.interpreter import Interpreter
from dmactl_calibration.importing.names import (
    Settings,
    settings_from_names,
    settings_from_pattern,
)
from dmactl_calibration.importing.notices import explain, notice
from dmactl_calibration.importing.options import ImportOptions
from dmactl_calibration.importing.readings import ORDERING, Readings, joined
from dmactl_calibration.importing.sweeps import SweepReader
from dmactl_calibration.importing.touchstone import SUFFIX
from dmactl_fileio.notices import listed
from dmactl_fileio.sheets import read_headed
from dmactl_fileio.sheets.headers import name_key
from dmactl_fileio.units import split_unit

MOST_FILES = 300_000
_MANIFEST_NAMES = ("manifest.csv", "manifest.tsv", "manifest.xlsx")
_FILE_HEADINGS = ("file", "filename", "path", "touchstone")
_EXPORTS = (".csv", ".cti", ".citi", ".mdf", ".mdif", ".txt", ".tsv", ".dat", ".prn", ".xlsx")


def read_folder(folder: Path, options: ImportOptions, interpreter: Interpreter) -> Readings:
    """Each file's response at the frequency, with what its name or the manifest says of it."""
    if options.frequency_hz is None:
        raise TableError(f"{folder}: a table holds for one frequency; give --frequency-hz")
    if options.manifest and options.name_pattern:
        raise TableError("give a manifest or a name pattern, not both")
    entries = sorted(islice(folder.iterdir(), MOST_FILES + 1))
    if len(entries) > MOST_FILES:
        raise TableError(f"{folder}: has more than the limit of {MOST_FILES:,} files")
    manifest = _manifest_in(entries, options)
    inputs = {
        Path(each).resolve() for each in (*options.background, manifest, options.lookup) if each
    }
    # Names that start with a point are macOS's shadows of the real files.
    entries = [each for each in entries if each.name[0] != "." and each.resolve() not in inputs]
    candidates = _sweeps_among(entries)
    halves = other_halves(candidates)
    paths = sorted(set(candidates) - set(halves.values()))
    if halves:
        path, other = next(iter(halves.items()))
        explain(f"Pairs: {len(halves)}, such as {path.name} with {other.name}")
    labels = None
    if manifest:
        paths, labels = _read_manifest(manifest, folder, paths, interpreter, options)
    elif halves and len(paths) == 1 and not options.needs_folder:  # two plots of a whole sweep
        _account_for(folder, candidates, sorted(set(entries) - set(candidates)))
        blocks, _ = read_halves(
            path, other, interpreter.vocabulary, options.worksheet, is_sweep=False
        )
        return interpreter.readings(folder, blocks)
    elif len(paths) < 2:
        raise TableError(
            f"{folder}: a table needs a Touchstone file (.s2p, .ts and so on) or an analyser's "
            f"export for each of two or more states, but this folder has {len(paths)}"
            + "".join(f"; to read that one, give {path}" for path in paths)
            + "; a manifest can list files in subfolders" * any(map(Path.is_dir, entries))
        )
    elif options.name_pattern:
        paths, named = settings_from_pattern(paths, options.name_pattern, options.code_base)
        labels = _labels(folder, paths, named)
    _account_for(folder, paths, sorted(set(entries) - set(candidates) - set(paths)))
    reader = SweepReader(options, interpreter, options.frequency_hz, halves)
    files = [reader.at_frequency(path) for path in paths]
    owner = np.repeat(np.arange(len(files)), [len(each.response) for each in files])
    inside = joined(folder, files)
    if labels is None:
        labels = _labels(folder, paths, _from_names(paths, inside, options))
    outside = labels.take(owner)
    for name in outside.settings.keys() & inside.settings.keys():
        for index in np.flatnonzero(~np.isclose(outside.settings[name], inside.settings[name])):
            raise TableError(
                f"{inside.where(int(index))}: its {name} is not that of the file's name"
            )
    return replace(
        outside,
        response=inside.response,
        settings=inside.settings | outside.settings,
        variables=inside.variables | outside.variables,
    )


def _manifest_in(entries: list[Path], options: ImportOptions) -> Path | None:
    if options.manifest or options.name_pattern:
        return Path(options.manifest) if options.manifest else None
    manifests = [path for path in entries if path.name.lower() in _MANIFEST_NAMES]
    if len(manifests) > 1:
        raise TableError(f"{entries[0].parent}: has several manifests; choose one with --manifest")
    return manifests[0] if manifests else None


def _sweeps_among(entries: list[Path]) -> list[Path]:
    """The Touchstone files, or else the exports of the kind that the folder has most of."""
    files = [p for p in entries if p.is_file() and p.name.lower() not in _MANIFEST_NAMES]
    touchstone = [path for path in files if SUFFIX.fullmatch(path.suffix)]
    counts = Counter(path.suffix.lower() for path in files)
    suffix = max(_EXPORTS, key=counts.__getitem__)
    if len(touchstone) > 1 or len(touchstone) > counts[suffix]:
        return touchstone
    return [path for path in files if path.suffix.lower() == suffix]


def _account_for(folder: Path, used: list[Path], others: list[Path]) -> None:
    def stem(path: Path) -> str:
        return re.sub(r"(\.[a-z]\w*)+$", "", path.name.lower())

    def form(path: Path) -> str:
        return re.sub(r"[-+\d.,]+", "0", stem(path))

    explain(f"Read: {len(used)} files, {used[0].name} to {used[-1].name}")
    stems, forms = set(map(stem, used)), set(map(form, used))
    alike = {p for p in others if p.is_dir() or (form(p) in forms and stem(p) not in stems)}
    alike |= {path for path in others if any(map(SUFFIX.fullmatch, path.suffixes))}
    if alike:
        names = listed(sorted(path.name for path in alike))
        notice(f"{folder}: left out {names}; a manifest can list files of any kind or subfolder")
    if rest := [path.name for path in others if path not in alike]:
        explain(f"Files not used: {listed(rest)}")


def _from_names(paths: list[Path], inside: Readings, options: ImportOptions) -> Settings:
    """Names may be mere counters if the files themselves say how they differ."""
    if inside.settings.keys() & set(ORDERING):
        return settings_from_names(paths, options.code_base, bare="nothing")
    if not (varying := inside.varying()):
        return settings_from_names(paths, options.code_base, "value" if options.lookup else "guess")
    # A bare number that repeats one of the solver's variables is that variable, not volts.
    written = [re.findall(r"\d+(?:\.\d+)?", path.stem)[-1:] for path in paths]
    numbers = {number for each in written for number in each}
    echoed = [
        name
        for name in varying
        if {split_unit(text)[0] for text in inside.variables[name]} >= numbers and len(numbers) > 1
    ]
    if echoed and not all(written):  # A metal plate's run keeps the variables of the one before.
        is_bias = is_like_bias(echoed[0]) or echoed[0].lower() == "v"
        return settings_from_names(paths, options.code_base, "guess" if is_bias else "value")
    try:
        return settings_from_names(paths, options.code_base, "state" if echoed else "guess")
    except TableError:
        return {}


def _labels(folder: Path, paths: list[Path], named: Settings) -> Readings:
    """What the names say, as one reading for each file."""
    settings = {name: np.array(values) for name, values in named.items() if name in SETTINGS}
    variables = {
        n: np.array(texts, dtype=object) for n, texts in named.items() if n not in SETTINGS
    }
    parts = [f"{name} {values[-1]:g}" for name, values in settings.items()]
    parts += [f"{name} {texts[-1]}" for name, texts in variables.items()]
    explain(f"Names: {paths[-1].name} as {', '.join(parts)}" if parts else "Names: not used")
    blank = np.zeros(len(paths), np.complex128)
    return Readings(folder, blank, settings, lambda index: str(paths[index]), variables)


def _read_manifest(
    manifest: Path,
    folder: Path,
    present: list[Path],
    interpreter: Interpreter,
    options: ImportOptions,
) -> tuple[list[Path], Readings]:
    def recognise(heading: str) -> str | None:
        name = (
            "file" if name_key(heading) in _FILE_HEADINGS else interpreter.vocabulary.name(heading)
        )
        return None if name in (*RESPONSES, "frequency_hz") else name

    sheet = read_headed(manifest, recognise, ["file", *ORDERING])
    files = [heading for heading, name in sheet.names.items() if name == "file"]
    if len(files) != 1:
        raise sheet.error("a manifest needs one column called file")
    block, lines = Block.of(sheet), dict[Path, int]()
    lowered = Counter(str(each).lower() for each in present)
    windows = {str(each).lower(): each for each in present if lowered[str(each).lower()] == 1}
    for row in sheet.rows:
        name = (row.text(files[0]) or "").replace("\\", "/")
        path = (
            folder / name if (folder / name).is_file() else windows.get(str(folder / name).lower())
        )
        if path is None:
            raise row.error(f"there is no file {name!r} in {folder}")
        if lines.setdefault(path, row.line) != row.line:
            raise row.error(f"{name} is already listed on line {lines[path]}")
    filled = [heading for heading in block.columns if not block.is_empty(heading)]
    meanings = {h: interpreter.vocabulary.meaning(h) for h in filled if h in sheet.names}
    used = {heading: meaning for heading, meaning in meanings.items() if meaning}
    settings = interpreter.columns(block, list(used), used)
    variables = {h: block.texts(h) for h in filled if h not in used and h not in files}
    for message in sheet.notices(columns=()):
        notice(message)
    if left_out := [path.name for path in present if path not in lines]:
        notice(f"left out {len(left_out)} files that {manifest} omits, such as {left_out[0]}")
    explain(
        f"Manifest: {manifest.name}, " + ", ".join(f"{h!r} as {m.name}" for h, m in used.items())
    )
    blank = np.zeros(len(lines), np.complex128)
    return list(lines), Readings(folder, blank, settings, block.where, variables, tuple(variables))
