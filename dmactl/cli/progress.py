"""Showing how far a job has come."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dmactl_fileio.escaping import printable

_LINE_EVERY_S = 5.0


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    if seconds < 7200:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 2 * 86400 else f"{seconds / 86400:.0f} days"


@contextmanager
def progress_bar(
    title: str,
) -> Iterator[tuple[Callable[[dict[str, Any]], None], Callable[[], None]]]:
    """Yields a function that shows a job's status, and one that hides the bar until the next.

    A pipe or a log gets a line every few seconds instead.
    """
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = title, BarColumn(), TextColumn("{task.description}", markup=False)
    bar = Progress(
        *columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    )
    task = bar.add_task("", total=1)
    printed_s = time.monotonic()

    def show(status: dict[str, Any]) -> None:
        nonlocal printed_s
        left_s = status.get("remaining_s")
        text = status.get("detail", "") + (f", {duration(left_s)} left" if left_s else "")
        bar.update(task, completed=status["progress"], description=printable(text))
        bar.start()
        if bar.disable and time.monotonic() - printed_s >= _LINE_EVERY_S:
            share = "" if status["progress"] is None else f" {status['progress']:.0%}"
            print(printable(f"{title}{share} {text}".rstrip()), file=sys.stderr, flush=True)
            printed_s = time.monotonic()

    try:
        yield show, bar.live.stop
    finally:
        bar.live.stop()
