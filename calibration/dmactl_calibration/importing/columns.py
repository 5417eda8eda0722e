"""The column names that an import knows, and combining columns into a complex response."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.notices import notice
from dmactl_calibration.importing.readings import COUNTS, ORDERING, Readings
from dmactl_fileio.sheets import Sheet
from dmactl_fileio.sheets.headers import name_key

_BIAS = ("bias", "voltage", "bias voltage", "control voltage", "vbias", "vctrl", "vtune", "v", "u")
_MAGNITUDE = ("magnitude", "mag", "amplitude", "amp", "abs", "gain")
_PHASE = ("phase", "phase shift", "angle", "ang", "arg", "phi")
_FREQUENCY = ("frequency", "freq", "f")


def _with_units(names: tuple[str, ...], *units: str) -> list[str]:
    return [f"{name} {unit}" for name in names for unit in units]


SETTING_COLUMNS = {
    "strip": ["microstrip", "waveguide"],
    "element": ["elem", "cell"],
    "state": [],
    "code": ["codes", "dac", "dac code"],
    "bias_v": [*_with_units(_BIAS, "", "v", "volt", "volts"), "volt", "volts"],
    "bias_mv": [*_with_units(_BIAS, "mv"), "mv"],
}
FREQUENCY_COLUMNS = {
    "frequency_hz": _with_units(_FREQUENCY, "hz"),
    "frequency_mhz": _with_units(_FREQUENCY, "mhz"),
    "frequency_ghz": _with_units(_FREQUENCY, "ghz"),
}
RESPONSE_COLUMNS = {
    "re": ["real", "real part"],
    "im": ["imag", "imaginary", "imaginary part"],
    "magnitude_linear": _with_units(_MAGNITUDE, "lin", "linear"),
    "magnitude_db": [*_with_units(_MAGNITUDE, "db"), "db", "logmag"],
    "loss_db": ["insertion loss db", "il db", "attenuation db"],
    "magnitude": list(_MAGNITUDE),
    "phase_deg": [*_with_units(_PHASE, "deg", "degree", "degrees"), "deg", "degrees"],
    "phase_rad": [*_with_units(_PHASE, "rad", "radian", "radians"), "rad", "radians"],
    "phase": list(_PHASE),
}
_TO_BASE_UNIT = {
    "bias_mv": ("bias_v", 1e-3),
    "frequency_mhz": ("frequency_hz", 1e6),
    "frequency_ghz": ("frequency_hz", 1e9),
}
# Four turns: no element's phase goes so far, so larger numbers are not radians.
_LARGEST_RADIANS = 8 * np.pi


def known_columns(parameter: str | None, meanings: Mapping[str, str]) -> dict[str, list[str]]:
    """Each known column's aliases, such as `S21 (dB)`. `meanings` overrides them by heading."""
    label = parameter or "S21"
    known = SETTING_COLUMNS | FREQUENCY_COLUMNS
    for name, aliases in RESPONSE_COLUMNS.items():
        plain = [name, *aliases]
        labelled = [f"{label} {alias}" for alias in plain]
        labelled += [alias.replace(" ", f" {label} ", 1) for alias in plain]
        known[name] = plain + labelled + [f"{alias} {label}" for alias in plain]
    known["response"] = [label, "gamma"]
    if wrong := [name for name in meanings.values() if name not in known]:
        raise TableError(f"a column cannot mean {wrong[0]!r}; choose from {', '.join(known)}")
    told = {name_key(heading): name for heading, name in meanings.items()}
    return {
        name: [alias for alias in [name, *aliases] if name_key(alias) not in told]
        + [heading for heading in told if told[heading] == name]
        for name, aliases in known.items()
    }


def filled_columns(sheet: Sheet, names: list[str]) -> dict[str, NDArray[np.float64]]:
    """Those of the named columns that are in use. Each must then have a number in every row."""
    if not sheet.rows:
        raise sheet.error("no rows follow the header")
    columns = {}
    for name in names:
        values = sheet.numbers(name)
        empty = np.isnan(values)
        if not empty.any():
            columns[name] = values
        elif not empty.all():
            raise sheet.rows[int(empty.argmax())].error(
                f"{name} is empty here, but not in all rows"
            )
    return columns


def settings_in(
    columns: Mapping[str, NDArray[np.float64]], where: str
) -> dict[str, NDArray[np.float64]]:
    """The columns that say how a reading was taken, in volts and hertz."""
    settings = {
        name: columns[name] for name in (*COUNTS, "bias_v", "frequency_hz") if name in columns
    }
    for name, (base, factor) in _TO_BASE_UNIT.items():
        if name in columns:
            if base in settings:
                raise TableError(f"{where}: {name} and {base} say the same; remove one")
            settings[base] = columns[name] * factor if factor > 1 else columns[name] / (1 / factor)
    return settings


@dataclass(frozen=True, eq=False)
class Columns:
    """Equally long columns of a sheet or a MATLAB file, by their known names."""

    source: Path
    values: dict[str, NDArray[np.float64]]
    unknown: tuple[str, ...]
    header: str
    """Where the names stand, for messages."""
    where: Callable[[int], str]

    def readings(self) -> Readings:
        response = self._response()
        settings = settings_in(self.values, self.header)
        if not any(name in settings for name in ORDERING):
            if self.unknown or settings:
                raise self._error("no column gives the state, code or bias_v")
            settings["state"] = np.arange(len(response), dtype=np.float64)
        if self.unknown:
            notice(
                f"{self.header}: ignored {', '.join(map(repr, self.unknown))}; to use one, say "
                "what it holds with --column"
            )
        return Readings(self.source, response, settings, self.where)

    def _error(self, message: str) -> TableError:
        if self.unknown:
            message += (
                f". Not recognised: {', '.join(map(repr, self.unknown))}; say what a column holds "
                "with --column HEADING=MEANING, or choose an S-parameter with --parameter"
            )
        return TableError(f"{self.header}: {message}")

    def _response(self) -> NDArray[np.complex128]:
        if "re" in self.values and "im" in self.values:
            # Adding 1j * im would lose the sign of a zero, and so change the table's identifier.
            pairs = np.column_stack([self.values["re"], self.values["im"]])
            return pairs.view(np.complex128)[:, 0]
        if "re" in self.values or "im" in self.values:
            raise self._error("re and im must both be given")
        phase_rad = self._phase_rad()
        return np.asarray(self._amplitude() * np.exp(1j * phase_rad))

    def _phase_rad(self) -> NDArray[np.float64]:
        if "phase_deg" in self.values:
            return np.radians(self.values["phase_deg"])
        if "phase_rad" in self.values:
            if np.ptp(self.values["phase_rad"]) > _LARGEST_RADIANS:
                notice(f"{self.header}: phase_rad spans over four turns; is it in degrees?")
            return self.values["phase_rad"]
        if "phase" not in self.values:
            raise self._error(
                "no response; give re and im, or phase_deg with or without a magnitude"
            )
        if np.abs(self.values["phase"]).max() <= _LARGEST_RADIANS:
            raise TableError(
                f"{self.header}: the phase could be in degrees or radians; call it phase_deg or "
                "phase_rad, in the file or with --column"
            )
        notice(
            f"{self.header}: the phase has no unit, and is too large for radians: read as degrees"
        )
        return np.radians(self.values["phase"])

    def _amplitude(self) -> NDArray[np.float64] | float:
        if "magnitude_linear" in self.values:
            return self._checked("magnitude_linear", 0, np.inf, "if in dB, it is magnitude_db")
        if "magnitude_db" in self.values:
            return 10 ** (self._checked("magnitude_db", -np.inf, 300, "is it in dB?") / 20)
        if "loss_db" in self.values:
            return 10 ** (-self._checked("loss_db", 0, np.inf, "a gain is magnitude_db") / 20)
        if "magnitude" not in self.values:
            notice(f"{self.header}: no magnitude, so every state is taken to be equally strong")
            return 1.0
        magnitude = self.values["magnitude"]
        if magnitude.min() < 0 and magnitude.max() <= 0:
            notice(f"{self.header}: the magnitude has no unit, and is negative: read as dB")
            return 10 ** (magnitude / 20)
        remedy = "it could be linear or in dB; call it magnitude_linear or magnitude_db"
        self._checked("magnitude", 0, 1, f"{remedy}, in the file or with --column")
        notice(f"{self.header}: the magnitude has no unit, and lies from 0 to 1: read as linear")
        return magnitude

    def _checked(self, name: str, low: float, high: float, remedy: str) -> NDArray[np.float64]:
        values = self.values[name]
        if (wrong := np.flatnonzero((values < low) | (values > high))).size:
            raise TableError(f"{self.where(wrong[0])}: {name} is {values[wrong[0]]:g}; {remedy}")
        return values
