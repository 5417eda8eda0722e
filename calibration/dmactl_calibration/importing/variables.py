"""Using what a file sweeps under names of its own: a solver's variables, or unknown columns."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.codes import as_counts
from dmactl_calibration.importing.formats import Block
from dmactl_calibration.importing.headings import (
    SETTINGS,
    Meaning,
    Vocabulary,
    is_like_bias,
    qualifier_in,
    split_heading,
)
from dmactl_calibration.importing.notices import column_option, explain, notice
from dmactl_calibration.importing.options import ImportOptions
from dmactl_calibration.importing.readings import ORDERING, Readings
from dmactl_fileio.notices import listed
from dmactl_fileio.sheets import read_headed
from dmactl_fileio.sheets.cells import parse_number
from dmactl_fileio.sheets.headers import name_key, sign_of
from dmactl_fileio.units import UNITS, Unit, split_unit

_LIKE_FREQUENCY = re.compile(r"f(?:s|vec|axis|list)?|freq.*|stimulus")
_LIKE_COUNTER = re.compile("run id|mesh pass|^column 1$", re.IGNORECASE)
_SAME_VALUE = 1e-5  # solvers print about six digits
_LOWEST_HZ = 1e8

Quantities = tuple[NDArray[np.float64], Unit | None]
"""Values in their base unit, NaN for words, and the unit that they were written in."""


def quantities(heading: str, texts: NDArray[np.object_], unit: Unit | None = None) -> Quantities:
    """`unit` serves where neither the heading nor a value has one."""
    stated = split_heading(heading)[1]
    values, units = {}, list[Unit]()
    for text in dict.fromkeys(texts):
        number, own = split_unit(text)
        units += filter(None, [own := own or stated])
        try:
            values[text] = (own or unit or Unit("")).to_base(parse_number(number, "."))
        except ValueError:
            values[text] = np.nan
    if len({each.base for each in units}) > 1:
        values = dict.fromkeys(values, np.nan)
    return np.array([values[text] for text in texts]), units[0] if units else None


def find(readings: Readings, name: str) -> str | None:
    """The variable of this name, with or without its unit."""
    for spelling in (str, name_key, lambda each: name_key(split_heading(each)[0])):
        for heading in readings.variables:
            if spelling(heading) == spelling(name):
                return heading
    return None


def selected(readings: Readings, options: ImportOptions, strict: bool = True) -> Readings:
    """Only the readings at the values that `select` names."""
    for name, wanted in options.select.items():
        if (heading := find(readings, name)) is None:
            if strict:
                has = listed(list(readings.variables)) or "none"
                raise TableError(f"{readings.source}: has no variable {name!r}, only {has}")
            continue
        if not strict and heading not in readings.varying():
            continue
        texts = readings.variables[heading]
        values, unit = quantities(heading, texts)
        value = quantities("", np.array([wanted], dtype=object), unit)[0][0]
        kept = (texts == wanted) | np.isclose(values, value, rtol=_SAME_VALUE, atol=0)
        if not kept.any():
            only = listed(list(dict.fromkeys(texts)))
            raise TableError(f"{readings.source}: {heading} is never {wanted}, only {only}")
        if strict:
            explain(f"Selected: {kept.sum()} of {len(kept)} readings, at {heading} = {wanted}")
        readings = readings.take(np.flatnonzero(kept))
        readings = readings.with_setting({}, heading) if strict else readings
    return readings


def with_told(readings: Readings, vocabulary: Vocabulary, options: ImportOptions) -> Readings:
    """Make settings of the variables that `--column` explains."""
    for heading in list(readings.variables):
        if vocabulary.told(heading) in SETTINGS and (meaning := vocabulary.meaning(heading)):
            readings = _promoted(readings, heading, meaning.name, meaning.unit, options)
    return readings


def with_frequency(
    readings: Readings, options: ImportOptions, is_sweep: bool, quietly: bool = False
) -> Readings:
    """Find the frequency among the variables, if this is a sweep or readings repeat without it."""
    if "frequency_hz" in readings.settings:
        return readings
    for heading in readings.variables:
        if not _LIKE_FREQUENCY.fullmatch(name_key(split_heading(heading)[0])):
            continue
        values, unit = quantities(heading, readings.variables[heading])
        if np.isnan(values).any() or (unit and unit.base != "Hz"):
            continue
        is_swept = bool(np.ptp(values)) and (is_sweep or readings.has_repeats())
        if not is_swept and (np.ptp(values) or not unit):
            continue
        if unit is None:
            unit = _frequency_unit(readings, heading, values, options.frequency_hz)
        return _promoted(readings, heading, "frequency_hz", unit, options, quietly)
    return readings


def _frequency_unit(
    readings: Readings, heading: str, values: NDArray[np.float64], wanted_hz: float | None
) -> Unit:
    fitting = [
        name
        for name in ("Hz", "kHz", "MHz", "GHz")
        for swept_hz in [UNITS[name.lower()].to_base(values)]
        if (wanted_hz and swept_hz.min() * 0.999 <= wanted_hz <= swept_hz.max() * 1.001)
    ]
    if values.max() >= _LOWEST_HZ:
        return UNITS["hz"]
    if len(fitting) != 1:
        raise TableError(
            f"{readings.header or readings.source}: {heading!r} has no unit; give it, as with "
            f"{column_option(heading, 'frequency_ghz')}"
        )
    notice(f"{heading!r} has no unit: read as {fitting[0]}, which alone covers the frequency")
    return UNITS[fitting[0].lower()]


def with_ordering(readings: Readings, vocabulary: Vocabulary, options: ImportOptions) -> Readings:
    """Find what sets the element among the variables, unless a column or name has given it."""
    if options.lookup is not None:
        return _looked_up(readings, Path(options.lookup), vocabulary, options)
    if any(name in readings.settings for name in ORDERING):
        return readings
    varying = [each for each in readings.varying() if vocabulary.told(each) is None]
    units = {heading: quantities(heading, readings.variables[heading]) for heading in varying}
    found: dict[str, list[str]] = {}
    for heading, (values, unit) in units.items():
        name = vocabulary.name(heading)
        if np.isnan(values).any() or qualifier_in(heading):
            continue
        if unit.base == "V" if unit else name == "bias_v" or is_like_bias(heading):
            found.setdefault("bias_v", []).append(heading)
        elif unit is None and name in ("code", "state"):
            found.setdefault(name, []).append(heading)
    for name, headings in found.items():
        if len(headings) > 1:
            raise TableError(
                f"{readings.source}: {listed(headings)} could each be the {name}; say which, as "
                f"with {column_option(headings[0], name)}"
            )
        if name == "bias_v" and units[headings[0]][1] is None:
            notice(f"{readings.source}: {headings[0]!r} has no unit, and was read as volts")
        unit = UNITS["v"] if name == "bias_v" else None
        readings = _promoted(readings, headings[0], name, unit, options)
    if found:
        return readings
    where = readings.header or readings.source
    if not varying and not readings.settings:
        explain("States: the rows in order, as no column gives a state, code or bias")
        return replace(readings, settings={"state": np.arange(len(readings.response), dtype=float)})
    if not varying:
        raise TableError(
            f"{where}: no column gives the state, code or bias_v; if this file holds one state, "
            "give the folder that has a file for each"
        )
    heading = max(varying, key=lambda each: (bool(units[each][1]), not _LIKE_COUNTER.search(each)))
    values, unit = units[heading]
    lookup = f"give --lookup FILE, a sheet with the columns {heading!r} and bias_v or code"
    if unit or np.isnan(values).any():
        remedy = f"{heading!r} is {f'in {unit.base}' if unit else 'text'}, not a bias: {lookup}"
    elif qualifier := qualifier_in(heading):
        remedy = f"for its {qualifier!r}, convert it to plain volts or codes, or {lookup}"
    else:
        remedy = f"if it is in volts, give {column_option(heading, 'bias_v')}; "
        if (values == np.abs(np.round(values))).all():
            remedy += f"if it is what the board is sent, {column_option(heading, 'code')}; "
        remedy += f"otherwise {lookup}"
    raise TableError(
        f"{where}: no column gives the state, code or bias_v. What varies is {listed(varying)}; "
        + remedy
    )


def _promoted(
    readings: Readings,
    heading: str,
    name: str,
    unit: Unit | None,
    options: ImportOptions,
    quietly: bool = False,
) -> Readings:
    texts = readings.variables[heading]
    values, stated = quantities(heading, texts, unit)
    if stated and (unit is None or stated.base != unit.base):
        raise TableError(
            f"{readings.source}: {heading!r} is in {stated.base}, so it is no {name}; give the "
            "bias or code of each value with --lookup, in place of --column"
        )
    for index in np.flatnonzero(np.isnan(values)).tolist():
        raise TableError(f"{readings.where(index)}: {heading} {texts[index]!r} is not a number")
    if sign_of(heading) < 0:
        notice(f"{readings.source}: {heading!r} has a minus sign, so its values are negated")
        values = 0.0 - values
    if name in ("code", "state"):
        values = as_counts(name, values, list(texts), options.code_base, str(readings.source))
    if not quietly:
        explain(f"Variable: {heading!r} as {name}")
    return readings.with_setting({name: values}, heading)


def _looked_up(
    readings: Readings, path: Path, vocabulary: Vocabulary, options: ImportOptions
) -> Readings:
    """The bias or code that a second table gives for each value of a variable."""

    def meaning(heading: str) -> Meaning | None:
        unit = split_heading(heading)[1]
        if found := vocabulary.meaning(heading):
            return found if found.name in ORDERING else None
        is_bias = unit.base == "V" if unit else is_like_bias(heading)  # Vr, as data sheets have it
        is_bias &= not find(readings, heading)
        return Meaning("bias_v", unit, sign_of(heading)) if is_bias else None

    sheet = read_headed(path, lambda heading: (m := meaning(heading)) and m.name, ORDERING)
    table = Block.of(sheet)
    meanings = {h: m for h in sheet.cells if (m := meaning(h)) and not table.is_text(h)}
    keys = [h for h in table.columns if h not in meanings and not table.is_empty(h)]
    varying = readings.varying()
    pairs = [(key, found) for key in keys if (found := find(readings, key))]
    pairs = pairs or [
        (key, heading)
        for key in keys
        for heading in varying
        for units in [(quantities(key, table.texts(key))[1], _unit_of(readings, heading))]
        if len(keys) == len(varying) == 1 or (units[0] and units[1] and units[0][0] == units[1][0])
    ]
    if not meanings or len(pairs) != 1 or len({m.name for m in meanings.values()}) < len(meanings):
        raise sheet.error(
            f"needs one column bias_v or code, and one that is named after one of {listed(varying)}"
        )
    key, heading = pairs[0]
    rows = _matching_rows(readings, heading, table, key)
    settings = {}
    for column, (name, unit, sign, *_) in meanings.items():
        values = table.numbers(column, unit) * sign + 0.0
        if name != "bias_v":
            values = as_counts(name, values, sheet.cells[column], options.code_base, str(path))
        settings[name] = values[rows]
    for message in sheet.notices([each for each in keys if each != key]):
        notice(message)
    explain(
        f"Variable: {heading!r} as {' and '.join(settings)}, by {len(set(rows))} of the "
        f"{len(table)} rows of {path.name}"
    )
    return readings.with_setting(settings, heading)


def _unit_of(readings: Readings, heading: str) -> Unit | None:
    return quantities(heading, readings.variables[heading])[1]


def _matching_rows(readings: Readings, heading: str, table: Block, key: str) -> NDArray[np.intp]:
    texts, listed_texts = readings.variables[heading], table.texts(key)
    distinct = np.array(list(dict.fromkeys(texts)), dtype=object)
    unit, key_unit = quantities(heading, distinct)[1], quantities(key, listed_texts)[1]
    if unit and key_unit and unit.base != key_unit.base:
        raise TableError(f"{table.header}: {key!r} is in {key_unit.base}, not in {unit.base}")
    words = np.array([text.lower() for text in listed_texts], dtype=object)
    attempts = []
    # A number without a unit is in the other side's, or, as ADS writes it, in the base unit.
    for bare in (unit or key_unit, None):
        values, keys = (
            quantities(heading, distinct, bare)[0],
            quantities(key, listed_texts, bare)[0],
        )
        attempts.append(
            {
                text: np.flatnonzero(
                    (np.abs(keys - value) <= _SAME_VALUE * abs(value))
                    | (np.isnan(value) and words == text.lower())
                )
                for text, value in zip(distinct, values, strict=True)
            }
        )
    found = max(attempts, key=lambda rows: sum(map(len, rows.values())))
    for text, rows in found.items():
        if len(rows) != 1:
            raise TableError(
                f"{table.header}: has {len(rows)} rows for {heading} = {text}; give each value one "
                "row, as nothing is interpolated"
            )
    return np.array([found[text][0] for text in texts])
