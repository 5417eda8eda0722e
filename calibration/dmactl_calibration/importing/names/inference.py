"""Reading names without a pattern, from what varies between them."""

import re
from pathlib import Path
from typing import Literal

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.names.patterns import REMEDY, offered
from dmactl_calibration.importing.names.spelling import (
    COUNT,
    COUNT_LABELS,
    LETTER,
    NEGATED,
    UNIT,
    Number,
    Settings,
    bias_unit,
    counts,
    is_other,
    other_label,
    plain,
    signed,
    value_of,
    varying,
    varying_numbers,
    written_unit,
)
from dmactl_calibration.importing.notices import notice
from dmactl_fileio.units import UNITS

Bare = Literal["guess", "state", "value", "nothing"]
"""What a number without a label or a unit may be."""

_REPEAT = re.compile(r"(?<![a-z])(?:repeat|rep|run|trial|take)[ _=-]*(\d+)(?![\d.,p]?\d)")


def settings_from_names(
    paths: list[Path], code_base: int | None = None, bare: Bare = "guess"
) -> Settings:
    """What all names share, such as `5.8GHz`, is ignored."""
    names = [plain(path.stem) for path in paths]
    if all(name.endswith("-") for name in names):  # as no minus sign would
        names = [name.rstrip("-") for name in names]
    names = [re.sub(r"(?<![\d.,])(\d+)[ _]?lsb(?![a-z])", r"_code\1", name) for name in names]
    settings: Settings = {}
    for quantity, label in COUNT_LABELS.items():
        # A number with a unit counts nothing: dac_5V and cell_3V3 give a bias.
        expression = re.compile(
            rf"(?<![a-z])(?:{label})(?!(?<=[ _=-])\d+v\d+(?![\d.,p]?\d))({COUNT})"
            rf"(?![\d.,p]?\d)(?!(?!(?:{LETTER})(?![a-z]))(?:{UNIT}))"
        )
        found = varying([list(expression.finditer(name)) for name in names])
        joined = [re.match(r"_\d{1,3}v", m.string[m.end() :]) for each in found for m in each]
        if not all(found) and joined and all(joined):  # dac_2_5V beside dac_5V
            continue
        if any(found):
            matches = _one_each(paths, found, quantity)
            for path, match in zip(paths, matches, strict=True):
                if re.search("[ _=]-$", match.string[: match.start(1)]) and "- " not in match[0]:
                    raise TableError(f"{path}: a {quantity} cannot be negative; {REMEDY}")
            texts = [each[1] for each in matches]
            settings[quantity] = counts(paths[0].parent, quantity, texts, code_base)
            if quantity == "code" and all(joined) and max(settings[quantity]) < 100:
                notice(f"{paths[-1]}: read as a code and a bias; if _ is a point, {REMEDY}")
        names = [expression.sub(lambda match: "~" * len(match[0]), name) for name in names]
    if settings.keys() & {"state", "code"}:
        bare = "nothing"
    settings |= _read_numbers(paths, names, settings, bare, code_base)
    turns = [turn[1] if (turn := _REPEAT.search(name)) else "" for name in names]
    return settings | ({"repeat": turns} if len(set(turns)) > 1 else {})


def _read_numbers(
    paths: list[Path], names: list[str], known: Settings, bare: Bare, code_base: int | None
) -> Settings:
    apart, joined = (varying_numbers(names, underscores) for underscores in (False, True))
    settings: Settings = {}
    others = [list(filter(is_other, found)) for found in joined]
    if all(len(found) == 1 for found in others):
        texts = [f"{signed(number):g}{written_unit(number)}" for (number,) in others]
        settings[other_label(others[0][0]) or "value"] = texts
    is_labelled = any(bias_unit(number) for found in apart for number in found)
    if not is_labelled and (bare == "nothing" or settings):
        return settings
    passed = [[n for n in found if not bias_unit(n) and not is_other(n)] for found in joined]
    apart, joined = (
        [_candidates(found, is_labelled) for found in each] for each in (apart, joined)
    )
    numbers = _one_number_each(paths, apart, joined, "{value}" if bare == "value" else "{bias_v}")
    values = _values(paths, numbers)
    if underscored := [index for index, each in enumerate(numbers) if "_" in each["number"]]:
        path, number = paths[underscored[-1]], numbers[underscored[-1]]
        is_apart = len(underscored) == len(paths) and _could_be_apart(apart, numbers, known)
        if is_apart or _counts_repeats(numbers):
            raise TableError(
                f"{path}: {number['number']} could be one number or two; "
                + offered(paths, number, "{bias_v}_{repeat}|{repeat}_{bias_v}|{bias_v}")
            )
        notice(f"{path}: read as {values[underscored[-1]]:g} V; if that is wrong, {REMEDY}")
    _notice_doubts(paths, numbers, values, passed if is_labelled else [[]] * len(paths))
    if is_labelled:
        return settings | {"bias_v": values}
    return _without_unit(paths, numbers, values, bare, code_base)


def _notice_doubts(
    paths: list[Path], numbers: list[Number], values: list[float], passed: list[list[Number]]
) -> None:
    """Of the first name in which something beside the bias may change its meaning."""
    for path, number, value, others in zip(paths, numbers, values, passed, strict=True):
        after = number.string[number.end() :]
        unread = [each["number"] for each in others if "." in each["number"]]
        if number["label"] and not number["unit"]:
            unread += re.findall("^[a-z]{2,}", after)
        if NEGATED.match(after) and value:
            reason = "for the sign after it"
        elif unread:
            reason = f"without the {unread[0]!r}"
        else:
            continue
        notice(f"{path}: read as {value:g} V, {reason}; if that is wrong, {REMEDY}")
        return


def _candidates(found: list[Number], is_labelled: bool) -> list[Number]:
    """The numbers of one name that may be its setting."""
    if is_labelled:
        return list(filter(bias_unit, found))
    found = [number for number in found if not is_other(number)]
    turn = _REPEAT.search(found[0].string) if found else None
    return [number for number in found if not turn or number.end() != turn.end()] or found


def _one_number_each(
    paths: list[Path], apart: list[list[Number]], joined: list[list[Number]], field: str
) -> list[Number]:
    """Or a refusal that offers a pattern, where one would serve."""
    for path, found in zip(paths, joined, strict=True):
        if len(found) == 2 and found[1][0].isdigit():
            raise TableError(
                f"{path}: {found[0][0]!r} or {found[1][0]!r} could be the bias; "
                + offered(paths, found[0], field, found[1])
            )
    example = next((found[0] for found in joined if len(found) == 1), None)
    if example is None or all(joined):
        return _one_each(paths, joined, "bias")
    if not bias_unit(example) and all(each["number"].isdigit() for f in apart for each in f):
        field += "|{code}"
    return _one_each(paths, joined, "bias", offered(paths, example, field))


def _without_unit(
    paths: list[Path], numbers: list[Number], values: list[float], bare: Bare, code_base: int | None
) -> Settings:
    folder = paths[0].parent
    if bare == "value":
        return {"value": [f"{value:g}" for value in values]}
    if all(value.is_integer() for value in values):
        digits = [number["number"] for number in numbers]
        is_binary = len(set(values)) in (4, 8, 16, 32, 64) and not "".join(digits).strip("01")
        states = counts(folder, "state", digits, code_base) if is_binary else values
        if set(states) == set(range(len(set(states)))):
            notice(f"{folder}: the numbers in the names have no unit, and were read as states")
            return {"state": states}
    elif bare == "guess":
        notice(f"{folder}: the numbers in the names have no unit, and were read as volts")
        return {"bias_v": values}
    raise TableError(
        f"{paths[-1]}: {values[-1]:g} could be a bias, a code or a counter; "
        + offered(paths, numbers[-1], "{bias_v}|{code}")
    )


def _counts_repeats(numbers: list[Number]) -> bool:
    """Whether what follows the _ runs 1, 2, 3, or other names have a real decimal point."""
    texts = [number["number"] for number in numbers if not number["unit"]]
    tails = {int(text.partition("_")[2]) for text in texts if "_" in text}
    if tails and any("." in text for text in texts):
        return True
    heads = [text.partition("_")[0] for text in texts]
    last = max(tails, default=0)
    is_counting = last > 0 and (last <= 3 or tails - {0} == set(range(1, last + 1)))
    # Tenths run to 9 as well, but have a 0 or a name without _ among them.
    is_tenths = last == 9 and (0 in tails or any(map(str.isdigit, texts)))
    return is_counting and not is_tenths and (len(set(heads)) < len(heads) or tails == {1})


def _could_be_apart(apart: list[list[Number]], joined: list[Number], known: Settings) -> bool:
    """Whether names like 1_5 also make sense as a bias beside a serial number or a counter."""
    if any(len(found) != 1 for found in apart):
        return False
    values = [value_of(found[0]["number"]) for found in apart]
    if values == [value_of(number["number"]) for number in joined]:
        return False
    halves = zip(*(number["number"].split("_") for number in joined), strict=True)
    distinct = len(set(zip(values, *known.values(), strict=True))) == len(values)
    return distinct and all(len(set(half)) in (1, len(half)) or bool(known) for half in halves)


def _values(paths: list[Path], numbers: list[Number]) -> list[float]:
    for path, number in zip(paths, numbers, strict=True):
        if bias_unit(number) == UNITS["mv"] and re.fullmatch(r"[1-9]\d?,\d{3}", number["number"]):
            raise TableError(f"{path}: the comma may group thousands; list the files in a manifest")
    values = [float((bias_unit(each) or UNITS["v"]).to_base(signed(each))) for each in numbers]
    # In bias-3V the hyphen may only part two words. Nobody writes -0, and bias--3V shows its role.
    if not all(number["sign"] == "-" for number in numbers):
        return values
    before = [re.search(r"[a-z\d~](-?)$", n.string[: n.start("sign")], re.I) for n in numbers]
    doubled = [bool(each[1]) for each in before if each]
    if len(doubled) < len(numbers):
        return values
    if 0 not in values and not any(doubled):
        remedy = offered(paths, numbers[0], "{bias_v}|-{bias_v}")
        raise TableError(f"{paths[0]}: the hyphen may or may not be a minus sign; {remedy}")
    return [value if twice else abs(value) for value, twice in zip(values, doubled, strict=True)]


def _one_each(
    paths: list[Path], found: list[list[re.Match[str]]], quantity: str, remedy: str = REMEDY
) -> list[re.Match[str]]:
    for path, matches in zip(paths, found, strict=True):
        if not matches:
            raise TableError(f"{path}: the name gives no {quantity}; move the file, {remedy}")
        if len(matches) > 1:
            raise TableError(
                f"{path}: {matches[0][0]!r} or {matches[1][0]!r} could be the {quantity}; {REMEDY}"
            )
    return [matches[0] for matches in found]
