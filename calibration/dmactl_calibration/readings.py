"""Raw readings, and their file: lines of JSON, appended to as a measurement goes.

The first line says what is being measured. One line for each pattern follows, then one for each
reading. A crash can tear only the last line, which is then dropped and measured again.

Version 1 has one feed for each strip, one probe and a shared clock, and is still written for those.
Version 2 lists its probes, and gives each reading as `[probe][feed]`.
"""

import base64
import json
import os
from dataclasses import dataclass, field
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
_HEADER_FIELDS = ("aperture", "instrument", "created")


@dataclass(eq=False)
class Readings:
    """The gain from each feed to the probe under each pattern of a plan.

    `gains` and `time_s` are `[pattern][feed]`, and NaN where nothing has been read yet. `table`
    is the one that turned states into codes.
    """

    plan: Plan
    table: CalibrationTable
    aperture: dict[str, float]
    probe_position_m: list[float]
    instrument: str = ""
    created: str = ""
    gains: NDArray[np.complex128] = field(init=False)
    time_s: NDArray[np.float64] = field(init=False)

    def __post_init__(self) -> None:
        self.gains = np.full((len(self.plan.states), self.feeds), np.nan, dtype=np.complex128)
        self.time_s = np.full(self.gains.shape, np.nan)

    @property
    def feeds(self) -> int:
        return int(self.aperture.get("feeds", self.aperture["strips"]))

    @property
    def taken(self) -> NDArray[np.bool_]:
        return np.isfinite(self.gains)

    def record(
        self, pattern: int, feeds: list[int], gains: NDArray[np.complex128], time_s: float
    ) -> None:
        places = pattern, *feeds
        if not all(type(n) is int and n >= 0 for n in places) or gains.shape != (len(feeds),):
            raise ValueError("the reading does not match its pattern and feeds")
        if not (np.isfinite(gains).all() and np.isfinite(time_s)):
            raise ValueError("the reading is not finite")
        self.gains[pattern, feeds] = gains
        self.time_s[pattern, feeds] = time_s

    def drift_db(self) -> float | None:
        """How far the reference pattern's readings moved from the first, at worst. Noise counts."""
        reference = self.gains[self.plan.roles == REFERENCE]
        moved = np.abs(reference[1:] - reference[0]) ** 2
        repeats = np.isfinite(moved).sum(axis=1)
        if not repeats.any():
            return None
        worst = (np.nansum(moved, axis=1) / np.maximum(repeats, 1)).max()
        return ratio_db(worst, varying_power(self.gains))


def varying_power(gains: NDArray[np.complex128]) -> float:
    """Mean power of the part of readings that patterns change; a background cannot flatter it."""
    read = gains[:, np.isfinite(gains).any(axis=0)]
    return float(np.nanvar(read, axis=0).mean())


def ratio_db(power: float, reference: float) -> float:
    """Within ±200 dB, so that it is always a number that JSON can carry."""
    return float(10 * np.log10(np.clip(power / reference if reference else 1, 1e-20, 1e20)))


class ReadingsFile:
    """Readings that reach the disk as they are recorded."""

    def __init__(self, path: Path) -> None:
        """Open an existing file to add to it."""
        content = path.read_bytes()
        self.path = path
        self.readings, self._version = _parse(content)
        if not content.endswith(b"\n"):
            whole, _, last = content.rpartition(b"\n")
            _replace(path, (whole if _is_torn(last) else content) + b"\n")

    @classmethod
    def create(cls, path: Path, readings: Readings) -> "ReadingsFile":
        """Start a file with the plan, and no readings yet."""
        header: dict[str, Any] = {"format": FORMAT, "version": 1, "plan": readings.plan.kind}
        if readings.feeds == readings.aperture["strips"]:
            header["probe_position_m"] = readings.probe_position_m
        else:
            header |= {"version": 2, "probes_m": [readings.probe_position_m], "shared_clock": True}
        header |= {name: getattr(readings, name) for name in _HEADER_FIELDS}
        header["table"] = base64.b64encode(readings.table.to_bytes()).decode()
        patterns = [
            {"role": str(role), "states": states.tolist()}
            for role, states in zip(readings.plan.roles, readings.plan.states, strict=True)
        ]
        _replace(path, b"".join(map(_line, [header, *patterns])))
        return cls(path)

    def record(
        self, pattern: int, feeds: list[int], gains: NDArray[np.complex128], time_s: float
    ) -> None:
        self.readings.record(pattern, feeds, gains, time_s)
        key, values = ("strips", gains) if self._version == 1 else ("feeds", gains[None])
        parts = {"re": values.real.tolist(), "im": values.imag.tolist()}
        with self.path.open("ab") as file:
            file.write(_line({"pattern": pattern, key: feeds, "time_s": time_s, **parts}))


def readings_from_bytes(content: bytes) -> Readings:
    return _parse(content)[0]


def _parse(content: bytes) -> tuple[Readings, int]:
    """The readings, and their file's version."""
    lines = [entry for entry in enumerate(content.splitlines(), start=1) if entry[1].strip()]
    try:
        header = json.loads(lines[0][1])
        kind, version = header["format"], int(header["version"])
    except (ValueError, KeyError, TypeError, IndexError, OverflowError, RecursionError) as error:
        raise TableError("not a file of dmactl readings, or a damaged one") from error
    check_format(kind, version, FORMAT, FORMAT_VERSION)
    if not content.endswith(b"\n") and _is_torn(lines[-1][1]):
        lines.pop()
    place = "the plan"
    try:
        patterns, taken = [], []
        for number, line in lines[1:]:
            place = f"line {number}"
            entry = json.loads(line)
            if "role" in entry:
                patterns.append(entry)
            else:
                taken.append((place, entry))
        place = "the plan"
        if version == 1:
            header |= {"probes_m": [header["probe_position_m"]], "shared_clock": True}
        readings = _planned(header, patterns)
        for place, entry in taken:  # noqa: B007 - the handler names the place
            gains = np.array(entry["re"], dtype=float) + 1j * np.array(entry["im"], dtype=float)
            feeds, (gains,) = (
                (entry["strips"], [gains]) if version == 1 else (entry["feeds"], gains)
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
        raise ValueError("its feeds do not divide its strips")
    if np.array(header["probes_m"], dtype=float).shape != (1, 3):
        raise ValueError("the probe's position is not [x, y, z]")
    if header["shared_clock"] is not True:
        raise ValueError("its readings share no clock")
    fields = {name: header[name] for name in _HEADER_FIELDS}
    plan = Plan(header["plan"], states, roles)
    return Readings(plan, table, probe_position_m=header["probes_m"][0], **fields)


def _is_torn(line: bytes) -> bool:
    return not line.rstrip().endswith(b"}")


def _line(entry: dict[str, Any]) -> bytes:
    return json.dumps(entry, separators=(",", ":")).encode() + b"\n"


def _replace(path: Path, content: bytes) -> None:
    with replacing(path, OSError) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
