"""Readings that share a setting: averaging repeats, and refusing what may be something else."""

import re
import shlex
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.headings import Vocabulary
from dmactl_calibration.importing.notices import explain, notice
from dmactl_calibration.importing.readings import ORDERING, Readings
from dmactl_fileio.sheets.headers import name_key

LIKE_REPEAT = re.compile(r"(?:rep|repeat|repetition|run|trial|take)(?:s|id|no|number|index)?")
# Of how far the states lie from their own mean. Repeats further apart may be different things.
_AGREEMENT = 0.25


def repeat_counters(readings: Readings, vocabulary: Vocabulary) -> list[str]:
    return [
        heading
        for heading in readings.varying()
        if vocabulary.told(heading) == "repeat" or LIKE_REPEAT.fullmatch(name_key(heading))
    ]


def numbered(readings: Readings, vocabulary: Vocabulary, allowed: bool, asked: bool) -> Readings:
    """With a setting `repeat`, if settings recur. `allowed` is for those that nothing counts."""
    group, turn = _groups(readings)
    if not turn.any():
        return readings
    first = np.empty(group.max() + 1, dtype=np.intp)
    first[group[turn == 0]] = np.flatnonzero(turn == 0)
    counters = repeat_counters(readings, vocabulary)
    apart = {
        heading: texts
        for heading, texts in readings.variables.items()
        if heading not in counters and vocabulary.told(heading) != "ignore"
        if (texts != texts[first[group]]).any()
    }
    # What is swept has each of its values at more than one setting. A time of day has not.
    swept = [heading for heading, texts in apart.items() if 2 * len(set(texts)) <= len(texts)]
    if swept and not asked:
        heading = min(swept, key=lambda each: len(set(apart[each])))
        raise TableError(
            f"{_clash(readings, group, turn)}, at another {heading!r}; choose one value, as with "
            f"--select {shlex.quote(f'{heading}={apart[heading][0]}')}, or give --average if they "
            "are repeats"
        )
    if not (asked or counters or allowed):
        raise _refusal(readings, group, turn)
    return replace(readings, settings=readings.settings | {"repeat": turn.astype(np.float64)})


def averaged(readings: Readings, trusted: bool) -> tuple[Readings, dict[str, float]]:
    """The complex mean of each setting's repeats, and their worst spread, for the table's notes."""
    if "repeat" not in readings.settings:
        return readings, {}
    settings = {name: values for name, values in readings.settings.items() if name != "repeat"}
    readings = replace(readings, settings=settings)
    group, turn = _groups(readings)
    response, counts = readings.response, np.bincount(group)
    mean = (np.bincount(group, response.real) + 1j * np.bincount(group, response.imag)) / counts
    distance = np.abs(response - mean[group])
    agree = distance.max() <= _AGREEMENT * np.abs(mean - mean.mean()).max()
    if not agree and not trusted:
        raise _refusal(readings, group, turn * (group == group[distance.argmax()]))
    # The phase of a state that is off is only noise.
    strong = np.abs(mean[group]) > 0.01 * np.abs(mean).max()
    ratio = response[strong] / mean[group][strong]
    spread_deg = float(np.abs(np.angle(ratio, deg=True)).max(initial=0))
    spread_db = float(np.abs(20 * np.log10(np.maximum(np.abs(ratio), 1e-10))).max(initial=0))
    summary = (
        f"averaged up to {counts.max()} repeats of each setting; their spread is at most "
        f"{spread_deg:.2g}° and {spread_db:.2g} dB from the mean"
    )
    if not agree:
        notice(f"{readings.where(int(distance.argmax()))}: {summary}; are they really repeats?")
    else:
        notice(f"{readings.source}: {summary}")
    explain(f"Repeats: {len(response)} readings averaged into {len(mean)}")
    first = np.flatnonzero(turn == 0)
    notes = {"repeat_spread_deg": spread_deg, "repeat_spread_db": spread_db}
    return replace(
        readings.take(first), response=np.asarray(mean[group[first]], np.complex128)
    ), notes


def _groups(readings: Readings) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """For each reading, the number of its setting, and how often that has come before."""
    order, starts = readings.runs(list(readings.settings))
    runs = np.cumsum(starts) - 1
    group, turn = np.empty_like(order), np.empty_like(order)
    group[order], turn[order] = runs, np.arange(len(order)) - np.flatnonzero(starts)[runs]
    return group, turn


def _clash(readings: Readings, group: NDArray[np.intp], turn: NDArray[np.intp]) -> str:
    later = int(np.flatnonzero(turn)[0])
    earlier = int((group == group[later]).argmax())
    name = next(name for name in (*ORDERING, *readings.settings) if name in readings.settings)
    return (
        f"{readings.where(later)}: {name} {readings.settings[name][later]:g} was already given by "
        f"{readings.where(earlier)}"
    )


def _refusal(readings: Readings, group: NDArray[np.intp], turn: NDArray[np.intp]) -> TableError:
    return TableError(
        f"{_clash(readings, group, turn)}; give --average if they are repeats, or keep one, or "
        "say which element each belongs to"
    )
