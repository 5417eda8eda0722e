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
from dmactl_calibration.importing.columns import ResponseColumns, column_option
from dmactl_calibration.importing.formats import Block
from dmactl_calibration.importing.formats.block import Texts
from dmactl_calibration.importing.headings import (
    PHASES,
    RESPONSES,
    Meaning,
    Vocabulary,
    canonical,
    is_direction,
    split_variation,
    trace_in,
)
from dmactl_calibration.importing.notices import explain, notice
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
        self.trace: str | None = None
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
        meanings = {h: found for h in headings if (found := self.vocabulary.meaning(h))}
        for heading in [h for h, meaning in meanings.items() if meaning.name in ("state", "code")]:
            if all(block.is_text(heading) for block in blocks if heading in block.columns):
                del meanings[heading]  # ON and OFF are values to look up
        used = self._chosen(header, self._without_directions(blocks, meanings))
        spare = [h for h in meanings if h not in used and not meanings[h].may_be_direction]
        curves = [h for h in headings if h not in meanings and "=" in h]
        spare += curves
        spare += dict.fromkeys(
            heading
            for block in blocks
            for heading in block.columns
            if self.trace and heading not in meanings and block.is_complex(heading)
        )
        accounted = {*used, *spare}
        others = [heading for heading in headings if heading not in accounted]
        kinds = {re.sub(r" \(\d+\)", "", h): meaning.name for h, meaning in _kinds(used).items()}
        self.say("", "Columns: " + ", ".join(f"{h!r} as {n}" for h, n in [*kinds.items()][:10]))
        if spare:  # Another trace is expected in an export, but not beside a plain phase.
            traces = [meanings[h].trace for h in spare if h in meanings and not self.trace]
            remedy = "".join(f"; for {t}, give --parameter '{t}'" for t in traces[:1] if t)
            self.say("" if self.trace else header, f"Columns not used: {listed(spare)}{remedy}")
        parts = _merged([part for block in blocks for part in self._parts(block, used, others)])
        first = parts[0]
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

    def _without_directions(
        self, blocks: list[Block], meanings: dict[str, Meaning]
    ) -> dict[str, Meaning]:
        """`Phi` and `Angle` are the phase only if nothing suggests a direction."""
        kept = dict(meanings)
        has_phase = any(m.name in PHASES and not m.may_be_direction for m in meanings.values())
        for block in blocks:
            has_theta = any(map(is_direction, block.columns))
            has_complex = any(block.is_complex(h) for h in block.columns if _is_whole(meanings, h))
            for heading in [h for h in block.columns if h in kept and kept[h].may_be_direction]:
                counts = [h for h in block.columns if h in kept and kept[h].name not in RESPONSES]
                angles = len(set(block.texts(heading)))
                settings = len(set(zip(*map(block.texts, counts), strict=True)))
                is_swept = counts and settings < len(block)
                if has_phase or has_complex or has_theta or is_swept or angles == 1 < len(block):
                    del kept[heading]
                else:
                    self.say(block.header, f"{heading!r} is read as the phase, not as a direction")
        return kept

    def _chosen(self, header: str, meanings: dict[str, Meaning]) -> dict[str, Meaning]:
        """The settings, and the parts of one trace."""
        plain = {
            heading: meaning
            for heading, meaning in meanings.items()
            if not split_variation(heading)[1] or self.vocabulary.is_told_in_full(heading)
        }
        if any(meaning.name in PHASES for meaning in plain.values()):
            meanings = plain
        traces = {m.trace.lower(): m.trace for m in meanings.values() if m.trace}
        wanted = canonical(self._options.parameter or "S21").lower()
        is_whole = any(m.name in (*PHASES, "response") and not m.trace for m in meanings.values())
        if wanted not in traces and not self._options.parameter:
            # A phase that the user has explained keeps the magnitude of its own trace.
            told = [trace_in(h) for h, m in meanings.items() if m.name in PHASES and not m.trace]
            wanted = next((each.lower() for each in told if each), wanted)
        phased = {m.trace for m in meanings.values() if m.name in (*PHASES, "response")}
        if wanted in traces and phased and traces[wanted] not in phased and not is_whole:
            raise TableError(
                f"{header}: has no phase of {traces[wanted]}; to use another trace, give "
                f"--parameter '{min(map(str, phased))}'"
            )
        if traces and wanted not in traces and not is_whole:
            # An impedance is no response, unless the user says so.
            fit = [trace for key, trace in traces.items() if not re.match(r"[yz]t?[(\d]", key)]
            fit = [trace for trace in fit if trace in phased] or fit
            if self._options.parameter or len(fit) != 1:
                raise TableError(
                    f"{header}: has no {wanted.upper()}, but {listed([*traces.values()])}; choose "
                    f"one, as with --parameter '{(fit or [*traces.values()])[0]}'"
                )
            wanted = fit[0].lower()
        trace = traces.get(wanted)
        if self.trace and trace and trace != self.trace:
            raise TableError(f"{header}: holds {trace}, but the files before it {self.trace}")
        self.trace = self.trace or trace
        own = {h: m for h, m in meanings.items() if m.trace is None or m.trace.lower() == wanted}
        plainly = {meaning.name[:5] for meaning in own.values() if not meaning.is_loose}
        return {h: m for h, m in own.items() if not (m.is_loose and m.name[:5] in plainly)}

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


def _is_whole(meanings: dict[str, Meaning], heading: str) -> bool:
    return heading in meanings and meanings[heading].name == "response"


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
