"""Eight clients reconfigure at once, while a subscriber counts the events."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

from dmactl import Client
from dmactl.errors import DmactlError
from tests.support import SMALL_APERTURE, RunningDaemon, users_at

CLIENTS = 8
SETTLED_AFTER = 0.2  # of the run; by then, in the full one, the history and the keys are full
GROWTH_ALLOWED_MB = 5


def run(folder: Path, count: int, seed: int) -> tuple[dict, list[str]]:
    daemon = RunningDaemon(folder, {"aperture": SMALL_APERTURE})
    try:
        return _load(daemon, count // CLIENTS, seed)
    finally:
        daemon.stop()


def _load(daemon: RunningDaemon, each: int, seed: int) -> tuple[dict, list[str]]:
    total, faults, memory_mb = each * CLIENTS, [], []
    processes = [psutil.Process(daemon.process.pid)]
    processes.append(psutil.Process(daemon.client.status()["solver_pid"]))

    def reconfigure(index: int) -> list[int]:
        random, generations = np.random.default_rng([seed, index]), []
        with closing(Client(daemon.endpoint, name=f"client {index}")) as client:
            for turn in range(each):
                users = users_at(random.uniform(-50, -15), random.uniform(15, 50), sinr_db=10.0)
                key = f"{index}-{turn}" if index % 2 else None
                try:
                    generations.append(client.reconfigure(users, request_key=key).generation)
                except DmactlError as error:
                    faults.append(f"client {index}: {error}")
        return generations

    heard, gaps = [], 0
    with daemon.client.events() as events, ThreadPoolExecutor(CLIENTS) as pool:
        events.next()
        clients = [pool.submit(reconfigure, index) for index in range(CLIENTS)]
        while True:
            event = events.next()
            gaps += event.kind == "snapshot"
            if event.kind == "applied":
                heard.append(event.data["generation"])
                if len(heard) in (round(SETTLED_AFTER * total), total):
                    memory_mb.append([process.memory_info().rss / 1e6 for process in processes])
            elif all(client.done() for client in clients) and (
                event.data.get("generation") == daemon.client.status()["generation"]
            ):
                break
    answered = sorted(generation for client in clients for generation in client.result())
    if not answered == heard == list(range(1, total + 1)) or gaps:
        faults.append(f"of {total}, {len(answered)} were answered and {len(heard)} heard in order")
    figures = {"reconfigurations": len(answered), "events heard": len(heard), "gaps": gaps}
    for name, (settled, final) in zip(("daemon", "solver"), np.transpose(memory_mb), strict=False):
        figures[f"{name} memory, MB"] = (
            f"{settled:.1f} at {SETTLED_AFTER:.0%}, {final:.1f} at the end"
        )
        if final - settled > GROWTH_ALLOWED_MB:
            faults.append(f"the {name}'s memory grew by {final - settled:.1f} MB")
    return figures, faults
