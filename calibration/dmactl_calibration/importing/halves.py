"""Pairs of exports that each hold half of a response, such as `2V_mag.csv` and `2V_phase.csv`.

A FieldFox saves the one trace that it shows, and solvers export one plot at a time.
"""

import re
from pathlib import Path

from dmactl_calibration.importing.formats import Block, read_blocks
from dmactl_calibration.importing.headings import Vocabulary
from dmactl_calibration.importing.touchstone import SUFFIX

_LEADING = re.compile(r"(?<![a-z])(?:phase|pha|deg|angle|ang|arg|imag|im)(?![a-z])")
_OTHER = re.compile(
    r"(?<![a-z])(?:(?:log|lin)_?mag|magnitude|mag|log|db|amplitude|amp|abs|real|re)(?![a-z])"
)


def other_halves(paths: list[Path]) -> dict[Path, Path]:
    """For each file of phases or imaginary parts, the one whose name differs only in that word."""
    exports = [path for path in paths if not SUFFIX.fullmatch(path.suffix)]
    leading, others = (
        {word.sub("/", p.name.lower()): p for p in exports if word.search(p.stem.lower())}
        for word in (_LEADING, _OTHER)
    )
    return {path: others[key] for key, path in leading.items() if key in others}


def read_halves(
    path: Path, other: Path | None, vocabulary: Vocabulary, worksheet: str | None, is_sweep: bool
) -> tuple[list[Block], str]:
    """The blocks of a file and of any other half, and the kind of the first."""
    blocks, kind = read_blocks(path, vocabulary, worksheet, is_sweep)
    return blocks + (read_blocks(other, vocabulary, worksheet)[0] if other else []), kind
