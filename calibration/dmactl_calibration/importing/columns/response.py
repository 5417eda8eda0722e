"""Combining the columns that hold parts of a response into complex numbers."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.headings import (
    is_direction,
    qualifier_in,
    split_heading,
    split_variation,
)
from dmactl_calibration.importing.notices import column_option
from dmactl_fileio.notices import listed
from dmactl_fileio.units import UNITS

# Four turns: no element's phase goes so far, so larger numbers are not radians.
_LARGEST_RADIANS = 8 * np.pi
_LIKE_PHASE = re.compile("phase|ang_|arg", re.IGNORECASE)
_NO_PART = re.compile(
    r"^freq|^[yz]t?[(\[\d]|π|(?<![a-z])(?:pi|mrad|cycles?|turns?)(?![a-z])", re.IGNORECASE
)
_LIKE_PARTS = [re.compile(rf"(?<![a-z])(?:{w})(?![a-z])", re.I) for w in ("re|real|i", "im|imag|q")]
_PHASES = ("phase_deg", "phase_rad", "phase")
_MAGNITUDES = ("magnitude_linear", "magnitude_db", "loss_db", "magnitude")


def _may_be_part(heading: str) -> bool:
    unit = split_heading(split_variation(heading)[0])[1]
    is_other = _NO_PART.search(heading) or qualifier_in(heading)
    return (unit is None or unit.base in ("deg", "rad")) and not is_other


@dataclass(frozen=True, eq=False)
class ResponseColumns:
    values: dict[str, NDArray[Any]]
    """By their known names."""
    headings: dict[str, str]
    unknown: list[str]
    unknown_complex: list[str]
    header: str
    """Where the headings stand, for messages."""
    where: Callable[[int], str]
    say: Callable[[str, str], None]
    """Warns of something at a place, or without one adds to the account."""

    def response(self) -> NDArray[np.complex128]:
        if "re" in self.values and "im" in self.values:
            self._use("re", "im")
            # Adding 1j * im would lose the sign of a zero, and so change the table's identifier.
            pairs = np.column_stack([self.values["re"], self.values["im"]])
            return pairs.view(np.complex128)[:, 0]
        if "response" in self.values:
            self._use("response")
            return self.values["response"].astype(np.complex128)
        if "re" in self.values or "im" in self.values:
            raise self._error("re and im must both be given", "im" if "re" in self.values else "re")
        phase, magnitude = (
            next((name for name in names if name in self.values), "")
            for names in (_PHASES, _MAGNITUDES)
        )
        if not phase:
            raise self._error(
                "no response, as nothing gives a phase; a table needs re and im, or a phase in "
                "degrees or radians",
                "phase_deg",
            )
        self._use(phase, magnitude)
        turn = np.exp(1j * self._phase_rad(phase))
        return np.asarray(self._amplitude(magnitude) * turn)

    def _use(self, *names: str) -> None:
        if spare := [self._heading(name) for name in self.values if name not in names]:
            self.say("", f"Not used, as other columns give the response: {listed(spare)}")

    def _heading(self, name: str) -> str:
        return self.headings.get(name) or self.headings["response"]

    def _error(self, message: str, missing: str) -> TableError:
        if self.unknown:
            message += f". Not recognised, or taken for a direction: {listed(self.unknown)}"
        # A bare S11 was taken for a magnitude, but may be a phase.
        likely = [*self.unknown, *filter(None, [self.headings.get("response")])]
        likely = [split_variation(heading)[0] for heading in likely if _may_be_part(heading)]
        real, imaginary = ([h for h in likely if part.search(h)] for part in _LIKE_PARTS)
        if real and imaginary:
            options = f"{column_option(real[0], 're')} {column_option(imaginary[0], 'im')}"
            return TableError(f"{self.header}: {message}; if two are its parts, give {options}")
        if first := next((h for h in likely if f"{h} 2" in likely), None):  # as an ENA has them
            forms = [
                f"{column_option(first, one)} {column_option(f'{first} 2', other)}"
                for one, other in (("re", "im"), ("magnitude_db", "phase_deg"))
            ]
            return TableError(f"{self.header}: {message}; give {', or else '.join(forms)}")
        if whole := [each for each in self.unknown_complex if _may_be_part(each)]:
            likely, missing = whole[:1], "response"
        if likely:
            heading = max(
                reversed(likely), key=lambda h: (bool(_LIKE_PHASE.search(h)), not is_direction(h))
            )
            if missing == "phase_deg" and split_heading(heading)[1] == UNITS["rad"]:
                missing = "phase_rad"
            message += f"; if one is {missing}, say so, as with {column_option(heading, missing)}"
        return TableError(f"{self.header}: {message}")

    def _either(self, name: str, *meanings: str) -> str:
        return " or ".join(column_option(self._heading(name), each) for each in meanings)

    def _phase_rad(self, name: str) -> NDArray[np.float64]:
        phase = self.values[name]
        if name == "phase_rad":
            if np.ptp(phase) > _LARGEST_RADIANS:
                self.say(self.header, "phase_rad spans over four turns; is it in degrees?")
            return phase
        if name == "phase" and np.abs(phase).max() <= _LARGEST_RADIANS:
            raise TableError(
                f"{self.header}: the phase could be in degrees or radians; say which, with "
                + self._either(name, "phase_deg", "phase_rad")
            )
        if name == "phase":
            self.say(
                self.header, "the phase has no unit, and is too large for radians: read as degrees"
            )
        return np.asarray(np.radians(phase))

    def _amplitude(self, name: str) -> NDArray[np.float64] | float:
        if not name:
            self.say(self.header, "no magnitude, so every state is taken to be equally strong")
            return 1.0
        values, in_db = self.values[name], self._either(name, "magnitude_db")
        if name == "magnitude_linear":
            return self._checked(name, 0, np.inf, f"if it is in dB, give {in_db}")
        if name == "magnitude_db":
            if values.min() > 0 and values.max() <= 1:
                self.say(self.header, "magnitude_db lies from 0 to 1 dB; is it linear?")
            return 10 ** (self._checked(name, -np.inf, 300, "is it in dB?") / 20)
        if name == "loss_db":
            return 10 ** (-self._checked(name, 0, np.inf, f"if it is a gain, give {in_db}") / 20)
        if values.min() < 0 and values.max() <= 0:
            self.say(self.header, "the magnitude has no unit, and is negative: read as dB")
            return np.asarray(10 ** (values / 20))
        meanings = ["magnitude_linear"] * bool(values.min() >= 0) + ["magnitude_db"]
        remedy = f"it could be linear or in dB; say which, with {self._either(name, *meanings)}"
        self._checked(name, 0, 1, remedy)
        self.say(self.header, "the magnitude has no unit, and lies from 0 to 1: read as linear")
        return values

    def _checked(self, name: str, low: float, high: float, remedy: str) -> NDArray[np.float64]:
        values = self.values[name]
        if (wrong := np.flatnonzero((values < low) | (values > high))).size:
            raise TableError(f"{self.where(wrong[0])}: {name} is {values[wrong[0]]:g}; {remedy}")
        return values
