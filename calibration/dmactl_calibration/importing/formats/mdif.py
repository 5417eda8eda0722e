"""MDIF files, as ADS, AWR and analysers write them: `VAR` lines, and a block for their values.

scikit-rf's reader does not serve: it needs a full matrix that starts with S11, and names no lines.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.formats.block import Block, Line, from_pairs, numbers_in

_TYPED = re.compile(r"(.*?)(?:\((real|complex|int|string|[0-3])\))?", re.IGNORECASE)


def read(path: Path, lines: list[Line]) -> list[Block]:
    blocks: list[Block] = []
    parameters: dict[str, str] = {}
    body: list[Line] | None = None
    for number, whole in lines:
        text = whole.partition("!")[0].strip()
        keyword = "".join(text.upper().split()[:1])
        if keyword in ("", "REM"):
            continue
        if body is not None and keyword == "END":
            if not re.search(r"\bNDATA", body[0][1], re.IGNORECASE):  # noise data
                blocks.append(_block(path, body, dict(parameters)))
            body = None
        elif body is not None:
            body.append((number, text))
        elif keyword == "BEGIN":
            body = [(number, text)]
        elif keyword == "VAR" and "=" in text:
            name, _, value = text[3:].partition("=")
            parameters[name.partition("(")[0].strip()] = value.strip().strip('"')
        elif not text.startswith("#"):
            raise TableError(f"{path}, line {number}: {text[:40]!r} does not belong in MDIF")
    if body is not None:
        raise TableError(f"{path}, line {body[0][0]}: this BEGIN has no END; it is cut short")
    return blocks


def _block(path: Path, body: list[Line], parameters: dict[str, str]) -> Block:
    header = f"{path}, line {body[0][0]}"
    names = [word for _, text in body if text[0] == "%" for word in text[1:].split()]
    option_line = " ".join(text for _, text in body if text[0] == "#").lower()
    options = re.findall("[a-z]+", option_line)
    # An option line has Touchstone's defaults. Without one, the data are in hertz and in parts.
    defaults = ("ghz", "ma") if options else ("hz", "ri")
    unit = next((word for word in options if word.endswith("hz")), defaults[0])
    form = next((word for word in options if word in ("ri", "ma", "db")), defaults[1])
    letter = next((word for word in options if word in ("y", "z", "g", "h")), "s").upper()
    widths = _widths(names, unit, letter)
    data = [(line[0], numbers_in(path, line)) for line in body[1:] if line[1][0] not in "%#"]
    places = [number for number, found in data for _ in found]
    width = sum(widths.values())
    starts = places[:: width or 1]
    if not width or not places or len(places) % width or len(set(starts)) < len(starts):
        raise TableError(f"{header}: each point needs the {width} numbers that its % lines name")
    table = np.reshape([value for _, found in data for value in found], (-1, width))
    parts = np.split(table, np.cumsum(list(widths.values()))[:-1], axis=1)
    columns: dict[str, NDArray[Any]] = {
        name: from_pairs(part, form) if widths[name] == 2 else part[:, 0]
        for name, part in zip(widths, parts, strict=True)
    }
    return Block(columns, header, lambda index: f"{path}, line {starts[index]}", parameters)


def _widths(names: list[str], unit: str, letter: str) -> dict[str, int]:
    """Each column's heading, and how many numbers it takes."""
    widths = {}
    for word in names:
        typed = _TYPED.fullmatch(word)
        name, kind = (typed[1], (typed[2] or "").lower()) if typed else (word, "")
        if half := re.fullmatch(r"[ns](\d\d|\d+_\d+)[xy]", name, re.IGNORECASE):
            widths[letter + half[1]] = 2
        elif name.lower() in ("f", "freq", "frequency"):
            widths[f"Freq ({unit})"] = 1
        else:
            widths[name] = 2 if kind in ("complex", "3") else 1
    return widths
