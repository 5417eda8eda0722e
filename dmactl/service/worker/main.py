"""A worker process: calls arrive on a socket from the daemon, and are run one at a time."""

import ctypes
import gc
import os
import resource
import signal
import socket
import struct
import sys
import threading
import traceback
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from dmactl.errors import DmactlError, LimitError, SolverError
from dmactl.service.storage.packing import pack, unpack
from dmactl.service.transport.encoding import sendable

LENGTH = struct.Struct("<Q")
_PR_SET_PDEATHSIG = 1
_USUAL_GC_THRESHOLDS = gc.get_threshold()


def framed(message: dict[str, Any]) -> bytes:
    body = pack(message)
    return LENGTH.pack(len(body)) + body


def serve(connection: socket.socket, noun: str) -> None:
    prepared: tuple[Any, ...] = ()
    incoming = connection.makefile("rb")

    def report(fraction: float) -> None:
        connection.sendall(framed({"progress": fraction}))

    while header := incoming.read(LENGTH.size):
        message = unpack(incoming.read(LENGTH.unpack(header)[0]))
        if message["body_bytes"] is not None:
            message["arguments"]["body"] = incoming.read(message["body_bytes"])
        try:
            function = getattr(import_module(message["module"]), message["name"])
            arguments = message["arguments"] | ({"progress": report} if message["reports"] else {})
            if "memory_mb" in message:
                prepared, result = (function(**arguments),), None
                _settle(message["memory_mb"])
            else:
                result = function(*prepared, **arguments)
            reply = framed({"result": result})
        except Exception as exception:
            reply = framed(_failure(exception, noun))
        connection.sendall(reply)
        had_body = message["body_bytes"] is not None
        message = arguments = result = None  # an idle process should not hold on to them
        if had_body:  # a refusal and its traceback are a cycle, which holds the decoded request
            gc.collect()


def _settle(memory_mb: int) -> None:
    gc.freeze()  # numba leaves so many objects that a full collection would stall a solve
    gc.set_threshold(*_USUAL_GC_THRESHOLDS)
    ceiling, wanted = resource.getrlimit(resource.RLIMIT_DATA)[1], memory_mb * 2**20
    if ceiling == resource.RLIM_INFINITY or wanted < ceiling:
        resource.setrlimit(resource.RLIMIT_DATA, (wanted, ceiling))


def _failure(exception: Exception, noun: str) -> Any:
    error = _as_dmactl_error(exception, noun)
    # The daemon logs it: printed from here, a client's text could forge a line.
    trace = None if error is exception else traceback.format_exc()
    fault = {"error": str(error), "kind": error.kind, "data": error.data, "traceback": trace}
    return sendable(fault | {"is_spent": isinstance(exception, MemoryError)})


def _as_dmactl_error(exception: Exception, noun: str) -> DmactlError:
    if isinstance(exception, DmactlError):
        return exception
    if isinstance(exception, MemoryError):
        return LimitError(f"the {noun} ran past limits.solver_memory_mb", limit="solver_memory_mb")
    return SolverError(f"the {noun} failed: {exception!r}")


def _exit_with_daemon() -> None:
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    gc.set_threshold(1_000_000)  # imports make no garbage, and looking for it costs a tenth more
    with suppress(OSError):  # when memory runs out, the kernel should end this, not the daemon
        Path("/proc/self/oom_score_adj").write_text("800")
    with suppress(AttributeError):  # on Linux, even if a stuck library keeps that thread waiting
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=_exit_with_daemon, daemon=True).start()
    serve(socket.socket(fileno=int(sys.argv[1])), sys.argv[2])
