"""The daemon's handle on a worker process, which it can kill and replace."""

import asyncio
import logging
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any

from dmactl.config import Config
from dmactl.errors import BusyError, DmactlError, LimitError, SolverError, error_of_kind
from dmactl.service.storage.packing import pack, unpack
from dmactl.service.transport.encoding import count_values
from dmactl.service.worker import main
from dmactl_calibration import CalibrationTable

_log = logging.getLogger(__name__)
InForce = Callable[[], tuple[Config, CalibrationTable]]
OnProgress = Callable[[float], None]
_START_TIMEOUT_S = 600.0  # the first start compiles the kernels
_ABANDONED_GRACE_S = 0.25  # an abandoned call that ends this soon saves a restart
_PIECE_BYTES = 2**20  # more than this is copied in steps or on a thread, to keep the loop turning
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
        self._reaper: threading.Thread | None = None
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
        body: bytes | memoryview | None = None,
        **arguments: Any,
    ) -> Any:
        """Call a module-level function of dmactl in the process, for at most `solve_s`.

        Arguments and result may hold arrays, and models and solutions, which arrive as
        dictionaries. With `progress`, the function gets one of that name, which calls it here.
        A large `body` is passed on without a copy. The time to prepare is not counted.
        """
        message = _call(function, arguments) | {"reports": progress is not None}
        is_abandoned, is_sent = False, asyncio.Event()

        async def run() -> Any:
            await self._prepare()
            is_sent.set()
            return None if is_abandoned else await self._exchange(message, solve_s, progress, body)

        await self._lock.acquire()
        exchange = asyncio.ensure_future(run())
        exchange.add_done_callback(self._release)
        try:
            return await asyncio.shield(exchange)
        except asyncio.CancelledError:
            is_abandoned = True
            if is_sent.is_set():  # a process that is still compiling would only have to begin again
                asyncio.get_running_loop().call_later(_ABANDONED_GRACE_S, exchange.cancel)
            raise

    def _release(self, exchange: asyncio.Future[Any]) -> None:
        self._lock.release()
        if not exchange.cancelled():
            exchange.exception()  # an abandoned call's error is of no interest
        if self._process is None and self._sent is not None:
            self.start_soon()

    async def _prepare(self) -> None:
        if self._is_closed:
            raise BusyError("the daemon is stopping")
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
        self._reader, self._writer = await asyncio.open_connection(sock=ours, limit=_PIECE_BYTES)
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
        self,
        message: dict[str, Any],
        timeout_s: float | None,
        progress: OnProgress | None = None,
        body: bytes | memoryview | None = None,
    ) -> Any:
        message = message | {"body_bytes": None if body is None else len(body)}
        is_small = count_values(message, _PIECE_BYTES // 8) <= _PIECE_BYTES // 8
        request = pack(message) if is_small else await asyncio.to_thread(pack, message)
        try:
            async with asyncio.timeout(timeout_s):
                await self._send(request, body or b"")
                del request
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
            if reply["is_spent"]:  # out of memory, a library may next hang instead of failing
                self._kill()
            if reply["traceback"]:
                _log.error("the %s failed", self._noun, exc_info=SolverError(reply["traceback"]))
            raise error_of_kind(reply["kind"])(reply["error"], **reply["data"])
        return reply["result"]

    async def _send(self, request: bytes, body: bytes | memoryview) -> None:
        self._writer.write(main.LENGTH.pack(len(request)) + request[:_PIECE_BYTES])
        for rest in (memoryview(request)[_PIECE_BYTES:], memoryview(body)):
            for start in range(0, len(rest), _PIECE_BYTES):
                await self._writer.drain()
                self._writer.write(rest[start : start + _PIECE_BYTES])

    async def _receive(self) -> Any:
        (length,) = main.LENGTH.unpack(await self._reader.readexactly(main.LENGTH.size))
        content = bytearray()
        while left := length - len(content):
            content += await self._reader.readexactly(min(left, _PIECE_BYTES))
        return (
            unpack(content) if length <= _PIECE_BYTES else await asyncio.to_thread(unpack, content)
        )

    def _kill(self) -> None:
        if (process := self._process) is not None:
            self._writer.close()
            process.kill()
            # Gigabytes take a while to free.
            self._reaper = threading.Thread(target=process.communicate)
            self._reaper.start()
            self._process = None

    async def end(self) -> None:
        """`close`, and wait until the process has gone."""
        self.close()
        if self._reaper is not None:
            await asyncio.to_thread(self._reaper.join)

    def close(self) -> None:
        self._is_closed = True
        if self._starting is not None:
            self._starting.cancel()
        self._kill()


def _call(function: Callable[..., Any], arguments: dict[str, Any]) -> dict[str, Any]:
    where = {"module": function.__module__, "name": function.__name__}
    return where | {"arguments": arguments, "reports": False}
