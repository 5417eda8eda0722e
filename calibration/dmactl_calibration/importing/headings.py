"""What a heading means, as people, solvers and analysers write it."""

import re
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

from dmactl_calibration.errors import TableError
from dmactl_fileio.sheets.headers import name_key, sign_of
from dmactl_fileio.units import UNITS, Unit, unit_named

_BIAS = ("bias", "voltage", "bias voltage", "control voltage", "vbias", "vctrl", "vtune", "v", "u")
_MAGNITUDE = ("magnitude", "mag", "amplitude", "amp", "abs", "gain")
_PHASE = ("phase", "phase shift", "angle", "ang", "arg", "phi")
_FREQUENCY = ("frequency", "freq", "f")


def _with_units(names: tuple[str, ...], *units: str) -> list[str]:
    return [f"{name} {unit}" for name in names for unit in units]


SETTINGS = {
    "strip": ["microstrip", "waveguide"],
    "element": ["elem", "cell"],
    "state": [],
    "code": ["codes", "dac", "dac code"],
    "bias_v": [*_with_units(_BIAS, "", "v", "volt", "volts"), "volt", "volts"],
    "bias_mv": [*_with_units(_BIAS, "mv"), "mv"],
    "frequency_hz": _with_units(_FREQUENCY, "hz"),
    "frequency_khz": _with_units(_FREQUENCY, "khz"),
    "frequency_mhz": _with_units(_FREQUENCY, "mhz"),
    "frequency_ghz": _with_units(_FREQUENCY, "ghz"),
}
RESPONSES = {
    "re": ["real", "real part"],
    "im": ["imag", "imaginary", "imaginary part"],
    "magnitude_linear": _with_units(_MAGNITUDE, "lin", "linear"),
    "magnitude_db": [*_with_units(_MAGNITUDE, "db"), "db", "logmag"],
    "loss_db": ["insertion loss db", "il db", "attenuation db"],
    "magnitude": list(_MAGNITUDE),
    "phase_deg": [*_with_units(_PHASE, "deg", "degree", "degrees"), "deg", "degrees"],
    "phase_rad": [*_with_units(_PHASE, "rad", "radian", "radians"), "rad", "radians"],
    "phase": list(_PHASE),
    "response": ["gamma"],
}
PHASES = ("re", "im", "phase_deg", "phase_rad", "phase")
_MEANINGS = (*SETTINGS, *RESPONSES, "repeat", "ignore")
_ALIASES = {
    name_key(alias): name
    for name, aliases in (SETTINGS | RESPONSES).items()
    for alias in (name, *aliases)
}
_BASE_NAMES = {"V": "bias_v", "Hz": "frequency_hz"}

_PARAMETER = re.compile(
    r"(?<![a-z])(?:st?[(\[][^()\[\],]+,[^()\[\],]+[)\]]"  # S(2,1) and S[2,1]
    r"|s\w+\(\d+\),\w+\(\d+\)"  # CST's SZmax(1),Zmax(1)
    r"|s\d+[,_]\d+|s\d\d(?!\d))|(?<=[a-z])s\d\d(?!\d)",
    re.IGNORECASE,
)
_PORT = r"(?:port|p)?(\d+)(?::1|\(1\))?"
_PORTS = re.compile(rf"s?(\d)(\d)|(?:st?)?[(\[]?{_PORT}[,_]{_PORT}[)\]]?", re.IGNORECASE)
_UNIT = re.compile(r"(.*?)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|[/_ ]\s*([^\W_]+|°))\s*")
_FUNCTION = re.compile(r"(re|im|mag|db|db20|c?ang_deg|c?ang_rad)\((.+)\)\s*\[.*\]", re.IGNORECASE)
_ASSIGNMENT = re.compile(r"(?<![\w$])([$\w]+)\s*=\s*(?:'([^']*)'|([^\s,;()]+))")
_VALUE = re.compile(
    r"(?<![a-z\d.])[-+]?\d+(?:\.\d+)?\s?(?:(?P<bias>m?v)|(?P<frequency>[mg]hz)|(?P<value>[pf]f|[mu]a))"
    r"(?![a-z\d])",
    re.IGNORECASE,
)
_TRACE_WORDS = re.compile(
    r"(?:(refl)(?:ection|ected)?|transmi(?:ssion|tted))(?![a-z])", re.IGNORECASE
)
# Rohde & Schwarz's name for a trace, and CST's number of a run and names of a derived result.
_NOISE = re.compile(
    r"(?<=:)[a-z]\w{0,40}_(?= )|(?:\btrace|trc)\d*_?|"
    r"\(\d+\)|\[\d+\]|tables\\[01]d results\\|_0d(?:_yatx)?",
    re.IGNORECASE,
)
_DESIGN = re.compile(r" (?:- [^:()]{1,60} )?: [^()]*$")  # as in `- Setup1 : Sweep`
_FILLERS = {"at", "in", "part", "of", "unwrapped", "u", "log", "coefficient", "coeff", "val"}
_SHORT_WORDS = {"cang": "phase", "pha": "phase"}
# Any other word may be a unit or another quantity, as in `Bias (Oe)` or `bias_current`.
_BESIDE_BIAS = (
    r"v|u|dc|rev(?:erse)?|tun(?:e|ing)|ctr?l|control|var(?:actor)?|diode|lc|applied|set|drive|"
    r"input|sweep|vec|list|values?|all|\d"
)
_LIKE_BIAS = re.compile(
    r"v(?:b|r|d|dc|g|j|ctl|ctrl|tune|var|rev)\d?|"
    rf"(?:{_BESIDE_BIAS}){{0,3}}(?:bias(?:es)?|volt(?:age)?s?){{1,2}}(?:{_BESIDE_BIAS}){{0,3}}"
)
_QUALIFIER = re.compile(
    r"(?<![a-z])(?:hex(?:adecimal)?|lag|conj\w*|squared)(?![a-z])|[²√]|\^ ?-?\d|(?<=s\d\d)\*|"
    r"(?:(?<![a-z\d])x|[×*]) ?\d[\d.]*",
    re.IGNORECASE,
)
_FULL_WIDTH = str.maketrans("（）［］，", "()[],")
_LONGEST_HEADING = 2000
ANY_VALUE = "*"
"""What `--column` calls all the headings that are only a value, such as `2V`."""


class Meaning(NamedTuple):
    name: str
    unit: Unit | None = None
    """Of a bias or a frequency, if it is stated."""
    sign: int = 1
    trace: str | None = None
    """The S-parameter, or other quantity, that a part of the response belongs to."""
    may_be_direction: bool = False
    is_loose: bool = False
    """Whether it was pieced together from words, and so gives way to a plainer heading."""


def canonical(parameter: str) -> str:
    """`S21` or `S10,1` for any spelling with numbered ports. Other names stay as they are."""
    text = parameter.replace(" ", "")
    if not (match := _PORTS.fullmatch(text)):
        return text
    ports = [str(int(port)) for port in match.groups() if port]
    return "S" + ("," * (len("".join(ports)) > 2)).join(ports)


def trace_in(heading: str) -> str | None:
    """The S-parameter that a heading names."""
    found = _PARAMETER.search(heading[:_LONGEST_HEADING])
    return canonical(found[0]) if found else None


def is_like_bias(heading: str) -> bool:
    return bool(_LIKE_BIAS.fullmatch(name_key(split_heading(heading)[0])))


def qualifier_in(heading: str) -> str | None:
    """What says that a column is not the plain quantity, as in `Code (hex)` or `|S21|²`."""
    found = _QUALIFIER.search(split_variation(heading)[0][:_LONGEST_HEADING])
    return found[0] if found else None


def is_direction(heading: str) -> bool:
    return bool(re.match("theta|θ|azim|elev", name_key(heading)))


def split_heading(heading: str) -> tuple[str, Unit | None]:
    """`C [pF]`, `C / pF` or `C_pF` as `C` and its unit."""
    match = _UNIT.fullmatch(heading) if len(heading) < 200 else None
    if not match or not match[1]:
        return heading, None
    written = next(each for each in match.groups()[1:] if each is not None)
    unit = unit_named(written.lstrip("-−"))
    # The A of bias_A may be a label.
    if match[4] and len(written) == 1 and written not in "Vv°" and "/" not in heading:
        unit = None
    return (match[1], unit) if unit or not written else (heading, None)


@cache
def split_variation(heading: str) -> tuple[str, tuple[tuple[str, str], ...]]:
    """A heading without the values that it names, as HFSS's `… - Vb='2V'` or `phase 2V` do."""
    if len(heading) > _LONGEST_HEADING:
        return heading, ()
    if found := _ASSIGNMENT.findall(heading):
        rest = re.sub(r"\([\s,;]*\)|[\s,;]+-?[\s,;]*$", "", _ASSIGNMENT.sub("", heading))
        return rest or ANY_VALUE, tuple((name, quoted or bare) for name, quoted, bare in found)
    if re.fullmatch(r"[-+]?\d+(?:[.,]\d+)?", heading):
        return ANY_VALUE, (("value", heading.replace(",", ".")),)
    values = list(_VALUE.finditer(heading))
    if values and len({value.lastgroup for value in values}) == len(values):
        rest = _VALUE.sub("", heading).strip(" _@") or ANY_VALUE
        return rest, tuple((str(value.lastgroup), value[0]) for value in values)
    return heading, ()


class Vocabulary:
    """Gives each heading its meaning. `told` is what the user has said, which comes first."""

    def __init__(self, told: Mapping[str, str], parameter: str | None = None) -> None:
        if wrong := [name for name in told.values() if name not in _MEANINGS]:
            choices = ", ".join(_MEANINGS)
            raise TableError(f"a column cannot mean {wrong[0]!r}; choose from {choices}")
        self._exact = dict(told)
        self._told = {name_key(heading): name for heading, name in told.items()}
        self._told |= {f"column{key}": name for key, name in self._told.items() if key.isdigit()}
        self._parameter = parameter
        self._met: set[str] = set()

    def told(self, heading: str) -> str | None:
        if not self._told:
            return None
        rest = split_variation(heading)[0]
        keys = [name_key(each) for each in (heading, rest, split_heading(rest)[0])]
        self._met.update(self._told.keys() & keys)
        named = next((self._told[key] for key in keys if key in self._told), None)
        return self._exact.get(heading, named)

    def never_met(self) -> list[str]:
        """The headings that the user has explained, but no file had."""
        return [h for h in self._exact if not {name_key(h), f"column{h}"} & self._met]

    def told_exactly(self, heading: str) -> str | None:
        return self._exact.get(heading)

    def is_told_in_full(self, heading: str) -> bool:
        return name_key(heading) in self._told

    def name(self, heading: str) -> str | None:
        meaning = self.meaning(heading)
        return meaning.name if meaning else self.told(heading)

    def meaning(self, heading: str) -> Meaning | None:
        if len(heading) > _LONGEST_HEADING:
            return None
        told = self.told(heading)
        text = split_variation(heading.translate(_FULL_WIDTH))[0]
        sign = sign_of(text)
        bare, unit = split_heading(text)
        name = told or _ALIASES.get(name_key(text))
        if name is None and unit and unit.base in _BASE_NAMES:
            stems = _BIAS if unit.base == "V" else _FREQUENCY
            name = _BASE_NAMES[unit.base] if name_key(bare) in map(name_key, stems) else None
        if name in ("repeat", "ignore") or (not told and qualifier_in(text)):
            return None
        if name in SETTINGS:
            return _setting(heading, name, unit, sign)
        if name is not None:
            is_doubtful = not told and name_key(bare) in ("phi", "angle", "ang")
            return Meaning(name, sign=sign, may_be_direction=is_doubtful)
        return self._of_trace(text, sign)

    def _of_trace(self, text: str, sign: int) -> Meaning | None:
        trace, word = None, None
        if found := _PARAMETER.search(text):
            trace, rest = canonical(found[0]), text.replace(found[0], " ", 1)
        elif function := _FUNCTION.fullmatch(text):
            trace, rest = function[2], text.replace(f"({function[2]})", " ", 1)
        elif self._parameter and self._parameter.lower() in text.lower():
            trace, rest = (
                canonical(self._parameter),
                text.lower().replace(self._parameter.lower(), " "),
            )
        elif word := _TRACE_WORDS.match(text):
            trace, rest = "S11" if word[1] else "S21", text[word.end() :]
        else:
            rest = text
        rest = _NOISE.sub(" ", _DESIGN.sub("", rest) if trace else rest)
        name = _ALIASES.get(name_key(rest)) if trace and not word else None
        if trace and not word and not name_key(rest):
            name = "response"
        is_loose = name is None
        if is_loose and (trace or re.search("phase|mag", rest, re.IGNORECASE)):
            name = _from_words(re.findall(r"[a-z]+|\d+|[π%]", rest.lower().replace("°", " deg")))
        # These programs have one unit for each of their words.
        if name == "phase" and re.match(r"\s*ang(?::|trc)", text, re.IGNORECASE):
            name = "phase_deg"
        if name == "magnitude" and re.match(r"mag(?:\(.*\[\]|:|Trc)|.*\(MAG\)", text):
            name = "magnitude_linear"
        return Meaning(name, None, sign, trace, False, is_loose) if name in RESPONSES else None


def _setting(heading: str, name: str, written: Unit | None, sign: int) -> Meaning:
    if "_" not in name:
        if written and written.base == "V":
            raise TableError(f"{heading!r} is in volts, so it is no {name}; call it bias_v")
        return Meaning(name, sign=sign)
    implied = UNITS[name.rpartition("_")[2]]
    if written and written.base != implied.base:
        remedy = "; give the bias or code of each value with --lookup" * (implied.base == "V")
        raise TableError(f"{heading!r} is in {written.base}, not in {implied.base}{remedy}")
    return Meaning(_BASE_NAMES[implied.base], written or implied, sign)


def _from_words(words: list[str]) -> str | None:
    """For what says a thing twice, as `ang_deg(…) [deg]`, or at length, as `Magnitude in dB`."""
    words = [_SHORT_WORDS.get(word, word) for word in words if word not in _FILLERS]
    names = [
        _ALIASES.get(word, "magnitude_linear" if word[:3] == "lin" else None) for word in words
    ]
    if words[:2] == ["db", "20"]:
        del names[1]
    exact = [name for name in names if name not in ("phase", "magnitude")] or names
    is_one_kind = len({str(name).partition("_")[0] for name in names}) == 1
    return exact[-1] if is_one_kind else None  # the unit in brackets comes last
