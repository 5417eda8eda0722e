"""Reading Touchstone files, versions 1 and 2.

scikit-rf's `Touchstone` does the reading (never its `Network`, which tries to unpickle). It names
no lines and misreads some damaged files, so it is given only text that has been checked here.
"""

import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.formats.block import assignments
from dmactl_calibration.importing.notices import notice
from dmactl_fileio.limits import read_bytes
from dmactl_fileio.sheets.reading import check_rows
from dmactl_fileio.text import decode

SUFFIX = re.compile(r"\.(?:[syzgh](?P<ports>[1-9]\d*)p|ts)", re.IGNORECASE)

_NUMBER = r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?"
_DATA_LINE = re.compile(rf"{_NUMBER}(?: {_NUMBER})*", re.ASCII)
_OPTIONS = (("ghz", "mhz", "khz", "hz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))
_HFSS_VARIABLE = re.compile(r"(\$?\w+) = '?([-+]?[\d.]\S*?)'?")
_MOST_PORTS = 1000
_NOISE_ROW_LENGTH = 5
# 20 dB: above any passive device, and typical of angles read as imaginary parts.
_IMPLAUSIBLE_MAGNITUDE = 10.0

Line = tuple[int, str]


@dataclass(frozen=True, eq=False)
class SParameters:
    """S-parameters `[frequency][receiving port][driven port]`, not renormalised."""

    path: Path
    frequency_hz: NDArray[np.float64]
    s: NDArray[np.complex128]
    reference_ohm: tuple[complex, ...]
    parameters: dict[str, str]
    """The variables that a solver lists in the comments."""

    @property
    def ports(self) -> int:
        return int(self.s.shape[1])

    def trace(self, parameter: str) -> NDArray[np.complex128]:
        """One parameter across frequency: `S21`, or `S10,1` beyond nine ports."""
        named = re.fullmatch(r"s?(?:(\d)(\d)|(\d+)[,_](\d+))", parameter.strip().lower())
        if not named:
            raise TableError(f"{parameter!r} is not an S-parameter; write it as S21 or S10,1")
        receiving, driven = (int(port) for port in named.groups() if port)
        if not (1 <= receiving <= self.ports and 1 <= driven <= self.ports):
            raise TableError(f"{self.path}: a {self.ports}-port file has no {parameter}")
        return self.s[:, receiving - 1, driven - 1]


def read_touchstone(path: Path) -> SParameters:
    """Read a file of S-parameters, or raise `TableError` naming the line and the cause."""
    from skrf.io.touchstone import Touchstone

    content = decode(read_bytes(path, TableError))[0]
    check_rows(path, content)
    text = _Text(path, content)
    stream = io.StringIO(text.tidied())
    stream.name = f"sweep.s{text.ports}p"
    try:
        with np.errstate(all="ignore"):
            file = Touchstone(stream)
    except (ValueError, IndexError, TypeError) as error:
        raise TableError(f"{path}: not a valid Touchstone file: {error}") from error
    frequency_hz, s = file.get_sparameter_arrays()
    if not (np.isfinite(s).all() and np.isfinite(frequency_hz).all()):
        raise TableError(f"{path}: holds a value too large to be a measurement")
    if (largest := np.abs(s).max()) > _IMPLAUSIBLE_MAGNITUDE:
        notice(
            f"{path}, line {text.option_line}: |S| reaches {largest:.0f}; unless this is an "
            f"amplifier, the numbers are not in the {str(file.format).upper()} format named here"
        )
    return SParameters(path, frequency_hz, s, tuple(np.asarray(file.z0)[0]), text.parameters)


class _Text:
    """A file's options, keywords and network data, without comments or noise data."""

    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        self._keywords: dict[str, Line] = {}
        self._data: list[Line] = []
        self._options = ""
        self._lists_variables = False
        self.option_line = 0
        self.parameters: dict[str, str] = {}
        self._sort_lines(text)
        if not self._options:
            raise self._error(1, "no option line such as '# Hz S RI R 50', so units are unknown")
        if "mixed-mode order" in self._keywords:
            line = self._keywords["mixed-mode order"][0]
            raise self._error(line, "mixed-mode parameters; save single-ended ones")
        suffix = SUFFIX.fullmatch(path.suffix)
        self.ports = self._count("number of ports") or int((suffix and suffix["ports"]) or 0)
        if not self.ports:
            raise self._error(1, "no [Number of Ports], and the name does not end like .s2p")

    def _error(self, line: int, message: str) -> TableError:
        return TableError(f"{self._path}, line {line}: {message}")

    def _sort_lines(self, text: str) -> None:
        section = ""
        for number, whole in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
            data, _, comment = whole.partition("!")
            line = " ".join(data.lower().split())
            if comment and not self._data:
                self._read_comment(comment.strip())
            if line.startswith("["):
                section, _, value = line[1:].partition("]")
                self._keywords[section] = number, value.strip()
            elif not line or section in ("begin information", "noise data", "end"):
                continue
            elif line.startswith("#"):
                options = self._read_options(number, line)
                if self._options not in ("", options):
                    raise self._error(number, "a second option line contradicts the first")
                self._options, self.option_line = options, self.option_line or number
            elif section == "reference" and self._reference_is_open():
                start, value = self._keywords[section]
                self._keywords[section] = start, f"{value} {line}"
            elif _DATA_LINE.fullmatch(line):
                self._data.append((number, line))
            else:
                word = next(word for word in line.split() if not _DATA_LINE.fullmatch(word))
                raise self._error(number, f"{word[:40]!r} is not a number; comments start with !")

    def _read_comment(self, comment: str) -> None:
        if re.match(r"Parameters\s*=\s*\{", comment):  # CST
            self.parameters |= assignments(comment)
        elif comment == "Variables:":  # HFSS
            self._lists_variables = True
        elif self._lists_variables and (variable := _HFSS_VARIABLE.fullmatch(comment)):
            self.parameters[variable[1]] = variable[2]

    def _reference_is_open(self) -> bool:
        return len(self._keywords["reference"][1].split()) < self._count("number of ports")

    def _read_options(self, number: int, line: str) -> str:
        """The format allows options in any order; scikit-rf takes them by position."""
        resistance = re.search(rf"\br ?({_NUMBER}(?: {_NUMBER})*)", line)
        words = line[1:].replace(resistance[0] if resistance else "#", " ").split()
        chosen = [next((word for word in words if word in kind), kind[0]) for kind in _OPTIONS]
        if unknown := [word for word in words if word not in chosen]:
            raise self._error(number, f"{unknown[0]!r} does not belong in the option line")
        if chosen[1] != "s":
            raise self._error(number, f"holds {chosen[1].upper()} parameters; save S-parameters")
        return f"# {' '.join(chosen)} r {resistance[1] if resistance else 50}"

    def _count(self, keyword: str) -> int:
        line, value = self._keywords.get(keyword, (0, "0"))
        if not value.isdecimal() or len(value) > 9:
            raise self._error(line, f"[{keyword}] must be a whole number")
        if keyword == "number of ports" and int(value) > _MOST_PORTS:
            raise self._error(line, f"more than the limit of {_MOST_PORTS} ports")
        return int(value)

    def _choice(self, keyword: str, choices: tuple[str, ...]) -> str:
        line, value = self._keywords.get(keyword, (0, choices[0]))
        if value not in choices:
            raise self._error(line, f"[{keyword}] must be one of {', '.join(choices)}")
        return value

    def tidied(self) -> str:
        """The same network as a version 2 file with one frequency on each line."""
        matrix = self._choice("matrix format", ("full", "lower", "upper"))
        # scikit-rf transposes half a matrix before filling it, unless the order is 12_21.
        order = self._choice("two-port data order", ("21_12", "12_21"))
        values = 2 * self.ports**2 if matrix == "full" else self.ports * (self.ports + 1)
        points = self._points(1 + values)
        if (declared := self._count("number of frequencies")) not in (0, len(points)):
            line = self._keywords["number of frequencies"][0]
            raise self._error(line, f"announces {declared} frequencies, but has {len(points)}")
        header = [
            "[version] 2.0",
            self._options,
            f"[number of ports] {self.ports}",
            f"[two-port data order] {order if matrix == 'full' else '12_21'}",
            f"[matrix format] {matrix}",
        ]
        if "reference" in self._keywords:
            line, ohms = self._keywords["reference"]
            if len(ohms.split()) != self.ports or not _DATA_LINE.fullmatch(ohms.strip()):
                raise self._error(line, "[reference] needs one number for each port")
            header.append(f"[reference] {ohms}")
        return "\n".join([*header, "[network data]", *points]).replace(",", ".")

    def _points(self, length: int) -> list[str]:
        self._check_decimal_marks()
        points: list[str] = []
        point: list[str] = []
        previous, start = -np.inf, 0
        for index, (number, line) in enumerate(self._data):
            words = line.split()
            if not point:
                start, frequency = number, float(words[0].replace(",", "."))
                if frequency <= previous:
                    if self._is_noise(self._data[index:]):
                        break
                    raise self._error(number, "the frequency does not rise; save one sweep a file")
                previous = frequency
            elif len(words) % 2 and "version" not in self._keywords:
                break  # In version 1, only the first line of a point has an odd count.
            point += words
            if len(point) == length:
                points.append(" ".join(point))
                point = []
            elif len(point) > length:
                break
        if point:
            raise self._error(
                start,
                f"a {self.ports}-port point has {length} numbers, but this one does not; the file "
                "is cut short or has another number of ports",
            )
        if not points:
            raise self._error(self.option_line, "no data follow")
        return points

    def _is_noise(self, lines: list[Line]) -> bool:
        return self.ports == 2 and all(len(line.split()) == _NOISE_ROW_LENGTH for _, line in lines)

    def _check_decimal_marks(self) -> None:
        with_comma = next((number for number, line in self._data if "," in line), None)
        if with_comma and any("." in line for _, line in self._data):
            raise self._error(with_comma, "commas and points are mixed; write decimal points only")
