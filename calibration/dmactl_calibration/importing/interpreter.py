"""Turning a file's blocks into readings: which columns are used, and as what."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.codes import as_counts
from dmactl_calibration.importing.columns.choice import ColumnChoice
from dmactl_calibration.importing.columns.labels import doubts
from dmactl_calibration.importing.columns.response import ResponseColumns
from dmactl_calibration.importing.formats import Block
from dmactl_calibration.importing.formats.block import Texts
from dmactl_calibration.importing.headings import (
    RESPONSES,
    Meaning,
    Vocabulary,
    split_variation,
)
from dmactl_calibration.importing.notices import column_option, explain, notice
from dmactl_calibration.importing.options import ImportOptions
from dmactl_calibration.importing.readings import Readings, joined
from dmactl_fileio.notices import listed
from dmactl_fileio.units import UNITS

_CELL_UNITS = {"phase_deg": "deg", "phase_rad": "rad", "magnitude_db": "db", "loss_db": "db"}


@dataclass(frozen=True, eq=False)
class _Part:
    """The rows for one set of parameters."""

    block: Block
    settings: dict[str, NDArray[np.float64]]
    responses: dict[str, NDArray[Any]]
    variables: dict[str, Texts]


class Interpreter:
    """Reads the files of one import. What holds for all of them is said once."""

    def __init__(self, options: ImportOptions) -> None:
        self.vocabulary = Vocabulary(options.columns, options.parameter)
        self.choice = ColumnChoice(self.vocabulary, options.parameter, self.say)
        self._options = options
        self._said: set[str] = set()

    def say(self, where: str, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            notice(f"{where}: {text}") if where else explain(text)

    def readings(self, source: Path, blocks: list[Block]) -> Readings:
        for message in blocks[0].sheet.notices(columns=()) if blocks[0].sheet else ():
            notice(message + "; --sheet chooses another" * ("read worksheet" in message))
        header = blocks[0].header
        headings = dict.fromkeys(h for b in blocks for h in b.columns if not b.is_empty(h))
        meanings = self.choice.meanings(blocks, list(headings))
        used = self.choice.used(blocks, meanings)
        spare = [h for h in meanings if h not in used and not meanings[h].may_be_direction]
        curves = [h for h in headings if h not in meanings and "=" in h]
        spare += curves
        spare += dict.fromkeys(
            heading
            for block in blocks
            for heading in block.columns
            if self.choice.trace and heading not in meanings and block.is_complex(heading)
        )
        accounted = {*used, *spare}
        others = [heading for heading in headings if heading not in accounted]
        kinds = {re.sub(r" \(\d+\)", "", h): meaning.name for h, meaning in _kinds(used).items()}
        self.say("", "Columns: " + ", ".join(f"{h!r} as {n}" for h, n in [*kinds.items()][:10]))
        if spare:  # Another trace is expected in an export, but not beside a plain phase.
            traces = [meanings[h].trace for h in spare if h in meanings and not self.choice.trace]
            remedy = "".join(f"; for {t}, give --parameter '{t}'" for t in traces[:1] if t)
            self.say(
                "" if self.choice.trace else header, f"Columns not used: {listed(spare)}{remedy}"
            )
        parts = _merged([part for block in blocks for part in self._parts(block, used, others)])
        first = parts[0]
        for doubt in doubts(source, blocks[0], used, self._options.frequency_hz):
            self.say(header, doubt)
        for part in parts:
            if (*part.settings, *sorted(part.responses)) != (
                *first.settings,
                *sorted(first.responses),
            ):
                raise TableError(
                    f"{part.block.header}: gives {listed([*part.settings, *part.responses])} for "
                    f"{part.block.parameters}, unlike the first curve; export the same for each"
                )
        blank = [np.zeros(len(part.block), np.complex128) for part in parts]
        readings = joined(
            source,
            [
                Readings(source, zeros, part.settings, part.block.where, part.variables)
                for part, zeros in zip(parts, blank, strict=True)
            ],
        )
        values = {n: np.concatenate([p.responses[n] for p in parts]) for n in first.responses}
        names = {meaning.name: heading for heading, meaning in _kinds(used).items()}
        whole = [
            h
            for block in blocks[:1]
            for h in others[:100]
            if h in block.columns and block.is_complex(h)
        ]
        columns = ResponseColumns(
            values, names, curves + others, whole, header, readings.where, self.say
        )
        return replace(readings, response=columns.response(), unknown=tuple(others), header=header)

    def _parts(self, block: Block, used: dict[str, Meaning], others: list[str]) -> Iterator[_Part]:
        """One for each variation of a wide table, or else one for the block."""
        shared: list[str] = []
        variations: dict[tuple[tuple[str, str], ...], list[str]] = {}
        for heading in block.columns:
            if heading in used and used[heading].name in RESPONSES:
                variations.setdefault(split_variation(heading)[1], []).append(heading)
            elif heading in used:
                shared.append(heading)
        if not variations and any(meaning.name in RESPONSES for meaning in used.values()):
            return
        if () in variations and len(variations) == 2:  # as `mag` beside `phase at 10 GHz`
            variations = {max(variations): [h for each in variations.values() for h in each]}
        unknown = [heading for heading in others if heading in block.columns]

        @cache
        def beside(rows: Block) -> tuple[dict[str, NDArray[Any]], dict[str, Texts]]:
            return self.columns(rows, shared, used), {h: rows.texts(h) for h in unknown}

        for variation, headings in (variations or {(): []}).items():
            # HFSS leaves gaps where variations were solved at different frequencies.
            rows = block.where_filled(headings, shared + unknown) if variation else block
            settings, variables = beside(rows)
            parameters = block.parameters | dict(variation)
            stated = {
                name: np.broadcast_to(np.array(value, dtype=object), len(rows))
                for name, value in parameters.items()
            }
            responses = self.columns(rows, headings, used)
            yield _Part(
                replace(rows, parameters=parameters), settings, responses, stated | variables
            )

    def columns(
        self, block: Block, headings: list[str], used: dict[str, Meaning]
    ) -> dict[str, NDArray[Any]]:
        """These columns by their known names, in volts and hertz."""
        columns, given_by = {}, dict[str, str]()
        for heading in headings:
            name, unit, sign, *_ = used[heading]
            unit = unit or UNITS.get(_CELL_UNITS.get(name, ""))
            values = block.numbers(heading, unit)
            if values.dtype.kind == "c" and name != "response":
                raise TableError(f"{block.header}: {heading!r} is complex, so it is no {name}")
            if name == "response" and values.dtype.kind != "c":
                name = "magnitude"  # as under the heading S21 or |S21|
            if given_by.setdefault(name, heading) != heading:
                raise TableError(
                    f"{block.header}: {given_by[name]!r} and {heading!r} both give {name}; leave "
                    f"one out, as with {column_option(split_variation(heading)[0], 'ignore')}"
                )
            if sign < 0:
                self.say(block.header, f"{heading!r} has a minus sign, so its values are negated")
                values = 0.0 - values
            if name in ("code", "state"):
                cells = block.columns[heading]
                written = cells if isinstance(cells, list) else []
                values = as_counts(name, values, written, self._options.code_base, block.header)
            columns[name] = values
        return columns


def _kinds(used: dict[str, Meaning]) -> dict[str, Meaning]:
    """One heading for all variations of a column."""
    return {split_variation(heading)[0]: meaning for heading, meaning in used.items()}


def _merged(parts: list[_Part]) -> list[_Part]:
    """Join curves that are halves of one, as when CST exports magnitude and phase in turn."""
    merged: list[_Part] = []
    latest: dict[frozenset[tuple[str, str]], _Part] = {}
    for part in parts:
        key = frozenset(item for item in part.block.parameters.items() if item[0] != "block")
        half = latest.get(key)
        if (
            half is not None
            and not half.responses.keys() & part.responses.keys()
            and len(half.block) == len(part.block)
            and all(np.array_equal(v, part.settings.get(n, ())) for n, v in half.settings.items())
            and all(
                np.array_equal(texts, part.variables.get(name, texts))
                for name, texts in half.variables.items()
                if name != "block"
            )
        ):
            half.responses.update(part.responses)
        else:
            merged.append(part)
            latest[key] = part
    return merged
