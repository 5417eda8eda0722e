"""Trials on a Dask cluster, whose scheduler gives a lost worker's trials to the others."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any

from dmactl._version import __version__
from dmactl.errors import InvalidError, NoReplyError, SolverError
from dmactl.study.trials import Record, Trial, run_trial
from dmactl_calibration import CalibrationTable

_CONNECT_TIMEOUT_S = 10
_QUEUED_PER_THREAD = 4  # keeps workers busy, without holding a future for every trial


class ClusterWorkers:
    """Connects when first needed, so that a finished run can be redrawn without its cluster."""

    def __init__(self, table: CalibrationTable, address: str, say: Callable[[str], None]) -> None:
        self._table, self._address, self._say = table, address, say
        self._client: Any = None
        self._remote_table: Any = None

    def run(self, trials: Iterator[Trial]) -> Iterator[Record]:
        """Results as they finish."""
        if self._client is None:
            self._connect()
        from distributed import KilledWorker, as_completed

        pending = as_completed(loop=self._client.loop)
        try:
            while True:
                threads = sum(self._client.nthreads().values())
                room = _QUEUED_PER_THREAD * max(threads, 1) - pending.count()
                for trial in islice(trials, max(room, 0)):
                    arguments = self._remote_table, _Parcel(trial), __version__
                    pending.add(self._client.submit(_run, *arguments, pure=False))
                if pending.is_empty():
                    return
                if not threads:
                    self._say(f"Waiting for a worker to join {self._address}.")
                for future in pending.next_batch():
                    yield future.result()
        except (KilledWorker, CancelledError, OSError, RuntimeError) as error:
            raise SolverError(
                f"the cluster at {self._address} failed ({error}); finished trials are kept, so "
                "repeat the command to go on"
            ) from None

    def close(self) -> None:
        if self._client is not None:
            self._client.close()

    def _connect(self) -> None:
        try:
            from distributed import Client
            from distributed.comm.addressing import get_address_host_port
        except ImportError:
            raise InvalidError(
                '--scheduler needs Dask: `pip install ".[cluster]"` in your clone of dmactl'
            ) from None
        for name in ("distributed", "distributed.client"):  # they log tracebacks for what we report
            logging.getLogger(name).setLevel(logging.CRITICAL)
        try:
            get_address_host_port(self._address)  # a client with a bad one hangs as it is deleted
            self._client = Client(self._address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except OSError:
            raise NoReplyError(
                f"no Dask scheduler answers at {self._address}; start one with `dask scheduler`"
            ) from None
        except ValueError as error:
            raise InvalidError(f"--scheduler: {error}; give one like tcp://host:8786") from None
        # As a task's result the table is sent once, and unlike scattered data it outlives a worker.
        self._remote_table = self._client.submit(_Parcel.open, _Parcel(self._table), pure=False)


class _Parcel:
    """Dask takes tuples and dataclasses apart in search of tasks. It leaves this whole."""

    def __init__(self, content: Any) -> None:
        self._content = content

    def open(self) -> Any:
        return self._content


def _run(table: CalibrationTable, trial: _Parcel, version: str) -> Record:
    if version != __version__:
        raise InvalidError(f"a worker has dmactl {__version__}; install {version} on every one")
    return run_trial(table, trial.open())
