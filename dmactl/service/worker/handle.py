"""The daemon's handle on the solver process, which it can kill and replace."""

import asyncio
import logging
import os
import socket
import struct
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from dmactl.config import Config
from dmactl.errors import DmactlError, LimitError, SolverError, error_of_kind
from dmactl.service.storage.packing import pack, unpack
from dmactl_calibration import CalibrationTable

_log = logging.getLogger(__name__)
LENGTH = struct.Struct("<Q")
_START_TIMEOUT_S = 600.0  # the first start compiles the kernels
_ABANDONED_GRACE_S = 0.25  # an abandoned solve that ends this soon saves a restart
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class Worker:
    """Runs one call at a time, in order."""

    def __init__(self, in_force: Callable[[], tuple[Config, CalibrationTable]]) -> None:
        self._in_force = in_force  # when it changes, the process hears before its next call
        self._sent: tuple[Config, CalibrationTable] | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = asyncio.Lock()
        self._recovery: asyncio.Task[None] | None = None

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    async def start(self) -> None:
        """Return once the process has compiled or loaded its kernels."""
        async with self._lock:
            await self._prepare()

    async def run(self, function: Callable[..., Any], /, **arguments: Any) -> Any:
        """Call `function(solver, **arguments)` in the process.

        It must be a module-level function of dmactl. Arguments and result may hold arrays, and
        models and solutions, which arrive as dictionaries.
        """
        message = {"module": function.__module__, "name": function.__name__, "arguments": arguments}
        await self._lock.acquire()
        exchange = asyncio.ensure_future(self._run(message))
        exchange.add_done_callback(self._release)
        try:
            return await asyncio.shield(exchange)
        except asyncio.CancelledError:
            asyncio.get_running_loop().call_later(_ABANDONED_GRACE_S, exchange.cancel)
            raise

    async def _run(self, message: dict[str, Any]) -> Any:
        await self._prepare()
        return await self._exchange(message, self._in_force()[0].limits.solve_s)

    def _release(self, exchange: asyncio.Future[Any]) -> None:
        self._lock.release()
        if not exchange.cancelled():
            exchange.exception()  # an abandoned call's error is of no interest
        if self._process is None and self._sent is not None:
            self._recovery = asyncio.ensure_future(self._recover())

    async def _recover(self) -> None:
        try:
            await self.start()
        except DmactlError as error:
            _log.error("the solver process did not restart: %s", error)

    async def _prepare(self) -> None:
        if self._process is None or self._process.poll() is not None:
            self._kill()
            await self._spawn()
        config, table = self._in_force()
        if self._sent is None or self._sent[0] is not config or self._sent[1] is not table:
            content = await asyncio.to_thread(table.to_bytes)
            await self._exchange({"config": config_for_worker(config), "table": content})
            self._sent = config, table

    async def _spawn(self) -> None:
        ours, theirs = socket.socketpair()
        self._reader, self._writer = await asyncio.open_connection(sock=ours, limit=2**24)
        with theirs:
            # Its own session keeps Ctrl-C from it; it exits when its standard input closes.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "dmactl.service.worker.main", str(theirs.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=os.environ | _ONE_THREAD,
                start_new_session=True,
            )
        self._sent = None

    async def _exchange(self, message: dict[str, Any], timeout_s: float = _START_TIMEOUT_S) -> Any:
        body = pack(message)
        try:
            async with asyncio.timeout(timeout_s):
                self._writer.write(LENGTH.pack(len(body)) + body)
                (length,) = LENGTH.unpack(await self._reader.readexactly(LENGTH.size))
                reply = unpack(await self._reader.readexactly(length))
        except TimeoutError:
            self._kill()
            raise LimitError(
                f"the solver was stopped at limits.solve_s = {timeout_s:g} s", limit="solve_s"
            ) from None
        except (asyncio.IncompleteReadError, ConnectionError):
            if self._process is not None:  # otherwise `close` ended it
                _log.error("the solver process ended unexpectedly")
            self._kill()
            raise SolverError(
                "the solver process ended unexpectedly, perhaps out of memory, and is being "
                "replaced; nothing was changed"
            ) from None
        except asyncio.CancelledError:
            self._kill()
            raise
        if "error" in reply:
            if reply["traceback"]:
                _log.error("the solver failed", exc_info=SolverError(reply["traceback"]))
            raise error_of_kind(reply["kind"])(reply["error"], **reply["data"])
        return reply["result"]

    def _kill(self) -> None:
        if self._process is not None:
            self._writer.close()
            with self._process as process:
                process.kill()
            self._process = None

    def close(self) -> None:
        if self._recovery is not None:
            self._recovery.cancel()
        self._sent = None
        self._kill()


def config_for_worker(config: Config) -> dict[str, Any]:
    """What `worker_main.configure` needs of the configuration."""
    return {
        "aperture": config.aperture.model_dump(),
        "amplifiers": config.amplifiers.model_dump(),
        "memory_mb": config.limits.solver_memory_mb,
    }
