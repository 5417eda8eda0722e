"""Raw readings, and their file: lines of JSON, appended to as a measurement goes.

The first line says what is being measured. One line for each pattern follows, then one for each
reading. A crash can tear only the last line, which is then dropped and measured again.

Version 1 has one feed for each strip, one probe and a shared clock, and is still written for those.
Version 2 lists its probes, and gives each reading as `[probe][feed]`.
"""

import base64
import io
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.plans import CHECK, FIT, REFERENCE, Plan
from dmactl_calibration.table import CalibrationTable
from dmactl_calibration.table_file import check_format
from dmactl_fileio.atomic import replacing

FORMAT = "dmactl-readings"
FORMAT_VERSION = 2
MOST_PROBES = 16
_REPEATS_FOR_A_BEND = 8
_MOST_BENDS = 8
_HEADER_FIELDS = ("aperture", "instrument", "created")


@dataclass(eq=False)
class Readings:
    """The gain from each feed to each probe under each pattern of a plan.

    `gains` is `[pattern][probe][feed]` and `time_s` is `[pattern][feed]`; both are NaN where
    nothing has been read yet. `table` is the one that turned states into codes. Without
    `shared_clock`, each probe's reading of each pattern has an unknown phase, common to the feeds.
    """

    plan: Plan
    table: CalibrationTable
    aperture: dict[str, float]
    probes_m: list[list[float]]
    instrument: str = ""
    created: str = ""
    shared_clock: bool = True
    gains: NDArray[np.complex128] = field(init=False)
    time_s: NDArray[np.float64] = field(init=False)

    def __post_init__(self) -> None:
        patterns = len(self.plan.states)
        self.gains = np.full(
            (patterns, len(self.probes_m), self.feeds), np.nan, dtype=np.complex128
        )
        self.time_s = np.full((patterns, self.feeds), np.nan)

    @property
    def feeds(self) -> int:
        return int(self.aperture.get("feeds", self.aperture["strips"]))

    @property
    def taken(self) -> NDArray[np.bool_]:
        """`[pattern][feed]`. All probes are read together."""
        return np.asarray(np.isfinite(self.gains).all(axis=1))

    def record(
        self, pattern: int, feeds: list[int], gains: NDArray[np.complex128], time_s: float
    ) -> None:
        """`gains` is `[probe][feed]`, for the feeds that are named."""
        places, shape = (pattern, *feeds), (len(self.probes_m), len(feeds))
        if not all(type(n) is int and n >= 0 for n in places) or gains.shape != shape:
            raise ValueError("the reading does not match its pattern, probes and feeds")
        if not self.shared_clock and len(set(feeds)) != self.feeds:
            raise ValueError("without a shared clock, all feeds must be read at once")
        if not (np.isfinite(gains).all() and np.isfinite(time_s)):
            raise ValueError("the reading is not finite")
        self.gains[pattern][:, feeds] = gains
        self.time_s[pattern, feeds] = time_s

    def drift_db(self) -> float | None:
        """How far the reference pattern's readings moved from the first, at worst. Noise counts."""
        reference = self._references()
        moved = np.abs(reference[1:] - reference[:1]) ** 2
        repeats = np.isfinite(moved).sum(axis=2)
        if not repeats.any():
            return None
        worst = (np.nansum(moved, axis=2) / np.maximum(repeats, 1)).max(axis=0)
        return max(map(ratio_db, worst, varying_power(self.gains, self.shared_clock)))

    def noise(self) -> NDArray[np.float64] | None:
        """Each probe's noise power: the scatter of the reference's readings about their drift."""
        scatter, freedom = np.zeros(len(self.probes_m)), 0
        for repeats in np.moveaxis(self._references(), 2, 0):
            if len(read := np.flatnonzero(np.isfinite(repeats).all(axis=1))) > 1:
                degree = min(1 + len(read) // _REPEATS_FOR_A_BEND, len(read) - 2, _MOST_BENDS)
                trends = np.polynomial.legendre.legvander(2 * read / len(repeats) - 1, degree)
                left = repeats[read] - trends @ np.linalg.lstsq(trends, repeats[read])[0]
                scatter += np.sum(np.abs(left) ** 2, axis=0)
                freedom += len(read) - degree - 1
        return scatter / (freedom * self.known_share) if freedom else None

    @property
    def known_share(self) -> float:
        """How much of a pattern's error shows. An unknown phase hides one of 2 × feeds parts."""
        return 1.0 if self.shared_clock else 1 - 0.5 / self.feeds

    def _references(self) -> NDArray[np.complex128]:
        reference = self.gains[self.plan.roles == REFERENCE]
        turn = 1 if self.shared_clock else turn_onto(reference, reference[:1])
        return np.asarray(reference * turn)


def turn_onto(
    gains: NDArray[np.complex128], target: NDArray[np.complex128]
) -> NDArray[np.complex128]:
    """The phase factor that takes each reading nearest its target. Feeds are the last axis."""
    return np.asarray(np.exp(1j * np.angle((target * gains.conj()).sum(axis=-1, keepdims=True))))


def varying_power(gains: NDArray[np.complex128], shared_clock: bool = True) -> NDArray[np.float64]:
    """Each probe's mean power in the part that patterns change; a background cannot flatter it."""
    read = gains[..., np.isfinite(gains).any(axis=(0, 1))]
    if shared_clock:
        return np.asarray(np.nanvar(read, axis=0).mean(axis=-1))
    # Steady and varying parts of power s and v give a power of mean s + v and variance v² + 2sv.
    power = np.abs(read) ** 2
    mean, variance = np.nanmean(power, axis=0), np.nanvar(power, axis=0)
    return np.asarray((mean - np.sqrt(np.maximum(mean**2 - variance, 0))).mean(axis=-1))


def ratio_db(power: float, reference: float) -> float:
    """Within ±200 dB, so that it is always a number that JSON can carry."""
    return float(10 * np.log10(np.clip(power / reference if reference else 1, 1e-20, 1e20)))


class ReadingsFile:
    """Readings that reach the disk as they are recorded."""

    def __init__(self, path: Path, written: tuple[Readings, int] | None = None) -> None:
        """Open an existing file to add to it. `written` is its readings and version, if known."""
        self.path = path
        self.readings, self._version = written or _reopened(path)

    @classmethod
    def create(cls, path: Path, readings: Readings) -> "ReadingsFile":
        """Start a file with the plan. `readings` has none yet, and takes those recorded."""
        header: dict[str, Any] = {"format": FORMAT, "version": 1, "plan": readings.plan.kind}
        probes_m, clocked = readings.probes_m, readings.shared_clock
        if readings.feeds == readings.aperture["strips"] and len(probes_m) == 1 and clocked:
            header["probe_position_m"] = probes_m[0]
        else:
            header |= {"version": 2, "probes_m": probes_m, "shared_clock": clocked}
        header |= {name: getattr(readings, name) for name in _HEADER_FIELDS}
        header["table"] = base64.b64encode(readings.table.to_bytes()).decode()
        patterns = (
            {"role": str(role), "states": states.tolist()}
            for role, states in zip(readings.plan.roles, readings.plan.states, strict=True)
        )
        _replace(path, map(_line, chain([header], patterns)))
        # Read back, a large plan would be held three times over.
        return cls(path, (readings, header["version"]))

    def record(
        self, pattern: int, feeds: list[int], gains: NDArray[np.complex128], time_s: float
    ) -> None:
        self.readings.record(pattern, feeds, gains, time_s)
        key, values = ("strips", gains[0]) if self._version == 1 else ("feeds", gains)
        parts = {"re": values.real.tolist(), "im": values.imag.tolist()}
        with self.path.open("r+b") as file:  # a deleted file must not begin again without its plan
            file.seek(0, io.SEEK_END)
            file.write(_line({"pattern": pattern, key: feeds, "time_s": time_s, **parts}))


def readings_from_bytes(content: bytes) -> Readings:
    return _parse(content)[0]


def _reopened(path: Path) -> tuple[Readings, int]:
    """As `_parse`, and the file is left ready for another line."""
    parsed = _parse(content := path.read_bytes())
    if not content.endswith(b"\n"):
        whole, _, last = content.rpartition(b"\n")
        _replace(path, [whole if _is_torn(last) else content, b"\n"])
    return parsed


def _parse(content: bytes) -> tuple[Readings, int]:
    """The readings, and their file's version."""
    # Line by line, and with small integers: as lists, a large plan would take a gigabyte.
    parts = (part for line in io.BytesIO(content) for part in line.splitlines(keepends=True))
    lines = (entry for entry in enumerate(parts, start=1) if entry[1].strip())
    try:
        header = json.loads(next(lines, (0, b""))[1])
        kind, version = header["format"], int(header["version"])
    except (ValueError, KeyError, TypeError, IndexError, OverflowError, RecursionError) as error:
        raise TableError("not a file of dmactl readings, or a damaged one") from error
    check_format(kind, version, FORMAT, FORMAT_VERSION)
    place = "the plan"
    try:
        patterns, taken = [], []
        for number, line in lines:
            if not line.endswith((b"\n", b"\r")) and _is_torn(line):
                break
            place = f"line {number}"
            entry = json.loads(line)
            if "role" in entry:
                states = np.array(entry["states"], dtype=np.int64)
                if states.size and 0 <= states.min() <= states.max() < 2**16:
                    states = states.astype(np.uint16)
                patterns.append(entry | {"states": states})
            else:
                taken.append((place, entry))
        place = "the plan"
        if version == 1:
            header |= {"probes_m": [header["probe_position_m"]], "shared_clock": True}
        readings = _planned(header, patterns)
        for place, entry in taken:  # noqa: B007 - the handler names the place
            gains = np.array(entry["re"], dtype=float) + 1j * np.array(entry["im"], dtype=float)
            feeds, gains = (
                (entry["strips"], gains[None]) if version == 1 else (entry["feeds"], gains)
            )
            readings.record(entry["pattern"], feeds, gains, float(entry["time_s"]))
    except KeyError as error:
        raise TableError(f"the readings are damaged at {place}: {error} is missing") from error
    except (ValueError, TypeError, IndexError, OverflowError, RecursionError) as error:
        raise TableError(f"the readings are damaged at {place}: {error}") from error
    return readings, version


def _planned(header: dict[str, Any], patterns: list[dict[str, Any]]) -> Readings:
    table = CalibrationTable.from_bytes(base64.b64decode(header["table"]))
    states = np.array([pattern["states"] for pattern in patterns], dtype=np.int64)
    roles = np.array([pattern["role"] for pattern in patterns])
    aperture = header["aperture"]
    if states.shape[1:] != (aperture["strips"], aperture["elements_per_strip"]):
        raise ValueError("its patterns do not have the antenna's shape")
    if states.min() < 0 or states.max() >= table.state_count:
        raise ValueError("a pattern has a state that the table lacks")
    if not np.isin(roles, (FIT, CHECK, REFERENCE)).all():
        raise ValueError("a pattern has an unknown role")
    feeds = aperture.get("feeds", 1)
    if type(feeds) is not int or feeds < 1 or aperture["strips"] % feeds:
        raise ValueError("its feeds are not an integer that divides its strips")
    probes_m = np.array(header["probes_m"], dtype=float)
    if probes_m.shape[1:] != (3,) or not np.isfinite(probes_m).all():
        raise ValueError("a probe's position is not [x, y, z]")
    if len(probes_m) > MOST_PROBES:
        raise ValueError(f"it has more than {MOST_PROBES} probes")
    if not isinstance(header["shared_clock"], bool):
        raise ValueError("shared_clock is neither true nor false")
    fields = {name: header[name] for name in _HEADER_FIELDS}
    plan = Plan(header["plan"], states, roles)
    fields |= {"probes_m": probes_m.tolist(), "shared_clock": header["shared_clock"]}
    return Readings(plan, table, **fields)


def _is_torn(line: bytes) -> bool:
    return not line.rstrip().endswith(b"}")


def _line(entry: dict[str, Any]) -> bytes:
    return json.dumps(entry, separators=(",", ":")).encode() + b"\n"


def _replace(path: Path, parts: Iterable[bytes]) -> None:
    with replacing(path, OSError) as file:
        file.writelines(parts)
        file.flush()
        os.fsync(file.fileno())
