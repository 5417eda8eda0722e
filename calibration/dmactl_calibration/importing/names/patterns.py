"""Reading names by a pattern such as `run*_{bias_v}V`, and offering patterns that would serve."""

import re
import shlex
from pathlib import Path

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.names.spelling import (
    COUNT,
    COUNT_LABELS,
    DECIMAL,
    LETTER,
    NEGATED,
    SIGN,
    UNIT,
    Number,
    Settings,
    counts,
    plain,
    unit_beside,
    value_of,
)
from dmactl_calibration.importing.notices import notice
from dmactl_fileio.notices import listed
from dmactl_fileio.units import unit_named

REMEDY = "say how to read the names with --name-pattern, or list the files in a manifest"
_FIELDS = {
    "bias_v": rf"(?:{SIGN})?(?:\d+[_v]\d+|{DECIMAL})",
    "bias_mv": rf"(?:{SIGN})?(?:{DECIMAL})",
    "value": rf"(?:{SIGN})?(?:{DECIMAL})",
    "repeat": r"\d+",
} | dict.fromkeys(COUNT_LABELS, COUNT)


def settings_from_pattern(
    paths: list[Path], pattern: str, code_base: int | None = None
) -> tuple[list[Path], Settings]:
    """The files that fit, and their settings. The rest are left out, with a notice."""
    matches = _fitting(paths, pattern)
    if not matches:
        raise TableError(f"{paths[0]}: neither this nor any other name fits {pattern!r}")
    if left_out := [path.name for path in paths if path not in matches]:
        notice(f"left out {len(left_out)} files that do not fit the pattern, such as {left_out[0]}")
    settings: Settings = {}
    for field in next(iter(matches.values())).groupdict():
        texts = [match[field] for match in matches.values()]
        if field in COUNT_LABELS:
            settings[field] = counts(paths[0].parent, field, texts, code_base)
        elif field == "repeat":
            settings[field] = texts
        elif field == "value":
            settings[field] = [f"{value_of(m[field]):g}{_unit(m, field)}" for m in matches.values()]
        else:
            _check_underscores(paths, dict(zip(matches, texts, strict=True)))
            settings["bias_v"] = [_in_volts(*each, field, pattern) for each in matches.items()]
    return list(matches), settings


def offered(paths: list[Path], number: Number, choices: str, repeat: Number | None = None) -> str:
    """A remedy: the patterns that fit most names, each with one of `choices` for the number."""
    name = number.string
    start, end = number.start("sign" if number["sign"] else "number"), number.end("number")
    rest = name[end:]
    if repeat:
        rest = f"{name[end : repeat.start('number')]}{{repeat}}{name[repeat.end('number') :]}"
    around = [re.sub(r"[\d~]+(?:\.\d+)?", "*", text) for text in (name[:start], rest)]
    fits = {p: _fitting(paths, p) for p in (choice.join(around) for choice in choices.split("|"))}
    best = max(fits.values(), key=len)
    left_out = [path.name for path in paths if path not in best]
    # Only a reference, such as metal.s1p, may be left out.
    if len(best) < 2 or any(re.match(r"[-+\d]", each) for each in left_out):
        return REMEDY
    options = " or ".join(
        f"--name-pattern {shlex.quote(p)}" for p in fits if fits[p].keys() == best.keys()
    )
    if left_out:
        options += f", which leaves out {listed(left_out, 3)}"
    return f"say how to read the names, with {options}, or list the files in a manifest"


def _fitting(paths: list[Path], pattern: str) -> dict[Path, re.Match[str]]:
    parts = re.split(r"\{(\w*)\}", plain(pattern))
    fields = parts[1::2]
    if not fields or not set(fields) <= set(_FIELDS) or len(set(fields)) < len(fields):
        known = ", ".join(f"{{{field}}}" for field in _FIELDS)
        raise TableError(f"the name pattern {pattern!r} must hold some of {known}, each once")
    parts[::2] = [re.escape(text).replace(r"\*", ".*?") for text in parts[::2]]
    # After a *, the last letter of scan2V is no sign.
    parts[:-1:2] = [text + r"(?!(?<=[a-z])[a-z])" * text.endswith(".*?") for text in parts[:-1:2]]
    parts[1::2] = [f"(?P<{field}>{_FIELDS[field]})" for field in fields]
    expression = re.compile("".join(parts) + r"(?:\.[a-z]\w*)?", re.IGNORECASE)
    return {path: match for path in paths if (match := expression.fullmatch(plain(path.name)))}


def _unit(match: re.Match[str], field: str) -> str:
    return unit_beside(match.string, *match.span(field))


def _in_volts(path: Path, match: re.Match[str], field: str, pattern: str) -> float:
    written = _unit(match, field)
    # A lone letter that the pattern spells out is a tag.
    if re.fullmatch(LETTER, written) and f"{{{field}}}{written}".lower() in pattern.lower():
        written = ""
    unit = unit_named(written or field.partition("_")[2])
    if unit is None or unit.base != "V":
        raise TableError(
            f"{path}: {match[field]} is in {unit.base if unit else written}, not in volts; call it "
            "{value} in the pattern, and give the bias or code of each with --lookup"
        )
    value = float(unit.to_base(value_of(match[field])))
    # A sign after the number counts, unless the pattern spells it out.
    after = NEGATED.match(re.sub(f"^(?:{UNIT})", "", match.string[match.end(field) :]))
    return 0.0 - abs(value) if after and after[0] not in pattern.lower() else value


def _check_underscores(paths: list[Path], texts: dict[Path, str]) -> None:
    for path, text in texts.items():
        if re.search(r"\d_\d", text):
            if pointed := [each for each in paths if re.search(r"\d\.\d+_\d", each.stem)]:
                raise TableError(
                    f"{path}: {text} is no decimal, as {pointed[0].name} shows; if a repeat's "
                    "number follows the bias, write {bias_v}_{repeat} in the pattern"
                )
            notice(f"{path}: read as {value_of(text):g} V, with _ for the decimal point")
            return
