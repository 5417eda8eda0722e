"""Exports that hold several tables in a row: CST's text files, and Keysight's CSV files."""

import re
from dataclasses import replace
from itertools import cycle
from pathlib import Path

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.formats.block import Block, Line, assignments
from dmactl_fileio.sheets.delimited import split_line
from dmactl_fileio.sheets.headers import is_numeric
from dmactl_fileio.sheets.reading import sheet_of

_RULE = re.compile(r"#?-{5,}")


def read_cst(path: Path, lines: list[Line]) -> list[Block]:
    """Each curve has its `#Parameters`, its headings, a rule of dashes and its rows."""
    tables: list[tuple[Line, dict[str, str], list[tuple[int, list[str]]]]] = []
    parameters: dict[str, str] = {}
    filled = [(number, text.strip()) for number, text in lines if text.strip()]
    for (number, text), (_, following) in zip(filled, [*filled[1:], (0, "")], strict=True):
        if _RULE.fullmatch(following):
            tables.append(((number, text), parameters, []))
        elif re.match(r"#\s*Parameters\s*=", text):
            parameters = assignments(text)
        elif tables and not text.startswith("#") and not _RULE.fullmatch(text):
            tables[-1][2].append((number, text.split()))
    # Without parameters, only the number in `S1,1 (3)` tells the runs apart.
    found = [run[1] if (run := re.search(r" \((\d+)\)", text)) else "" for (_, text), *_ in tables]
    runs = [{"Run ID": run} for run in found] if len(set(found)) > 1 else [{}] * len(found)
    return [
        Block.of(sheet_of(path, number, _cst_headings(text), rows, " "), parameters or run)
        for ((number, text), parameters, rows), run in zip(tables, runs, strict=True)
    ]


def _cst_headings(text: str) -> list[str]:
    if text.startswith('"#"'):  # saved again by a spreadsheet, which quotes only the first
        text = text.replace('"', "")
    headings = re.findall(r'"([^"]+)"', text) or re.split(r"\t|\s{2,}", text.lstrip("#"))
    # CST shows phases in degrees, and does not say so.
    return [re.sub(r"\[Phase\]$", "[Phase in degrees]", each.strip()) for each in headings if each]


def read_keysight(path: Path, lines: list[Line]) -> list[Block]:
    """Each channel stands between `BEGIN` and `END`. A FieldFox names its columns in comments."""
    blocks: list[Block] = []
    comments: dict[str, str] = {}
    body: list[Line] | None = None
    start = 0
    for number, whole in lines:
        text = whole.strip()
        word = text.strip('",; \t').upper()
        if comment := re.match(r"!\s*([XY]?DATA UNIT|FREQ UNIT|DATA)\s+(.*)", text):
            comments[comment[1]] = comment[2].rstrip(",")
        elif not word or word.startswith(("!", "#")):
            continue
        elif word.startswith("BEGIN") and body is None:
            body, start = [], number
        elif word == "END" and body is not None:
            channel = {"block": str(len(blocks) + 1)}
            blocks += [_keysight_block(path, body, comments, channel)] if body else []
            body = None
        elif body is not None:
            body.append((number, text))
        elif is_numeric(text) and blocks:
            raise TableError(f"{path}, line {number}: numbers after END; save one export a file")
    if body is not None:
        raise TableError(f"{path}, line {start}: this BEGIN has no END; the file is cut short")
    return blocks if len(blocks) > 1 else [replace(block, parameters={}) for block in blocks]


def _keysight_block(
    path: Path, body: list[Line], comments: dict[str, str], parameters: dict[str, str]
) -> Block:
    line, first = body[0]
    delimiter = next((each for each in "\t;" if each in first), ",")
    if not is_numeric(first):
        headings, body = split_line(first, delimiter), body[1:]
    elif "DATA" in comments:
        stimulus, *traces = comments["DATA"].split(",")
        headings = [f"{stimulus} ({comments.get('FREQ UNIT', '')})"]
        # A Smith or polar chart has two numbers for each trace.
        if pair := [comments[key] for key in ("XDATA UNIT", "YDATA UNIT") if key in comments]:
            pair = [unit.replace("Phase", "Degrees") for unit in pair]
            headings += [f"{trace} ({unit})" for trace in traces for unit in pair]
        else:
            units = cycle(comments.get("DATA UNIT", "").split(","))
            headings += [f"{trace} ({unit})" for trace, unit in zip(traces, units, strict=False)]
    else:
        raise TableError(f"{path}, line {line}: no row of headings follows BEGIN")
    rows = ((number, split_line(text, delimiter)) for number, text in body)
    return Block.of(sheet_of(path, line, headings, rows, delimiter), parameters)
