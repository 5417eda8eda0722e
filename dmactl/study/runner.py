"""Running studies: solve what each folder lacks, then write its tables and figures."""

import time
from collections.abc import Iterator, Sequence
from typing import Protocol

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from dmactl.errors import InvalidError
from dmactl.study.antennas import antenna_at
from dmactl.study.folder import Folder
from dmactl.study.settings import Settings
from dmactl.study.trials import Record, Trial
from dmactl_calibration import CalibrationTable

_LOG_INTERVAL_S = 30


class Workers(Protocol):
    def run(self, trials: Iterator[Trial]) -> Iterator[Record]: ...

    def close(self) -> None: ...


def check_antenna(settings: Settings, table: CalibrationTable) -> None:
    """Raise `InvalidError` unless the antenna can be put through the whole sweep."""
    if settings.values and not settings.aperture.fraunhofer_distance_m:
        raise InvalidError("a study places users by the aperture's size; give it two elements")
    for value in settings.values:
        antenna_at(settings.aperture, table, settings.definition.swept, value)


def run_studies(
    runs: Sequence[tuple[Folder, Settings]],
    workers: Workers,
    console: Console,
    *,
    extend: bool = False,
) -> Iterator[Folder]:
    """Yield each folder once its trials are all there. If one would be refused, none is touched."""
    for folder, settings in runs:
        folder.check(settings, extend=extend)
    for folder, settings in runs:
        with folder.claimed(settings, extend=extend):
            left, trials = folder.missing(settings)
            if left:
                folder.append(_with_progress(workers.run(trials), settings, left, console))
            yield folder


def _with_progress(
    records: Iterator[Record], settings: Settings, left: int, console: Console
) -> Iterator[Record]:
    total = settings.trials * len(settings.values)
    if left < total:
        console.print(f"{settings.study}: resuming, with {total - left} of {total} trials done")
    progress = Progress(
        "{task.description}",
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        "elapsed,",
        TimeRemainingColumn(),
        "left",
        console=console,
        speed_estimate_period=600,
    )
    with progress:
        bar = progress.add_task(settings.study, total=total, completed=total - left)
        logged_s = time.monotonic()
        for record in records:
            yield record
            progress.advance(bar)
            if not console.is_terminal and time.monotonic() - logged_s > _LOG_INTERVAL_S:
                console.print(progress.get_renderable())  # a log file gets no live bar
                logged_s = time.monotonic()
