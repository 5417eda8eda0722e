"""How soon `status` is answered during a long solve, a calibration and a stalled board."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.faults.kills import SHAPE, emulated_antenna
from dmactl import Client
from tests.support import RunningDaemon, users_at, wait_until

_GAP_S = 0.002


def run(folder: Path, count: int, seed: int) -> tuple[dict, list[str]]:
    """A fault here is an answer outside the state to be timed. The times are only reported."""
    figures, faults = {}, []

    def time_status(name: str, client: Client, is_busy: Callable[[dict], object]) -> None:
        wait_until(lambda: is_busy(client.status()))
        times_ms = []
        for _ in range(count):
            time.sleep(_GAP_S)
            began_s = time.perf_counter()
            status = client.status()
            times_ms.append((time.perf_counter() - began_s) * 1e3)
        if not is_busy(status):
            faults.append(f"{name} ended before the last answer")
        median, high, most = np.percentile(times_ms, [50, 99, 100])
        figures[name] = f"median {median:.2f} ms, 99th percentile {high:.2f} ms, most {most:.2f} ms"

    with ThreadPoolExecutor(1) as pool, ExitStack() as stack:

        def start(name: str, sections: dict) -> Client:
            (folder / name).mkdir(exist_ok=True)
            daemon = RunningDaemon(folder / name, sections)
            stack.callback(daemon.stop)
            daemon.client.timeout_s = 600
            return daemon.client

        client = start("simulator", {"backend": {"profile": "realistic", "seed": seed}})
        time_status("nothing", client, lambda status: True)
        pool.submit(client.reconfigure, users_at(-30, 0, 20, 45), budget_ms=500e3)
        time_status("a long solve", client, lambda status: status["queued"])
        client.safe()
        client.call("calibration.measure", readings_per_element=min(600 + count, 4000))
        time_status("a calibration", client, lambda status: status["jobs"])
        client.safe()

        emulation = stack.enter_context(emulated_antenna(folder / "board", timeout_s=500.0))
        client = start("board", emulation.keys)
        port = emulation.ports["board0"]
        with port.lock:  # the emulator can take no step meanwhile
            stalled = pool.submit(client.apply, np.ones(SHAPE, dtype=int))
            time_status("a stalled board", client, lambda status: status["queued"])
        stalled.result()
    return figures, faults
