"""Which of a file's columns give the settings and the response."""

import re
from collections.abc import Callable
from itertools import pairwise

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.formats import Block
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
from dmactl_fileio.notices import listed
from dmactl_fileio.units import split_unit

_UNTOLD = Vocabulary({})
_BY_UNIT_IN_CELLS = {
    ("magnitude", "dB"): "magnitude_db",
    ("response", "dB"): "magnitude_db",
    ("phase", "deg"): "phase_deg",
    ("phase", "rad"): "phase_rad",
}


class ColumnChoice:
    """Holds every file of an import to the trace of the first."""

    def __init__(
        self, vocabulary: Vocabulary, parameter: str | None, say: Callable[[str, str], None]
    ) -> None:
        self._vocabulary, self._parameter, self._say = vocabulary, parameter, say
        self.trace: str | None = None

    def meanings(self, blocks: list[Block], headings: list[str]) -> dict[str, Meaning]:
        """Of the headings that have one, in the light of their cells and their neighbours."""
        meanings, present = {}, set(headings)
        first_cells = {h: cells for block in reversed(blocks) for h, cells in block.columns.items()}
        for heading in headings:
            # A heading that comes twice is numbered the second time.
            first, _, number = heading.rpartition(" ")
            is_twin = number.isdigit() and first in present and not self._vocabulary.told(heading)
            vocabulary = _UNTOLD if is_twin else self._vocabulary
            if not (meaning := vocabulary.meaning(first if is_twin else heading)):
                continue
            if meaning.name in ("state", "code"):
                if all(block.is_text(heading) for block in blocks if heading in block.columns):
                    continue  # ON and OFF are values to look up
            elif isinstance(cells := first_cells[heading], list):
                unit = split_unit(cells[0])[1]
                name = _BY_UNIT_IN_CELLS.get((meaning.name, unit.base if unit else ""))
                meaning = meaning._replace(name=name or meaning.name)
            meanings[heading] = meaning
        return _with_traces(meanings)

    def used(self, blocks: list[Block], meanings: dict[str, Meaning]) -> dict[str, Meaning]:
        return self._chosen(blocks[0].header, self._without_directions(blocks, meanings))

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
                    self._say(block.header, f"{heading!r} is read as the phase, not as a direction")
        return kept

    def _chosen(self, header: str, meanings: dict[str, Meaning]) -> dict[str, Meaning]:
        """The settings, and the parts of one trace."""
        plain = {
            heading: meaning
            for heading, meaning in meanings.items()
            if not split_variation(heading)[1] or self._vocabulary.is_told_in_full(heading)
        }
        if any(meaning.name in PHASES for meaning in plain.values()):
            meanings = plain
        traces = {m.trace.lower(): m.trace for m in meanings.values() if m.trace}
        wanted = canonical(self._parameter or "S21").lower()
        is_whole = any(m.name in (*PHASES, "response") and not m.trace for m in meanings.values())
        if wanted not in traces and not self._parameter:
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
            if self._parameter or len(fit) != 1:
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
        for before, phase in _phases_after_traces(meanings):
            if trace and meanings[before].trace != trace and not self._parameter:
                self._say(
                    header,
                    f"{phase!r} follows {before!r}, but is taken for the phase of {trace}; if it "
                    f"is not, give --parameter '{meanings[before].trace}'",
                )
        # What the user has said goes before a plain heading, and that before a loose one.
        ranks = {h: (bool(self._vocabulary.told(h)), not m.is_loose) for h, m in own.items()}
        best = {m.name[:5]: ranks[h] for h, m in sorted(own.items(), key=lambda x: ranks[x[0]])}
        return {h: m for h, m in own.items() if ranks[h] == best[m.name[:5]]}


def _phases_after_traces(meanings: dict[str, Meaning]) -> list[tuple[str, str]]:
    """Each phase that names no trace, with the trace's magnitude that it follows."""
    return [
        (before, heading)
        for (before, magnitude), (heading, phase) in pairwise(meanings.items())
        if magnitude.trace and magnitude.name not in PHASES
        if phase.name.startswith("phase") and not phase.trace and not phase.may_be_direction
    ]


def _with_traces(meanings: dict[str, Meaning]) -> dict[str, Meaning]:
    """In `S11 (dB), Phase, S21 (dB), Phase`, each phase belongs to the trace before it."""
    paired = {
        phase: meanings[phase]._replace(trace=meanings[before].trace)
        for before, phase in _phases_after_traces(meanings)
    }
    parts = [meaning for meaning in (meanings | paired).values() if meaning.name in RESPONSES]
    is_whole = {each.trace for each in parts} == {each.trace for each in paired.values()}
    phases = sum(each.name in PHASES for each in parts)
    return meanings | paired if is_whole and phases == len(paired) else meanings


def _is_whole(meanings: dict[str, Meaning], heading: str) -> bool:
    return heading in meanings and meanings[heading].name == "response"
