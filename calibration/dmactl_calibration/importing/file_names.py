"""Reading the bias, code, state, strip and element from the names of a folder's files."""

import re
import shlex
from collections import Counter
from functools import reduce
from operator import and_
from pathlib import Path
from typing import Any

import numpy as np

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.codes import as_counts
from dmactl_calibration.importing.notices import notice
from dmactl_fileio.units import UNITS, Unit, unit_named

Settings = dict[str, list[Any]]
"""For each quantity, one number for each file. Other variables, such as `repeat`, are text."""

_REMEDY = "say how to read the names with --name-pattern, or list the files in a manifest"
_COUNT = r"0x[0-9a-f]+|0b[01]+|\d+"
_COUNT_LABELS = {
    "strip": r"strip[ _=-]*|s(?=\d+[ _-]?e\d)",
    "element": r"(?:element|elem|el|cell)[ _=-]*|e",
    "state": r"state[ _=-]*",
    "code": r"(?:code|dac)[ _=-]*",
}
_REPEAT = re.compile(r"(?<![a-z])(?:repeat|rep|run|trial|take)[ _=-]*(\d+)")
_BIAS_LABEL = r"v?bias|volt(?:age|s)?|v(?:b|r|dc|ctrl|ctl|tune)?|u"
_OTHER_LABEL = r"cap(?:acitance)?|c(?:v|var|j)?|i(?:b|bias|f)?|current|l|theta|phi|temp|freq|f|gap"
_NEGATIVE = r"minus_?|neg_?|m|n"
_SIGN = rf"[-+]|{_NEGATIVE}|plus_?|pos_?|p"
_VOLTS = "|".join(name for name, unit in UNITS.items() if unit.base == "V")
_NOT_VOLTS = "|".join(n for n, unit in UNITS.items() if unit.base != "V" and len(n) > 1) + "|%"
# In dut1_V2 the V belongs to the second number. A lone letter is a unit only if it is attached.
_UNIT = (
    rf"(?:{_VOLTS})(?=neg|minus|(?![a-z\d]))|(?:{_NOT_VOLTS}|[ack°])(?![a-z\d])"
    rf"|[ _](?:{_VOLTS}|{_NOT_VOLTS})(?![a-z])(?![ _=]?[-+]?\d)"
)
_NEGATED = re.compile(r"[ _]?(?:neg(?:ative)?|minus)(?![a-z])(?!_?\d)")
_DECIMAL = r"\d+(?:[.,p]\d+)?(?:e[+-]\d+)?|(?<![a-z\d])\.\d+"
# 3V3 and 3_3, unless the digits belong to a word, a date or another number.
_INFIX = r"(?(label)|(?(sign)|(?<![a-z])))\d+v\d+(?![\d.,p]?\d)"
_UNDERSCORE = r"(?(label)|(?(sign)|(?<![a-z])))(?<!\d[_-])\d{1,2}_\d{1,3}(?![\d.,p]?\d)"
_FIELDS = {
    "bias_v": rf"(?:{_SIGN})?(?:\d+[_v]\d+|{_DECIMAL})",
    "bias_mv": rf"(?:{_SIGN})?(?:{_DECIMAL})",
    "value": rf"(?:{_SIGN})?(?:{_DECIMAL})",
    "repeat": r"\d+",
} | dict.fromkeys(_COUNT_LABELS, _COUNT)


def settings_from_pattern(
    paths: list[Path], pattern: str, code_base: int | None = None
) -> tuple[list[Path], Settings]:
    """Read names like `run*_{bias_v}V`. Files that do not fit are left out, with a notice."""
    matches = _fitting(paths, pattern)
    if not matches:
        raise TableError(f"{paths[0]}: neither this nor any other name fits {pattern!r}")
    if left_out := [path.name for path in paths if path not in matches]:
        notice(f"left out {len(left_out)} files that do not fit the pattern, such as {left_out[0]}")
    settings: Settings = {}
    for field in next(iter(matches.values())).groupdict():
        texts = [match[field] for match in matches.values()]
        if field in _COUNT_LABELS:
            settings[field] = _counts(paths, field, texts, code_base)
        elif field == "repeat":
            settings[field] = texts
        elif field == "value":
            settings[field] = [
                f"{_value(m[field]):g}{_unit_after(m, field)}" for m in matches.values()
            ]
        else:
            _check_underscores(paths, dict(zip(matches, texts, strict=True)))
            settings["bias_v"] = [_field_in_volts(*each, field) for each in matches.items()]
    return list(matches), settings


def _fitting(paths: list[Path], pattern: str) -> dict[Path, re.Match[str]]:
    parts = re.split(r"\{(\w*)\}", _plain(pattern))
    fields = parts[1::2]
    if not fields or not set(fields) <= set(_FIELDS) or len(set(fields)) < len(fields):
        known = ", ".join(f"{{{field}}}" for field in _FIELDS)
        raise TableError(f"the name pattern {pattern!r} must hold some of {known}, each once")
    parts[::2] = [re.escape(text).replace(r"\*", ".*?") for text in parts[::2]]
    # After a *, the last letter of scan2V is no sign.
    parts[:-1:2] = [text + r"(?!(?<=[a-z])[a-z])" * text.endswith(".*?") for text in parts[:-1:2]]
    parts[1::2] = [f"(?P<{field}>{_FIELDS[field]})" for field in fields]
    expression = re.compile("".join(parts) + r"(?:\.[a-z]\w*)?")
    return {path: match for path in paths if (match := expression.fullmatch(_plain(path.name)))}


def _unit_after(match: re.Match[str], field: str) -> str:
    unit = re.match(_UNIT, match.string[match.end(field) :])
    return unit[0].strip(" _") if unit else ""


def _field_in_volts(path: Path, match: re.Match[str], field: str) -> float:
    unit = unit_named(_unit_after(match, field)) or UNITS[field.partition("_")[2]]
    if unit.base != "V":
        raise TableError(
            f"{path}: {match[field]} is in {unit.base}, not in volts; call it {{value}} in the "
            "pattern, and give the bias or code of each with --lookup"
        )
    return float(unit.to_base(_value(match[field])))


def _check_underscores(paths: list[Path], texts: dict[Path, str]) -> None:
    for path, text in texts.items():
        if "_" in text.lstrip("minusegplo_"):
            if pointed := [each for each in paths if re.search(r"\d\.\d+_\d", each.stem)]:
                raise TableError(
                    f"{path}: {text} is no decimal, as {pointed[0].name} shows; if a repeat's "
                    "number follows the bias, write {bias_v}_{repeat} in the pattern"
                )
            notice(f"{path}: read as {_value(text):g} V, with _ for the decimal point")
            return


def settings_from_names(
    paths: list[Path], code_base: int | None = None, bare: str = "guess"
) -> Settings:
    """Read what varies between the names. What they all share, such as `5.8GHz`, is ignored.

    `bare` is what a number without a label may be: a `guess`, a `state`, a `value` or `nothing`.
    """
    names = [_plain(path.stem) for path in paths]
    settings: Settings = {}
    for quantity, label in _COUNT_LABELS.items():
        # A number with a unit counts nothing: dac_5V and cell_3V3 give a bias.
        expression = re.compile(
            rf"(?<![a-z])(?:{label})(?!(?<=[ _=-])\d+v\d+(?![\d.,p]?\d))({_COUNT})"
            rf"(?![\d.,p]?\d)(?!(?![ack])(?:{_UNIT}))"
        )
        found = _varying([list(expression.finditer(name)) for name in names])
        joined = [re.match(r"_\d{1,3}v", m.string[m.end() :]) for each in found for m in each]
        if not all(found) and joined and all(joined):  # dac_2_5V beside dac_5V
            continue
        if any(found):
            matches = _one_each(paths, found, quantity)
            for path, match in zip(paths, matches, strict=True):
                if re.search("[ _=]-$", match.string[: match.start(1)]) and "- " not in match[0]:
                    raise TableError(f"{path}: a {quantity} cannot be negative; {_REMEDY}")
            settings[quantity] = _counts(paths, quantity, [each[1] for each in matches], code_base)
            if quantity == "code" and all(joined) and max(settings[quantity]) < 100:
                notice(f"{paths[-1]}: read as a code and a bias; if _ is a point, {_REMEDY}")
        names = [expression.sub(lambda match: "~" * len(match[0]), name) for name in names]
    is_needed = not settings.keys() & {"state", "code"} and bare != "nothing"
    settings |= _read_numbers(paths, names, settings, bare if is_needed else "nothing", code_base)
    turns = [turn[1] if (turn := _REPEAT.search(name)) else "" for name in names]
    return settings | ({"repeat": turns} if len(set(turns)) > 1 else {})


def _counts(paths: list[Path], name: str, texts: list[str], base: int | None) -> list[float]:
    values = np.array([_value(text) for text in texts])
    if name in ("code", "state"):
        values = as_counts(name, values, texts, base, str(paths[0].parent))
    return list(values.tolist())


def _read_numbers(
    paths: list[Path], names: list[str], known: Settings, bare: str, code_base: int | None
) -> Settings:
    plain, joined = (_numbers(names, underscores) for underscores in (False, True))
    settings: Settings = {}
    others = [list(filter(_is_other, found)) for found in joined]
    if all(len(found) == 1 for found in others):
        first = others[0][0]
        texts = [f"{_signed(m):g}{(m['unit'] or '').strip(' _')}" for (m,) in others]
        settings[_other_label(first) or "value"] = texts
    labelled = any(_is_bias(match) for found in plain for match in found)
    if not labelled and (bare == "nothing" or settings):
        return settings
    keep = _is_bias if labelled else lambda match: not _is_other(match)
    plain, joined = ([list(filter(keep, found)) for found in each] for each in (plain, joined))
    if all(len(found) == 2 for found in plain) and any(len(found) == 2 for found in joined):
        for path, (first, second) in zip(paths, plain, strict=True):
            if not labelled and second[0].isdigit():
                raise TableError(
                    f"{path}: {first[0]!r} or {second[0]!r} could be the bias; "
                    + _patterns(paths, first, "{bias_v}", second)
                )
    matches = _one_each(paths, joined, "bias")
    values = _bias_values(paths, matches)
    if underscored := [index for index, match in enumerate(matches) if "_" in match["number"]]:
        path, match = paths[underscored[-1]], matches[underscored[-1]]
        is_apart = len(underscored) == len(paths) and _could_be_apart(plain, matches, known)
        if is_apart or _counts_repeats(matches):
            raise TableError(
                f"{path}: {match['number']} could be one number or two; "
                + _patterns(paths, match, "{bias_v}_{repeat}|{repeat}_{bias_v}|{bias_v}")
            )
        notice(f"{path}: read as {values[underscored[-1]]:g} V; if that is wrong, {_REMEDY}")
    if labelled:
        return settings | {"bias_v": values}
    if bare == "value":
        return {"value": [f"{value:g}" for value in values]}
    if all(value.is_integer() for value in values):
        digits = [match["number"] for match in matches]
        is_binary = len(set(values)) in (4, 8, 16, 32, 64) and not "".join(digits).strip("01")
        states = _counts(paths, "state", digits, code_base) if is_binary else values
        if set(states) == set(range(len(set(states)))):
            notice(
                f"{paths[0].parent}: the numbers in the names have no unit, and were read as states"
            )
            return {"state": states}
    elif bare == "guess":
        notice(f"{paths[0].parent}: the numbers in the names have no unit, and were read as volts")
        return {"bias_v": values}
    raise TableError(
        f"{paths[-1]}: {values[-1]:g} could be a bias, a code or a counter; "
        + _patterns(paths, matches[-1], "{bias_v}|{code}")
    )


def _patterns(
    paths: list[Path], number: re.Match[str], choices: str, repeat: re.Match[str] | None = None
) -> str:
    """The remedy: patterns that fit every name, each with one of `choices` for the number."""
    name = number.string
    start, end = number.start("sign" if number["sign"] else "number"), number.end("number")
    rest = name[end:]
    if repeat:
        rest = f"{name[end : repeat.start()]}{{repeat}}{name[repeat.end() :]}"
    around = [re.sub(r"[\d~]+(?:\.\d+)?", "*", text) for text in (name[:start], rest)]
    patterns = [choice.join(around) for choice in choices.split("|")]
    fitting = [
        f"--name-pattern {shlex.quote(pattern)}"
        for pattern in patterns
        if len(_fitting(paths, pattern)) == len(paths)
    ]
    if not fitting:
        return _REMEDY
    return (
        f"say how to read the names, with {' or '.join(fitting)}, or list the files in a manifest"
    )


def _numbers(names: list[str], underscores: bool) -> list[list[re.Match[str]]]:
    number = "|".join([_INFIX, *[_UNDERSCORE] * underscores, _DECIMAL])
    expression = re.compile(
        rf"(?:(?<![a-z])(?P<label>{_BIAS_LABEL})[ _=(-]*?)?"
        rf"(?P<sign>[-+]|(?(label)|(?<![a-z\d]))(?:{_SIGN}))?(?P<number>{number})"
        rf"(?P<unit>{_UNIT})?"
    )
    return _varying([list(expression.finditer(name)) for name in names])


def _unit_of(match: re.Match[str]) -> Unit | None:
    written = match["unit"] or ""
    unit = unit_named(written.strip("_"))
    # After V5, an a or _dB is a tag of the file.
    is_tag = (match["label"] or "")[:1] in ("v", "u") and (len(written) == 1 or written[:1] in " _")
    return None if unit and unit.base != "V" and is_tag else unit


def _is_bias(match: re.Match[str]) -> bool:
    if unit := _unit_of(match):
        return unit.base == "V"
    return bool(match["label"]) or "v" in match["number"]


def _other_label(match: re.Match[str]) -> str | None:
    label = re.search(rf"(?<![a-z])({_OTHER_LABEL})[ _=(]*$", match.string[: match.start()])
    return label[1] if label else None


def _is_other(match: re.Match[str]) -> bool:
    return not _is_bias(match) and bool(_other_label(match) or _unit_of(match))


def _counts_repeats(matches: list[re.Match[str]]) -> bool:
    """Whether what follows the _ runs 1, 2, 3, or other names have a real decimal point."""
    numbers = [match["number"] for match in matches if not match["unit"]]
    tails = {int(number.partition("_")[2]) for number in numbers if "_" in number}
    if tails and any("." in number for number in numbers):
        return True
    return 0 < max(tails, default=0) <= len(tails) and tails != set(range(10))


def _could_be_apart(
    plain: list[list[re.Match[str]]], joined: list[re.Match[str]], known: Settings
) -> bool:
    """Whether names like 1_5 also make sense as a bias beside a serial number or a counter."""
    if any(len(found) != 1 for found in plain):
        return False
    values = [_value(found[0]["number"]) for found in plain]
    if values == [_value(match["number"]) for match in joined]:
        return False
    halves = zip(*(match["number"].split("_") for match in joined), strict=True)
    distinct = len(set(zip(values, *known.values(), strict=True))) == len(values)
    return distinct and all(len(set(half)) in (1, len(half)) or bool(known) for half in halves)


def _bias_values(paths: list[Path], matches: list[re.Match[str]]) -> list[float]:
    values = [float((_unit_of(match) or UNITS["v"]).to_base(_signed(match))) for match in matches]
    # In bias-3V the hyphen may only part two words. Nobody writes -0, and others show its role.
    if all(match["sign"] == "-" and _follows_word(match) for match in matches):
        if 0 not in values:
            remedy = _patterns(paths, matches[0], "{bias_v}|-{bias_v}")
            raise TableError(f"{paths[0]}: the hyphen may or may not be a minus sign; {remedy}")
        return [abs(value) for value in values]
    return values


def _signed(match: re.Match[str]) -> float:
    value = _value((match["sign"] or "") + match["number"])
    return 0.0 - abs(value) if _NEGATED.match(match.string, match.end()) else value


def _follows_word(match: re.Match[str]) -> bool:
    return bool(re.search(r"[a-z\d~]$", match.string[: match.start("sign")]))


def _varying(found: list[list[re.Match[str]]]) -> list[list[re.Match[str]]]:
    shared = reduce(and_, (Counter(match[0] for match in matches) for matches in found))
    varying = []
    for matches in found:
        left = list(matches)
        for text in shared.elements():
            left.remove(next(match for match in left if match[0] == text))
        varying.append(left)
    return varying


def _one_each(
    paths: list[Path], found: list[list[re.Match[str]]], quantity: str
) -> list[re.Match[str]]:
    for path, matches in zip(paths, found, strict=True):
        if not matches:
            raise TableError(f"{path}: the name gives no {quantity}; move the file, {_REMEDY}")
        if len(matches) > 1:
            raise TableError(
                f"{path}: {matches[0][0]!r} or {matches[1][0]!r} could be the {quantity}; {_REMEDY}"
            )
    return [matches[0] for matches in found]


def _plain(name: str) -> str:
    return name.lower().translate(str.maketrans("−–µμ", "--uu"))


def _value(text: str) -> float:
    if text.startswith(("0x", "0b")):
        return float(int(text, 0))
    digits = re.sub(rf"^(?:{_SIGN})", "", text)
    magnitude = float(re.sub("[,pv_]", ".", digits))
    return 0.0 - magnitude if re.match(f"-|{_NEGATIVE}", text) else magnitude
