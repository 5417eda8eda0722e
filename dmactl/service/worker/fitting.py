"""Fitting a table, in a process that lasts for that one fit and then gives its memory back."""

import asyncio
import base64
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

from dmactl.service.lanes import LANE, Lane
from dmactl.service.storage.readings import storage_errors, summarise
from dmactl.service.transport.encoding import sendable
from dmactl.service.worker.handle import OnProgress, Worker
from dmactl.testbed.fitting import fit_readings, fit_warnings
from dmactl_calibration import CalibrationTable
from dmactl_calibration.readings import Readings, readings_from_bytes

_FEWEST_ELEMENTS_FOR_THREADS = 128  # on smaller matrices, more BLAS threads are slower
_MOST_THREADS = 8
_MOST_BYTES_READ_HERE = 8_000_000
Description = tuple[dict[str, Any], int]  # the summary of readings, and their number of elements


class Fitter:
    """Fits take turns, since each may need over a gigabyte."""

    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._reading: defaultdict[Lane, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._known: dict[Path, tuple[tuple[int, int], Description]] = {}

    async def fit(self, path: Path, elements: int, progress: OnProgress, **options: Any) -> Any:
        """From a file of readings to `table_reply`. `options` are those of `fit_readings`."""
        # BLAS threads spin while they wait, and on busy cores a fit then takes ten times as long.
        threads = max(_cores() // 2, 1) if elements >= _FEWEST_ELEMENTS_FOR_THREADS else 1
        async with self._turn:
            worker = Worker("fit", threads=min(threads, _MOST_THREADS))
            try:
                return await worker.run(_fit, progress=progress, path=str(path), **options)
            finally:
                await worker.end()

    async def described(self, path: Path) -> Description:
        """A file is read once for as long as it stays the same, and in a worker if it is large."""
        async with self._reading[LANE.get()]:
            with storage_errors():
                status = path.stat()
            mark = status.st_size, status.st_mtime_ns
            if path not in self._known or self._known[path][0] != mark:
                self._known[path] = mark, await _described_apart(path, status.st_size)
            return self._known[path][1]


async def _described_apart(path: Path, size: int) -> Description:
    if size <= _MOST_BYTES_READ_HERE:
        return await asyncio.to_thread(_described, str(path))
    worker = Worker("reader")
    try:
        summary, elements = await worker.run(_described, path=str(path))
    finally:
        await worker.end()
    return summary, elements


def _described(path: str) -> Description:
    readings = _read(Path(path))
    return sendable(summarise(Path(path).stem, readings)), readings.plan.states[0].size


def _read(path: Path) -> Readings:
    with storage_errors(path.stem):
        return readings_from_bytes(path.read_bytes())


def _cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)  # Linux only
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def _fit(path: str, **options: Any) -> dict[str, Any]:
    return table_reply(fit_readings(_read(Path(path)), **options))


def table_reply(table: CalibrationTable) -> dict[str, Any]:
    return {
        "table": base64.b64encode(table.to_bytes()).decode(),
        "identifier": table.identifier,
        "notes": sendable(table.notes),
        "warnings": sendable(fit_warnings(table)),
    }
