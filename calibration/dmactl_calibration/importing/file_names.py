"""Reading the bias, code, state, strip and element from the names of a folder's files."""

import re
from collections import Counter
from functools import reduce
from operator import and_
from pathlib import Path

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.notices import notice

Settings = dict[str, list[float]]
"""For each quantity, one value for each file."""

_REMEDY = "say how to read the names with --name-pattern, or list the files in a manifest"
_COUNT = r"0x[0-9a-f]+|\d+"
_COUNT_LABELS = {
    "strip": r"strip[ _=-]*|s(?=\d+[ _-]?e\d)",
    "element": r"(?:element|elem|el|cell)[ _=-]*|e",
    "state": r"state[ _=-]*",
    "code": r"(?:code|dac)[ _=-]*",
}
_BIAS_LABEL = r"v?bias|volt(?:age|s)?|v(?:b|r|dc|ctrl|ctl|tune)?|u"
_NEGATIVE = r"minus_?|neg_?|m|n"
_SIGN = rf"[-+]|{_NEGATIVE}|plus_?|pos_?|p"
_UNIT = r"mv|volts?|vdc|v"
_DECIMAL = r"\d+(?:[.,p]\d+)?(?:e[+-]\d+)?|(?<![a-z\d])\.\d+"
# 3V3 and 3_3, unless the digits belong to a word, a date or another number.
_INFIX = r"(?(label)|(?(sign)|(?<![a-z])))\d+v\d+(?![\d.,p]?\d)"
_UNDERSCORE = r"(?(label)|(?(sign)|(?<![a-z])))(?<!\d[_-])\d{1,2}_\d{1,3}(?![\d.,p]?\d)"
_FIELDS = {
    "bias_v": rf"(?:{_SIGN})?(?:\d+[_v]\d+|{_DECIMAL})",
    "bias_mv": rf"(?:{_SIGN})?(?:{_DECIMAL})",
} | dict.fromkeys(_COUNT_LABELS, _COUNT)


def settings_from_pattern(paths: list[Path], pattern: str) -> tuple[list[Path], Settings]:
    """Read names like `run*_{bias_v}V`. Files that do not fit are left out, with a notice."""
    parts = re.split(r"\{(\w*)\}", _plain(pattern))
    fields = parts[1::2]
    if not fields or not set(fields) <= set(_FIELDS) or len(set(fields)) < len(fields):
        known = ", ".join(f"{{{field}}}" for field in _FIELDS)
        raise TableError(f"the name pattern {pattern!r} must hold some of {known}, each once")
    parts[::2] = [re.escape(text).replace(r"\*", ".*?") for text in parts[::2]]
    parts[1::2] = [f"(?P<{field}>{_FIELDS[field]})" for field in fields]
    expression = re.compile("".join(parts) + r"(?:\.(?:[a-z]\d+p|ts))?")
    matches = {path: match for path in paths if (match := expression.fullmatch(_plain(path.name)))}
    if not matches:
        raise TableError(f"{paths[0]}: neither this nor any other name fits {pattern!r}")
    if left_out := [path.name for path in paths if path not in matches]:
        notice(f"left out {len(left_out)} files that do not fit the pattern, such as {left_out[0]}")
    return list(matches), {
        field: [_value(match[field]) for match in matches.values()] for field in fields
    }


def settings_from_names(paths: list[Path]) -> Settings:
    """Read what varies between the names. What they all share, such as `5.8GHz`, is ignored."""
    names = [_plain(path.stem) for path in paths]
    settings: Settings = {}
    for quantity, label in _COUNT_LABELS.items():
        expression = re.compile(rf"(?<![a-z])(?:{label})({_COUNT})(?![\d.,p]?\d)")
        found = _varying([list(expression.finditer(name)) for name in names])
        if any(found):
            settings[quantity] = [_value(each[1]) for each in _one_each(paths, found, quantity)]
        names = [expression.sub("~", name) for name in names]
    has_state = "state" in settings or "code" in settings
    return settings | _read_bias(paths, names, settings, required=not has_state)


def _read_bias(paths: list[Path], names: list[str], known: Settings, required: bool) -> Settings:
    plain, joined = (_numbers(names, underscores) for underscores in (False, True))
    labelled = any(_is_bias(match) for found in plain for match in found)
    if labelled:
        plain, joined = (
            [list(filter(_is_bias, found)) for found in each] for each in (plain, joined)
        )
    elif not required:
        return {}
    underscored = [any("_" in match["number"] for match in found) for found in joined]
    matches = _one_each(paths, joined, "bias")
    values = _bias_values(paths, matches)
    if any(underscored):
        example = underscored.index(True)
        if all(underscored) and _could_be_apart(plain, matches, known):
            raise TableError(
                f"{paths[example]}: {matches[example]['number']} could be one number or two; "
                f"{_REMEDY}"
            )
        notice(f"{paths[example]}: read as {values[example]:g} V; if that is wrong, {_REMEDY}")
    if labelled:
        return {"bias_v": values}
    if not all(value.is_integer() for value in values):
        notice(f"{paths[0].parent}: the numbers in the names have no unit, and were read as volts")
        return {"bias_v": values}
    if set(values) == set(range(len(set(values)))):
        notice(f"{paths[0].parent}: the numbers in the names have no unit, and were read as states")
        return {"state": values}
    raise TableError(
        f"{paths[-1]}: {values[-1]:g} could be a bias, a code or a counter; {_REMEDY} "
        "(a pattern is like 'sweep_{bias_v}' or 'sweep_{code}')"
    )


def _numbers(names: list[str], underscores: bool) -> list[list[re.Match[str]]]:
    number = "|".join([_INFIX, *[_UNDERSCORE] * underscores, _DECIMAL])
    expression = re.compile(
        rf"(?:(?<![a-z])(?P<label>{_BIAS_LABEL})[ _=(-]*?)?"
        rf"(?P<sign>[-+]|(?(label)|(?<![a-z\d]))(?:{_SIGN}))?(?P<number>{number})"
        # In dut1_V2 the V belongs to the second number.
        rf"(?P<unit>(?:{_UNIT})(?![a-z\d])|[ _](?:{_UNIT})(?![a-z])(?![ _=]?[-+]?\d))?"
    )
    return _varying([list(expression.finditer(name)) for name in names])


def _is_bias(match: re.Match[str]) -> bool:
    return bool(match["label"] or match["unit"] or "v" in match["number"])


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
    values = [
        _value((match["sign"] or "") + match["number"])
        / (1000 if "m" in (match["unit"] or "") else 1)
        for match in matches
    ]
    # In bias-3V the hyphen may only part two words. Nobody writes -0, and others show its role.
    if all(match["sign"] == "-" and _follows_word(match) for match in matches):
        if 0 not in values:
            raise TableError(f"{paths[0]}: the hyphen may or may not be a minus sign; {_REMEDY}")
        return [abs(value) for value in values]
    return values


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
    return name.lower().replace("−", "-")


def _value(text: str) -> float:
    if text.startswith("0x"):
        return float(int(text, 16))
    digits = re.sub(rf"^(?:{_SIGN})", "", text)
    magnitude = float(re.sub("[,pv_]", ".", digits))
    return 0.0 - magnitude if re.match(f"-|{_NEGATIVE}", text) else magnitude
