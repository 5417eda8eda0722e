"""Fitting a table, in a process that lasts for that one fit and then gives its memory back."""

import asyncio
import base64
import os
from typing import Any

from dmactl.service.storage.readings import storage_errors, summarise
from dmactl.service.worker.handle import OnProgress, Worker
from dmactl.testbed.fitting import fit_readings, fit_warnings
from dmactl_calibration import CalibrationTable
from dmactl_calibration.readings import readings_from_bytes

_FEWEST_ELEMENTS_FOR_THREADS = 128  # on smaller matrices, more BLAS threads are slower
_MOST_THREADS = 8
_MOST_BYTES_READ_HERE = 8_000_000


class Fitter:
    """Fits take turns, since each may need over a gigabyte."""

    def __init__(self) -> None:
        self._turn = asyncio.Lock()

    async def fit(self, content: bytes, elements: int, progress: OnProgress, **options: Any) -> Any:
        """From a file of readings to `table_reply`. `options` are those of `fit_readings`."""
        # BLAS threads spin while they wait, and on busy cores a fit then takes ten times as long.
        threads = max(_cores() // 2, 1) if elements >= _FEWEST_ELEMENTS_FOR_THREADS else 1
        async with self._turn:
            worker = Worker("fit", threads=min(threads, _MOST_THREADS))
            try:
                return await worker.run(_fit, progress=progress, body=content, **options)
            finally:
                await worker.end()


async def described(name: str, content: bytes) -> tuple[dict[str, Any], int]:
    """The summary of a file of readings, and its number of elements."""
    if len(content) <= _MOST_BYTES_READ_HERE:
        return await asyncio.to_thread(_described, name, content)
    worker = Worker("reader")
    try:
        summary, elements = await worker.run(_described, name=name, body=content)
    finally:
        await worker.end()
    return summary, elements


def _described(name: str, body: bytes) -> tuple[dict[str, Any], int]:
    with storage_errors(name):
        readings = readings_from_bytes(body)
    return summarise(name, readings), readings.plan.states[0].size


def _cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)  # Linux only
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def _fit(body: bytes, **options: Any) -> dict[str, Any]:
    return table_reply(fit_readings(readings_from_bytes(body), **options))


def table_reply(table: CalibrationTable) -> dict[str, Any]:
    return {
        "table": base64.b64encode(table.to_bytes()).decode(),
        "identifier": table.identifier,
        "notes": table.notes,
        "warnings": fit_warnings(table),
    }
