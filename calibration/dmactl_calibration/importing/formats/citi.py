"""CITI files, as analysers and ADS write them.

scikit-rf's reader does not serve: it needs a full matrix, where an analyser saves one trace, and
knows neither `SEG_LIST` nor several packages in a file.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.formats.block import Block, Line, from_pairs, numbers_in

_FORMS = {"RI": "ri", "MAGANGLE": "ma", "MA": "ma", "DBANGLE": "db", "DB": "db"}


def read(path: Path, lines: list[Line]) -> list[Block]:
    packages: list[list[Line]] = []
    for number, whole in lines:
        text = whole.strip()
        if text.upper().startswith("CITIFILE"):
            packages.append([])
        if packages and text and not text.startswith(("#", "!")):
            packages[-1].append((number, text))
    return [_package(path, package) for package in packages]


def _package(path: Path, package: list[Line]) -> Block:
    header, lines = f"{path}, line {package[0][0]}", iter(package)
    counts: dict[str, int] = {}
    forms: dict[str, str] = {}
    constants: dict[str, str] = {}
    lists: list[list[float]] = []
    arrays: list[list[Line]] = []
    for number, text in lines:
        keyword, *words = text.split()
        keyword = keyword.upper()
        if keyword == "VAR" and len(words) == 3 and words[2].isdecimal():
            counts[words[0]] = int(words[2][:12])
        elif keyword == "DATA" and len(words) == 2:
            forms[words[0]] = words[1].upper()
        elif keyword == "CONSTANT" and len(words) == 2:
            constants[words[0]] = words[1]
        elif keyword == "VAR_LIST_BEGIN":
            lists.append([x for line in _until_end(path, lines) for x in numbers_in(path, line)])
        elif keyword == "SEG_LIST_BEGIN":
            lists.append(_segments(path, _until_end(path, lines), len(package)))
        elif keyword == "BEGIN":
            arrays.append(_until_end(path, lines))
        elif keyword not in ("CITIFILE", "NAME", "COMMENT", "CONSTANT"):
            raise TableError(f"{path}, line {number}: {text[:40]!r} does not belong in a CITI file")
    if not counts or list(map(len, lists)) != list(counts.values()):
        raise TableError(f"{header}: each VAR needs a list of as many values as it announces")
    points = math.prod(counts.values())
    if not points or not forms or list(map(len, arrays)) != [points] * len(forms):
        raise TableError(f"{header}: each DATA needs {points} lines between BEGIN and END")
    # The variable that is declared last changes fastest.
    grids = np.meshgrid(*(each for each in lists), indexing="ij")
    names = ["Freq (Hz)" if name.lower() == "freq" else name for name in counts]
    columns: dict[str, NDArray[Any]] = {n: g.ravel() for n, g in zip(names, grids, strict=True)}
    for (name, form), array in zip(forms.items(), arrays, strict=True):
        rows = [numbers_in(path, line) for line in array]
        width = 2 if form in _FORMS else 1
        for (number, _), row in zip(array, rows, strict=True):
            if len(row) != width:
                raise TableError(f"{path}, line {number}: {form} data need {width} numbers a line")
        values = from_pairs(np.array(rows), _FORMS[form]) if width == 2 else np.ravel(rows)
        columns["S11" if name == "S" else name] = values
    return Block(columns, header, lambda index: f"{path}, line {arrays[0][index][0]}", constants)


def _until_end(path: Path, lines: Iterator[Line]) -> list[Line]:
    inside: list[Line] = []
    for line in lines:
        if line[1].upper().endswith("END"):
            return inside
        inside.append(line)
    raise TableError(f"{path}: a BEGIN has no END; the file is cut short")


def _segments(path: Path, lines: list[Line], most: int) -> list[float]:
    values: list[float] = []
    for number, text in lines:
        found = numbers_in(path, (number, text[3:]))
        if len(found) != 3 or not 0 < found[2] <= most - len(values):
            raise TableError(f"{path}, line {number}: SEG needs the data's start, stop and count")
        values += np.linspace(found[0], found[1], int(found[2])).tolist()
    return values
