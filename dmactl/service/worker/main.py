"""The solver process: calls arrive on a socket from the daemon, and are run one at a time."""

import gc
import os
import resource
import socket
import sys
import threading
import traceback
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from dmactl.beamforming.solver import Solver
from dmactl.errors import DmactlError, LimitError, SolverError
from dmactl.model import Amplifiers, Aperture
from dmactl.service.storage.packing import pack, unpack
from dmactl.service.worker.handle import LENGTH
from dmactl_calibration import CalibrationTable


def configure(config: dict[str, Any], table: bytes) -> Solver:
    solver = Solver(
        Aperture(**config["aperture"]),
        CalibrationTable.from_bytes(table),
        Amplifiers(**config["amplifiers"]),
    )
    solver.warm_up()
    gc.freeze()  # numba leaves so many objects that a full collection would stall a solve
    ceiling = resource.getrlimit(resource.RLIMIT_DATA)[1]
    wanted = config["memory_mb"] * 2**20
    if ceiling == resource.RLIM_INFINITY or wanted < ceiling:
        resource.setrlimit(resource.RLIMIT_DATA, (wanted, ceiling))
    return solver


def serve(connection: socket.socket) -> None:
    solver = None
    incoming = connection.makefile("rb")
    while header := incoming.read(LENGTH.size):
        message = unpack(incoming.read(LENGTH.unpack(header)[0]))
        try:
            if "config" in message:
                solver, result = configure(**message), None
            else:
                function = getattr(import_module(message["module"]), message["name"])
                result = function(solver, **message["arguments"])
            body = pack({"result": result})
        except Exception as exception:
            error = _as_dmactl_error(exception)
            # The daemon logs it: printed from here, a client's text could forge a line.
            trace = None if error is exception else traceback.format_exc()
            body = pack(
                {"error": str(error), "kind": error.kind, "data": error.data, "traceback": trace}
            )
        connection.sendall(LENGTH.pack(len(body)) + body)


def _as_dmactl_error(exception: Exception) -> DmactlError:
    if isinstance(exception, DmactlError):
        return exception
    if isinstance(exception, MemoryError):
        return LimitError("the solver ran past limits.solver_memory_mb", limit="solver_memory_mb")
    return SolverError(f"the solver failed: {exception!r}")


def _exit_with_daemon() -> None:
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    with suppress(OSError):  # when memory runs out, the kernel should end this, not the daemon
        Path("/proc/self/oom_score_adj").write_text("800")
    threading.Thread(target=_exit_with_daemon, daemon=True).start()
    serve(socket.socket(fileno=int(sys.argv[1])))
