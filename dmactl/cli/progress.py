"""Showing how far a job has come."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dmactl_fileio.escaping import printable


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
    """Yields a function that shows a job's status, and one that hides the bar until the next."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = title, BarColumn(), TextColumn("{task.description}", markup=False)
    bar = Progress(
        *columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    )
    task = bar.add_task("", total=1)

    def show(status: dict[str, Any]) -> None:
        left_s = status.get("remaining_s")
        text = status.get("detail", "") + (f", {duration(left_s)} left" if left_s else "")
        bar.update(task, completed=status["progress"], description=printable(text))
        bar.start()

    try:
        yield show, bar.live.stop
    finally:
        bar.live.stop()
