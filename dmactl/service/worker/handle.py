"""The daemon's handle on a worker process, which it can kill and replace."""

import asyncio
import logging
import os
import socket
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from dmactl.config import Config
from dmactl.errors import DmactlError, LimitError, SolverError, error_of_kind
from dmactl.service.storage.packing import unpack
from dmactl.service.worker import main
from dmactl_calibration import CalibrationTable

_log = logging.getLogger(__name__)
InForce = Callable[[], tuple[Config, CalibrationTable]]
OnProgress = Callable[[float], None]
_START_TIMEOUT_S = 600.0  # the first start compiles the kernels
_ABANDONED_GRACE_S = 0.25  # an abandoned call that ends this soon saves a restart
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


class Worker:
    """Runs one call at a time, in order. Its process starts with the first, or with `start`.

    With `setup`, the process calls `prepare(aperture, amplifiers, table)` whenever what is in force
    has changed, and gives the result to each call as its first argument.
    """

    def __init__(
        self,
        noun: str,
        setup: tuple[Callable[..., Any], InForce] | None = None,
        *,
        threads: int = 1,
    ) -> None:
        self._noun, self._setup, self._threads = noun, setup, threads
        self._sent: tuple[Config, CalibrationTable] | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = asyncio.Lock()
        self._starting: asyncio.Task[None] | None = None
        self._is_closed = False

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    async def start(self) -> None:
        """Return once the process is prepared."""
        async with self._lock:
            await self._prepare()

    def start_soon(self) -> None:
        """Get ready in the background, for a call that is about to come."""

        async def start() -> None:
            try:
                await self.start()
            except DmactlError as error:
                _log.error("the %s process did not start: %s", self._noun, error)

        if not self._is_closed and (self._starting is None or self._starting.done()):
            self._starting = asyncio.ensure_future(start())

    async def run(
        self,
        function: Callable[..., Any],
        /,
        *,
        solve_s: float | None = None,
        progress: OnProgress | None = None,
        **arguments: Any,
    ) -> Any:
        """Call a module-level function of dmactl in the process, for at most `solve_s`.

        Arguments and result may hold arrays, and models and solutions, which arrive as
        dictionaries. With `progress`, the function gets one of that name, which calls it here.
        """
        message = _call(function, arguments) | {"reports": progress is not None}

        async def run() -> Any:
            await self._prepare()
            return await self._exchange(message, solve_s, progress)

        await self._lock.acquire()
        exchange = asyncio.ensure_future(run())
        exchange.add_done_callback(self._release)
        try:
            return await asyncio.shield(exchange)
        except asyncio.CancelledError:
            asyncio.get_running_loop().call_later(_ABANDONED_GRACE_S, exchange.cancel)
            raise

    def _release(self, exchange: asyncio.Future[Any]) -> None:
        self._lock.release()
        if not exchange.cancelled():
            exchange.exception()  # an abandoned call's error is of no interest
        if self._process is None and self._sent is not None:
            self.start_soon()

    async def _prepare(self) -> None:
        if self._process is None or self._process.poll() is not None:
            self._kill()
            await self._spawn()
        if self._setup is None:
            return
        prepare, in_force = self._setup
        config, table = in_force()
        if self._sent is None or self._sent[0] is not config or self._sent[1] is not table:
            arguments = {
                "aperture": config.aperture.model_dump(),
                "amplifiers": config.amplifiers.model_dump(),
                "table": await asyncio.to_thread(table.to_bytes),
            }
            message = _call(prepare, arguments) | {"memory_mb": config.limits.solver_memory_mb}
            await self._exchange(message, _START_TIMEOUT_S)
            self._sent = config, table

    async def _spawn(self) -> None:
        ours, theirs = socket.socketpair()
        self._reader, self._writer = await asyncio.open_connection(sock=ours, limit=2**24)
        with theirs:
            # Its own session keeps Ctrl-C from it; it exits when its standard input closes.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", main.__name__, str(theirs.fileno()), self._noun],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=os.environ | dict.fromkeys(_THREAD_VARIABLES, str(self._threads)),
                start_new_session=True,
            )
        self._sent = None

    async def _exchange(
        self, message: dict[str, Any], timeout_s: float | None, progress: OnProgress | None = None
    ) -> Any:
        request = main.framed(message)
        try:
            async with asyncio.timeout(timeout_s):
                self._writer.write(request)
                while "progress" in (reply := await self._receive()) and progress:
                    progress(reply["progress"])
        except TimeoutError:
            self._kill()
            raise LimitError(
                f"the {self._noun} was stopped at limits.solve_s = {timeout_s:g} s", limit="solve_s"
            ) from None
        except (asyncio.IncompleteReadError, ConnectionError):
            if self._process is not None:  # otherwise `close` ended it
                _log.error("the %s process ended unexpectedly", self._noun)
            self._kill()
            raise SolverError(
                f"the {self._noun} process ended unexpectedly, perhaps out of memory, and is being "
                "replaced; nothing was changed"
            ) from None
        except asyncio.CancelledError:
            self._kill()
            raise
        if "error" in reply:
            if reply["traceback"]:
                _log.error("the %s failed", self._noun, exc_info=SolverError(reply["traceback"]))
            raise error_of_kind(reply["kind"])(reply["error"], **reply["data"])
        return reply["result"]

    async def _receive(self) -> Any:
        (length,) = main.LENGTH.unpack(await self._reader.readexactly(main.LENGTH.size))
        return unpack(await self._reader.readexactly(length))

    def _kill(self) -> None:
        if self._process is not None:
            self._writer.close()
            with self._process as process:
                process.kill()
            self._process = None

    def close(self) -> None:
        self._is_closed = True
        if self._starting is not None:
            self._starting.cancel()
        self._kill()


def _call(function: Callable[..., Any], arguments: dict[str, Any]) -> dict[str, Any]:
    where = {"module": function.__module__, "name": function.__name__}
    return where | {"arguments": arguments, "reports": False}
