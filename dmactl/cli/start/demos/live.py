"""The live page on the simulator, with users who wander."""

import itertools
import math
import threading
import time
import webbrowser
from contextlib import suppress
from typing import Any

from dmactl.cli.start.demos.stage import demo_daemon
from dmactl.client import Client
from dmactl.errors import CancelledError, DmactlError, InfeasibleError, StaleError
from dmactl.model import User
from dmactl.model.users import location_of
from dmactl.monitor.control import moved
from dmactl.monitor.server import Monitor
from dmactl.solution import Solution

_USERS = [
    User(name="A", position_m=(-0.52, 0, 0.42), sinr_db=20).summary(),
    User(name="B", position_m=(-0.16, 0, 0.68), sinr_db=25).summary(),
    User(name="C", position_m=(0.22, 0, 0.60), sinr_db=30).summary(),
    User(name="D", position_m=(0.56, 0, 0.36), sinr_db=20).summary(),
]
_STEP_S = 0.05
_PAUSE_S = 5.0
_STRIDE_M = 0.002


def run(port: int, open_browser: bool) -> None:
    page = Monitor("127.0.0.1", port, allow_control=True)
    with demo_daemon() as client, suppress(KeyboardInterrupt):
        stopped = threading.Event()
        walker = Client(client.endpoint, name="demo")
        walk = threading.Thread(
            target=_wander, args=(walker, walker.reconfigure(_USERS), stopped), daemon=True
        )
        walk.start()
        print(f"The monitor is at {page.url} (Ctrl-C stops it)")
        print(f"Drag a user, or go safe: the demo then waits {_PAUSE_S:g} s.", flush=True)
        if open_browser:  # some browsers return only when they are closed
            threading.Thread(target=webbrowser.open, args=(page.url,), daemon=True).start()
        try:
            page.serve(client)
        finally:
            stopped.set()
            walk.join(1)


def _wander(client: Client, ours: Solution, stopped: threading.Event) -> None:
    for step in itertools.count():
        due_s = time.monotonic() + _STEP_S
        users = [_stride(user, index, step) for index, user in enumerate(ours.users or _USERS)]
        try:
            ours = client.reconfigure(users, track=True, if_generation=ours.generation)
            client.measure()
        except InfeasibleError:
            pass  # two users are too close; the next strides part them
        except (StaleError, CancelledError):  # wait until the page is left alone
            while not stopped.is_set() and (now := client.current()).generation != ours.generation:
                ours = now
                stopped.wait(_PAUSE_S)
        except DmactlError:
            if not stopped.wait(_PAUSE_S):  # Ctrl-C reaches the daemon before the page
                raise
        if stopped.wait(due_s - time.monotonic()):
            return


def _stride(user: dict[str, Any], index: int, step: int) -> dict[str, Any]:
    """Each user walks its own small circle, from wherever it was left."""
    x_m, _, z_m = location_of(user) or (0.0, 0.0, 0.0)
    heading = (-1) ** index * step * (0.02 + 0.003 * index) + 2 * index
    x_m, z_m = x_m + _STRIDE_M * math.cos(heading), z_m + _STRIDE_M * math.sin(heading)
    return moved(user, x_m, max(z_m, 0.05))
