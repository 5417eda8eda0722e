"""What a file's name, titles and headings say that its columns, as they were read, do not."""

import re
from collections.abc import Iterator
from pathlib import Path

from dmactl_calibration.importing.formats import Block
from dmactl_calibration.importing.headings import Meaning, qualifier_in, split_heading
from dmactl_calibration.importing.notices import column_option
from dmactl_fileio.units import UNITS

_FREQUENCY = re.compile(r"(?<![\d.])(\d{1,6}(?:[.,p]\d{1,9})?)[ _]?([gm]hz)", re.IGNORECASE)
_SWEPT = re.compile("freq|hz|stimulus|^f(?:s|vec|axis|list)?$", re.IGNORECASE)
_MILLIVOLTS = re.compile(r"(?<!\d )\b(?:mV|[Mm]illivolts?)\b")  # but not `steps of 50 mV`
_SAME_FREQUENCY = 0.01
_MOST_TITLES, _LONGEST_TITLE = 200, 500


def doubts(
    source: Path, block: Block, used: dict[str, Meaning], wanted_hz: float | None
) -> Iterator[str]:
    sheet = block.sheet
    titles = [each[:_LONGEST_TITLE] for each in (sheet.titles[:_MOST_TITLES] if sheet else ())]
    labels = " | ".join([source.stem, (sheet and sheet.worksheet) or "", *titles])
    for heading, meaning in used.items():
        if qualifier := qualifier_in(heading):
            yield f"the numbers of {heading!r} are taken as they stand, despite its {qualifier!r}"
        is_bare = meaning.name == "bias_v" and not split_heading(heading)[1]
        if is_bare and meaning.unit == UNITS["v"] and _MILLIVOLTS.search(" | ".join(titles)):
            option = column_option(heading, "bias_mv")
            yield f"a title speaks of mV, but {heading!r} is read as volts; if not, give {option}"
    is_swept = any(meaning.name == "frequency_hz" for meaning in used.values())
    if not wanted_hz or is_swept or any(map(_SWEPT.search, (*block.columns, *block.parameters))):
        return
    stated_hz = [
        UNITS[unit.lower()].to_base(float(re.sub("[,pP]", ".", number)))
        for number, unit in _FREQUENCY.findall(labels)
    ]
    if stated_hz and all(abs(each / wanted_hz - 1) > _SAME_FREQUENCY for each in stated_hz):
        yield (
            f"its name or title says {stated_hz[0] / 1e9:g} GHz, but the table is made for "
            f"{wanted_hz / 1e9:g} GHz"
        )
