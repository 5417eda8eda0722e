"""The units that people write beside numbers, in headings, cells and file names."""

import re
import unicodedata
from typing import Any, NamedTuple

_EXPONENTS = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "c": -2, "k": 3, "g": 9, "t": 12}
_PREFIXES = {
    "V": "kmu",
    "A": "mun",
    "F": "unpf",
    "H": "unp",
    "Hz": "kgt",
    "m": "cmun",
    "s": "munp",
    "W": "mu",
    "ohm": "k",
    "T": "mu",
    "Oe": "k",
} | dict.fromkeys(("deg", "rad", "dB", "dBm", "K", "mil", "%"), "")


class Unit(NamedTuple):
    base: str
    exponent: int = 0

    def to_base(self, values: Any) -> Any:
        # Dividing by 1000 is exact more often than multiplying by 0.001.
        power = 10.0 ** abs(self.exponent)
        return values * power if self.exponent >= 0 else values / power


UNITS = {
    (prefix + base).lower(): Unit(base, _EXPONENTS.get(prefix, 0))
    for base, prefixes in _PREFIXES.items()
    for prefix in ("", *prefixes)
} | {
    "mhz": Unit("Hz", 6),
    **dict.fromkeys(("volt", "volts", "vdc", "vpp", "vrms"), Unit("V")),
    **dict.fromkeys(("millivolt", "millivolts", "mvpp", "mvrms"), Unit("V", -3)),
    **dict.fromkeys(("°", "degree", "degrees"), Unit("deg")),
    **dict.fromkeys(("radian", "radians"), Unit("rad")),
    **dict.fromkeys(("pct", "percent"), Unit("%")),
    **dict.fromkeys(("ohms", "ω"), Unit("ohm")),
    **dict.fromkeys(("c", "°c", "degc", "cel"), Unit("°C")),
}
_WITH_UNIT = re.compile(r"(.*[\d.])\s*([^\W\d_]+|°c?|%)", re.IGNORECASE)


def unit_named(text: str) -> Unit | None:
    plain = unicodedata.normalize("NFKC", text.strip().replace("º", "°")).casefold()
    return UNITS.get(plain.replace("μ", "u"))


def split_unit(text: str) -> tuple[str, Unit | None]:
    """`2.5 mV` as `2.5` and its unit. Text that does not end in a known unit stays whole."""
    match = _WITH_UNIT.fullmatch(text.strip()) if len(text) < 100 else None
    unit = unit_named(match[2]) if match else None
    return (match[1], unit) if match and unit else (text, None)
