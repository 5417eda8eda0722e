"""How numbers, with their labels, signs and units, are written in a file's name."""

import re
from collections import Counter
from functools import reduce
from operator import and_
from pathlib import Path
from typing import Any

import numpy as np

from dmactl_calibration.importing.codes import as_counts
from dmactl_fileio.units import UNITS, Unit, unit_named

Settings = dict[str, list[Any]]
"""For each quantity, one number for each file. Other variables, such as `repeat`, are text."""
Number = re.Match[str]
"""With the groups `label`, `sign`, `number` and `unit`."""

COUNT = r"0x[0-9a-fA-F]+|0b[01]+|\d+"
COUNT_LABELS = {
    "strip": r"strip[ _=-]*|s(?=\d+[ _-]?e\d)",
    "element": r"(?:element|elem|el|cell)[ _=-]*|e",
    "state": r"state[ _=-]*",
    "code": r"(?:code|dac)[ _=-]*",
}
_NEGATIVE = r"(?:minus|negative|neg)[ _-]?|m|n"
SIGN = rf"[-+]|{_NEGATIVE}|(?:plus|positive|pos)[ _-]?|p"
DECIMAL = r"\d+(?:[.,p]\d+)?(?:e[+-]\d+)?|(?<![a-z\d])\.\d+"
_VOLTS = "|".join(name for name, unit in UNITS.items() if unit.base == "V")
_NOT_VOLTS = "|".join(n for n, unit in UNITS.items() if unit.base != "V" and len(n) > 1) + "|%"
# 1.5A is a current and 1.5p a capacitance, but 1.5a is the first of several files.
_CAPITALS = "[ACFGKTW]"
LETTER = rf"{_CAPITALS}|[kmnpu]"
# In dut1_V2 the V belongs to the second number. A lone letter is a unit only if it is attached.
UNIT = (
    rf"(?:{_VOLTS})(?=neg|minus|pos|plus|(?![a-z\d]))|(?:{_NOT_VOLTS}|{LETTER}|°)(?![a-z\d])"
    rf"|[ _](?:{_VOLTS}|{_NOT_VOLTS})(?![a-z])(?![ _=]?[-+]?\d)"
)
_UNIT_BEFORE = re.compile(r"(?<![a-z\d])(?<!\d[ _])(mv|ma|ua|pf)[ _=)\]]*$")
_BIAS_LABEL = r"v?bias|volt(?:age|s)?|v(?:b|r|dc|ctrl|ctl|tune)?|u"
_OTHER_LABEL = (
    r"cap(?:acitance)?|c(?:v|var|j|bias)?|i(?:b|bias|f)?|current|l|theta|phi|temp|freq|f|gap"
)
NEGATED = re.compile(r"[ _]?(?:neg(?:ative)?|minus)(?![a-z])(?!_?\d)|-$")
# 3V3 and 3_3, unless the digits belong to a word, a date or another number.
_INFIX = r"(?(label)|(?(sign)|(?<![a-z])))\d+v\d+(?![\d.,p]?\d)"
_UNDERSCORE = r"(?(label)|(?(sign)|(?<![a-z])))(?<!\d[_-])\d{1,2}_\d{1,3}(?![\d.,p]?\d)"


def plain(name: str) -> str:
    """In small letters, but for a capital that is a number's unit."""
    parts = re.split(rf"(?<=\d)({_CAPITALS})(?![A-Za-z\d])", name)
    parts[::2] = [part.lower() for part in parts[::2]]
    return "".join(parts).translate(str.maketrans("−–µμ", "--uu"))


def value_of(text: str) -> float:
    if text.startswith(("0x", "0b")):
        return float(int(text, 0))
    magnitude = float(re.sub("[,pv_]", ".", re.sub(r"^[^\d.]+", "", text)))
    return 0.0 - magnitude if re.match(f"-|{_NEGATIVE}", text) else magnitude


def counts(folder: Path, name: str, texts: list[str], base: int | None) -> list[float]:
    values = np.array([value_of(text) for text in texts])
    if name in ("code", "state"):
        values = as_counts(name, values, texts, base, str(folder))
    return list(values.tolist())


def varying_numbers(names: list[str], underscores: bool) -> list[list[Number]]:
    """With `underscores`, 1_5 is one number."""
    number = "|".join([_INFIX, *[_UNDERSCORE] * underscores, DECIMAL])
    expression = re.compile(
        rf"(?:(?<![a-z])(?P<label>{_BIAS_LABEL})[ _=(-]*?)?"
        rf"(?P<sign>[-+]|(?(label)|(?<![a-z\d]))(?:{SIGN}))?(?P<number>{number})"
        rf"(?P<unit>{UNIT})?"
    )
    return varying([list(expression.finditer(name)) for name in names])


def varying(found: list[list[re.Match[str]]]) -> list[list[re.Match[str]]]:
    """Each name's matches, without those that all names share."""
    shared = reduce(and_, (Counter(match[0] for match in matches) for matches in found))
    lefts = [list(matches) for matches in found]
    for left in lefts:
        for text in shared.elements():
            left.remove(next(match for match in left if match[0] == text))
    return lefts


def unit_beside(name: str, start: int, end: int) -> str:
    """The unit after the number at this place, or else before it, as in `mV_500`."""
    if after := re.match(UNIT, name[end:]):
        return after[0].strip(" _")
    before = _UNIT_BEFORE.search(name[:start])
    return before[1] if before else ""


def written_unit(number: Number) -> str:
    # After V5, an A or _dB is a tag of the file.
    if (number["label"] or "")[:1] in ("v", "u") and re.match("[ _A-Z]", number["unit"] or ""):
        unit = unit_named(number["unit"].strip("_"))
        if unit is None or unit.base != "V":
            return ""
    return unit_beside(number.string, number.start(), number.end("number"))


def bias_unit(number: Number) -> Unit | None:
    """The unit of a number that is marked as a bias."""
    if written := written_unit(number):
        unit = unit_named(written)
        return unit if unit and unit.base == "V" else None
    return UNITS["v"] if number["label"] or "v" in number["number"] else None


def other_label(number: Number) -> str | None:
    label = re.search(rf"(?<![a-z])({_OTHER_LABEL})[ _=(]*$", number.string[: number.start()])
    return label[1] if label else None


def is_other(number: Number) -> bool:
    """Whether it is marked as something else than a bias."""
    return not bias_unit(number) and bool(other_label(number) or written_unit(number))


def signed(number: Number) -> float:
    value = value_of((number["sign"] or "") + number["number"])
    return 0.0 - abs(value) if NEGATED.match(number.string, number.end()) else value
