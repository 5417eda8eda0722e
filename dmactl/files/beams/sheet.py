"""Beams as one long table. Each row's `part` says which of the other columns it fills."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dmactl.errors import InvalidError
from dmactl.model.beam import FORMAT_VERSION
from dmactl_fileio.notices import warn
from dmactl_fileio.sheets import Row, read_sheet, write_sheet
from dmactl_fileio.versions import check_version

_COLUMNS = (
    *("beam", "part", "strip", "element", "stream", "state", "code", "bias_v", "re", "im"),
    *("key", "number", "text", "tone"),
)
_ELEMENT_COLUMNS = {"states": "state", "codes": "code", "bias_v": "bias_v"}
# The column `strip` numbers the feed in a precoder or a leak.
_COMPLEX_AXES = {
    "precoder": ("strip", "stream"),
    "channel": ("strip", "element"),
    "leak": ("strip",),
}
_PARTS = "element, precoder, user, channel, leak, tone, prediction, aperture or beam"
# For each path into a beam's keys, such as ("users", 0, "channel"), its values by index.
_Cells = defaultdict[tuple[Any, ...], dict[tuple[int, ...], Any]]


def write(path: Path, beams: list[dict[str, Any]], version: int) -> None:
    columns = _COLUMNS if version > 1 else _COLUMNS[:-1]
    rows = [{"part": "format", **_setting("version", version)}]
    rows += [{"beam": beam["name"]} | row for beam in beams for row in _rows(beam)]
    write_sheet(path, columns, ([row.get(column) for column in columns] for row in rows))


def _rows(beam: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for key, value in beam.items():
        if key != "name" and isinstance(value, str | float):
            yield {"part": "beam", **_setting(key, value)}
    for key, value in beam["aperture"].items():
        yield {"part": "aperture", **_setting(key, value)}
    for stream, user in enumerate(beam.get("users", ())):
        yield from ({"stream": stream} | row for row in _user_rows(user))
    for stream, value in enumerate(beam.get("sinr_db", ())):
        yield {"part": "prediction", "stream": stream, **_setting("sinr_db", value)}
    yield from _tone_rows(beam.get("offsets_hz", ()))
    if "precoders" in beam:
        yield from _complex_rows("precoder", beam["precoders"], False)
    if "tone_precoders" in beam:
        yield from _complex_rows("precoder", beam["tone_precoders"], True)
    # Last, so that a beam which is cut short lacks elements, and is refused.
    for strip, element in np.ndindex(beam["states"].shape):
        present = _ELEMENT_COLUMNS.keys() & beam.keys()
        cells = {_ELEMENT_COLUMNS[key]: beam[key][strip][element] for key in present}
        yield {"part": "element", "strip": strip, "element": element} | cells


def _user_rows(user: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for key, value in user.items():
        if key in _COMPLEX_AXES:
            yield from _complex_rows(key, value, "offsets_hz" in user)
        elif key == "offsets_hz":
            yield from _tone_rows(value)
        elif key == "position_m":
            for axis, value_m in zip("xyz", value, strict=True):
                yield {"part": "user", **_setting(f"{axis}_m", value_m)}
        else:
            yield {"part": "user", **_setting(key, value)}


def _complex_rows(part: str, values: Any, has_tones: bool) -> Iterator[dict[str, Any]]:
    axes = ("tone",) * has_tones + _COMPLEX_AXES[part]
    for index, value in np.ndenumerate(values):
        yield {
            "part": part,
            **dict(zip(axes, index, strict=True)),
            "re": value.real,
            "im": value.imag,
        }


def _tone_rows(offsets_hz: Iterable[float]) -> Iterator[dict[str, Any]]:
    for tone, offset_hz in enumerate(offsets_hz):
        yield {"part": "tone", "tone": tone, **_setting("offset_hz", offset_hz)}


def _setting(key: str, value: str | float) -> dict[str, Any]:
    return {"key": key, "text" if isinstance(value, str) else "number": value}


def read(path: Path) -> list[dict[str, Any]]:
    beams: defaultdict[str, _Cells] = defaultdict(lambda: defaultdict(dict))
    sheet = read_sheet(path, _COLUMNS)
    warn(sheet.notices())
    for row in sheet.rows:
        part = (row.text("part") or "element").lower()
        if part == "format":
            version = _needed(row, "number", row.integer("number"))
            check_version(version, FORMAT_VERSION, InvalidError, path)
            continue
        cells = beams[_needed(row, "beam", row.text("beam"))]
        for target, axes, value in _entries(row, part):
            index = tuple(_index(row, axis) for axis in axes)
            if index in cells[target]:
                raise row.error("this entry of the beam is given twice; remove one")
            cells[target][index] = value
    return [_assemble(path, name, cells) for name, cells in beams.items()]


def _entries(row: Row, part: str) -> list[tuple[tuple[Any, ...], tuple[str, ...], Any]]:
    """Where the row's values go, the columns that index them there, and the values."""
    if part == "element":
        values = {key: row.number(column) for key, column in _ELEMENT_COLUMNS.items()}
        given = {key: value for key, value in values.items() if value is not None}
        _needed(row, "state, code or bias_v", given or None)
        return [((key,), ("strip", "element"), value) for key, value in given.items()]
    if part == "tone":
        owner = () if row.integer("stream") is None else ("users", _index(row, "stream"))
        return [((*owner, "offsets_hz"), ("tone",), _needed(row, "number", row.number("number")))]
    if part in _COMPLEX_AXES:
        has_tone = row.integer("tone") is not None
        axes = ("tone",) * has_tone + _COMPLEX_AXES[part]
        number = complex(*(_needed(row, name, row.number(name)) for name in ("re", "im")))
        if part == "precoder":
            return [(("tone_precoders" if has_tone else "precoders",), axes, number)]
        return [(("users", _index(row, "stream"), part), axes, number)]
    if part not in ("beam", "aperture", "user", "prediction"):
        raise row.error(f"part {part!r} is unknown; use {_PARTS}")
    key = _needed(row, "key", row.text("key")).lower()
    value = row.text("text") or _needed(row, "number or text", row.number("number"))
    if part == "user":
        return [(("users", _index(row, "stream"), key), (), value)]
    if part == "aperture":
        return [(("aperture", key), (), value)]
    if key in ("name", "users", "aperture"):
        raise row.error(f"key {key!r} does not belong to the part {part}")
    return [((key,), ("stream",) if part == "prediction" else (), value)]


def _needed(row: Row, column: str, value: Any) -> Any:
    if value is None:
        raise row.error(f"{column} is missing")
    return value


def _index(row: Row, column: str) -> int:
    index = int(_needed(row, column, row.integer(column)))
    if index < 0:
        raise row.error(f"{column} must be 0 or more")
    return index


def _assemble(path: Path, name: str, cells: _Cells) -> dict[str, Any]:
    if not cells.keys() & {(key,) for key in _ELEMENT_COLUMNS}:
        raise InvalidError(f"{path}: beam {name!r} has no element rows; is its name misspelt?")
    beam: dict[Any, Any] = {"name": name}
    for target, values in cells.items():
        holder = beam
        for step in target[:-1]:
            holder = holder.setdefault(step, {})
        holder[target[-1]] = _dense(f"{path}, beam {name!r}: {target[-1]}", values)
    if users := beam.pop("users", None):
        for user in users.values():
            if place := [user.pop(f"{axis}_m") for axis in "xyz" if f"{axis}_m" in user]:
                user["position_m"] = place
        beam["users"] = _dense(f"{path}, beam {name!r}: users", {(k,): users[k] for k in users})
    return beam


def _dense(label: str, values: dict[tuple[int, ...], Any]) -> Any:
    """Nested lists from values by index, none of which may be missing."""
    if len(set(map(len, values))) > 1:
        raise InvalidError(f"{label} has rows with a tone and rows without; give each row its tone")
    shape = [max(indices) + 1 for indices in zip(*values, strict=False)]

    def gather(index: tuple[int, ...]) -> Any:
        if len(index) < len(shape):
            return [gather((*index, step)) for step in range(shape[len(index)])]
        if index not in values:
            where = "".join(f"[{step}]" for step in index)
            raise InvalidError(f"{label}{where} is missing; add its row, counting from 0")
        return values[index]

    return gather(())
