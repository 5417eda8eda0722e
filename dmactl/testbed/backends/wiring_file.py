"""Reading the sheet that says which output of which board drives each element."""

import difflib
from pathlib import Path

from dmactl_drivers.wiring import Wire
from dmactl_fileio.notices import listed
from dmactl_fileio.sheets import Row, read_sheet
from dmactl_fileio.sheets.headers import is_numeric
from dmactl_fileio.units import UNITS, unit_named

_COLUMNS = {
    "strip": (),
    "element": (),
    "board": (),
    "output": ("channel",),
    "gain": (),
    "offset_v": ("offset",),
}
_UNITS = {"gain": "as a ratio of voltages", "offset_v": "in volts"}


def read_wires(path: Path) -> tuple[list[Wire], list[str]]:
    """The wires, and warnings of what was not used."""
    sheet = read_sheet(path, _COLUMNS)
    for name in ("strip", "element", "output"):
        if name not in sheet.columns:
            raise sheet.error(f"there is no column {name}")
    # Columns of words are the user's notes, but an amplifier passed over would change the bias.
    for column in sheet.unknown_columns:
        for name, unit in _UNITS.items():
            if name[:4] in column.lower() or difflib.get_close_matches(column.lower(), [name], 1):
                raise sheet.error(
                    f"column {column!r} is not understood; did you mean {name}? Give it {unit}"
                )
    for row in sheet.rows:
        for name, unit in _UNITS.items():
            # A row of units has no strip either, and must not pass for an output that is free.
            if unit_named((row.text(name) or "").strip("()[]")) not in (None, UNITS["v"]):
                raise row.error(f"{name} is in {row.text(name)}; give it {unit}")
    warnings = sheet.notices(columns=())
    if numbers := [
        heading
        for heading, cells in sheet.others.items()
        if any(is_numeric(cell.lstrip(" x×*'")) for cell in cells)
    ]:
        warnings.append(
            f"{path}: columns of numbers not used: {listed(numbers)}; if they describe an "
            "amplifier, call them gain and offset_v, or the elements get another bias than "
            "dmactl sets"
        )
    wires = [
        Wire(
            f"line {row.line}",
            _required(row, "strip"),
            _required(row, "element"),
            _required(row, "output"),
            row.text("board"),
            row.number("gain"),
            row.number("offset_v"),
        )
        for row in sheet.rows
        # Outputs that lead nowhere may be listed, with strip and element left empty.
        if row.integer("strip") is not None or row.integer("element") is not None
    ]
    return wires, warnings


def _required(row: Row, name: str) -> int:
    value = row.integer(name)
    if value is None:
        raise row.error(f"{name} is empty")
    return value
