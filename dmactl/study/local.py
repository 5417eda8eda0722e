"""Running trials in parallel on this machine's cores.

Each worker has a pipe of its own. With the shared queue of the standard library's pools, one that
is killed while it replies can block the rest for ever.
"""

import multiprocessing
import os
import signal
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import cast

from dmactl.errors import DmactlError, SolverError
from dmactl.study.trials import Record, Trial, run_trial
from dmactl_calibration import CalibrationTable

_ATTEMPTS = 3


class LocalWorkers:
    """Workers start when first needed, and one that dies is replaced."""

    def __init__(self, table: CalibrationTable, count: int | None = None) -> None:
        self._table = table
        self._count = count or _usable_cores()
        self._processes: dict[Connection, BaseProcess] = {}

    def run(self, trials: Iterator[Trial]) -> Iterator[Record]:
        """Results as they finish."""
        busy: dict[Connection, Trial] = {}
        deaths: Counter[Trial] = Counter()
        while True:
            while len(busy) < self._count and (trial := next(trials, None)):
                self._assign(trial, busy)
            if not busy:
                return
            pipe = cast(Connection, wait(list(busy))[0])
            trial = busy.pop(pipe)
            try:
                reply = pipe.recv()
            except (EOFError, OSError):
                exit_code = self._stop(pipe)
                deaths[trial] += 1
                if deaths[trial] == _ATTEMPTS:
                    raise SolverError(
                        f"{_ATTEMPTS} workers died on trial {trial.number} at {trial.value:g}, the "
                        f"last with exit code {exit_code}; if memory is short, give fewer "
                        "--workers. Finished trials are kept"
                    ) from None
                self._assign(trial, busy)
                continue
            if isinstance(reply, DmactlError):
                raise reply
            yield reply

    def close(self) -> None:
        for pipe in list(self._processes):
            self._stop(pipe)

    def _assign(self, trial: Trial, busy: dict[Connection, Trial]) -> None:
        pipe = next((idle for idle in self._processes if idle not in busy), None) or self._start()
        busy[pipe] = trial
        with suppress(OSError):  # it has died, which its reply will show
            pipe.send(trial)

    def _start(self) -> Connection:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs,), daemon=True)
        # Ctrl-C reaches the whole process group, and a worker inherits this mask. Starting the
        # tracker would clear the mask, so that comes first.
        resource_tracker.ensure_running()
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            process.start()
            self._processes[ours] = process
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        theirs.close()
        with suppress(OSError):
            ours.send(self._table)
        return ours

    def _stop(self, pipe: Connection) -> int | None:
        process = self._processes.pop(pipe)
        process.kill()
        process.join()
        pipe.close()
        return process.exitcode


def _serve(pipe: Connection) -> None:
    with suppress(EOFError, ConnectionError):  # the study has gone
        table = pipe.recv()
        while True:
            trial = pipe.recv()
            try:
                pipe.send(run_trial(table, trial))
            except DmactlError as error:
                pipe.send(error)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
