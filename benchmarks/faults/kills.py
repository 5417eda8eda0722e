"""SIGKILL at random moments, while four clients change patterns, tables and stored beams.

The antenna is an emulated board that outlives the daemon, so its outputs are the evidence.
"""

import sqlite3
import subprocess
import sys
import threading
import time
from base64 import b64encode
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np

from dmactl import CalibrationTable, Client
from dmactl.config import Config
from dmactl.errors import CancelledError, NoReplyError
from dmactl.model.schema import parse
from dmactl.testbed.emulation import Emulation
from tests.support import SMALL_APERTURE, RunningDaemon, users_at, wait_until

CLIENTS = 4
SHAPE = (SMALL_APERTURE["strips"], SMALL_APERTURE["elements_per_strip"])
BOARD = {"driver": "native", "address": "/dev/emulated", "outputs": SHAPE[0] * SHAPE[1]}
START_KILLED_EVERY = 10
_TABLES = [b64encode(CalibrationTable.ideal(n).to_bytes()).decode() for n in (64, 128, 256)]
_CONTENT = ("states", "precoders", "table")


def emulated_antenna(folder: Path, **board) -> Emulation:
    backend = {"kind": "hardware", "boards": [BOARD | board]}
    return Emulation(parse(Config, {"aperture": SMALL_APERTURE, "backend": backend}), folder)


def run(folder: Path, count: int, seed: int) -> tuple[dict, list[str]]:
    random, figures, faults = np.random.default_rng(seed), Counter(), []
    with emulated_antenna(folder, timeout_s=20.0) as emulation:
        # Not a TCP port, which another program could take while clients still send to it.
        sections = emulation.keys
        sections["service"]["commands"] = f"ipc://@dmactl-kills-{folder.stat().st_ino}"
        daemon = RunningDaemon(folder, sections)
        start_s = 1.0
        try:
            while figures["kills"] < count:
                answered, unanswered = _kill_under_load(daemon, random, figures["kills"])
                figures["kills"] += 1
                if figures["kills"] % START_KILLED_EVERY == START_KILLED_EVERY - 1:
                    _kill_while_starting(daemon.config_path, random.uniform(0.2, 1) * start_s)
                    figures.update(["kills", "of them, during a start"])
                began_s = time.monotonic()
                daemon = RunningDaemon(folder, sections)
                start_s = time.monotonic() - began_s
                found = [
                    *_lost(daemon.client, emulation, answered, unanswered),
                    *_repeated(daemon.client, answered, unanswered),
                    *_damage(folder / "state" / "dmactl.sqlite"),
                ]
                faults += [f"after kill {figures['kills']}: {fault}" for fault in found]
                figures.update(f"acknowledged {method}" for method, _, _ in answered)
                figures["unanswered, and sent again"] += len(unanswered)
        finally:
            daemon.stop()
    return dict(figures), faults


def _request(random: np.random.Generator, key: str) -> tuple[str, dict]:
    precoders = 1e-3 * (random.normal(size=(SHAPE[0], 2)) + 1j)
    requests = {
        "apply": {"states": random.integers(64, size=SHAPE), "precoders": precoders},
        "reconfigure": {"users": users_at(random.uniform(-40, 40))},
        "calibration.load": {"table": _TABLES[random.integers(len(_TABLES))]},
        "safe": {},
    }
    if random.random() < 0.15:
        return "beams.save", requests["apply"] | {"name": key, "replace": True}
    method = str(random.choice(list(requests), p=[0.45, 0.4, 0.1, 0.05]))
    return method, requests[method] | {"request_key": key}


def _kill_under_load(daemon: RunningDaemon, random: np.random.Generator, kill: int):
    answered, unanswered, killed = [], [], threading.Event()

    def send(index: int, own_random: np.random.Generator) -> None:
        with Client(daemon.endpoint, timeout_s=0.3) as client:
            while not killed.is_set():
                key = f"{kill}-{index}-{own_random.integers(2**62)}"
                method, params = _request(own_random, key)
                try:
                    answered.append((method, params, client.call(method, **params)))
                except NoReplyError:
                    unanswered.append((method, params))
                except CancelledError:
                    pass  # by another client's `safe`

    with ThreadPoolExecutor(CLIENTS) as pool:
        clients = [pool.submit(send, *each) for each in enumerate(random.spawn(CLIENTS))]
        try:
            wait_until(lambda: any("generation" in reply for _, _, reply in answered))
            time.sleep(random.uniform(0, 0.2))
        finally:
            daemon.process.kill()
            killed.set()
    daemon.stop()
    for client in clients:
        client.result()
    return answered, unanswered


def _kill_while_starting(config_path: Path, after_s: float) -> None:
    command = [sys.executable, "-m", "dmactl", "serve", "--config", config_path]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        time.sleep(after_s)
        process.kill()


def _lost(client: Client, emulation: Emulation, answered: list, unanswered: list):
    current, status = client.call("current"), client.status()
    changes = {reply["generation"]: reply for _, _, reply in answered if "generation" in reply}
    beams = {beam["name"]: beam["states"] for beam in client.call("beams.export")["beams"]}
    for method, params, _ in answered:
        if method == "beams.save" and beams.get(params["name"]) != params["states"].tolist():
            yield f"the beam {params['name']} is not what was saved"
    if current["generation"] < max(changes, default=0):
        yield f"the generation went back from {max(changes)} to {current['generation']}"
        return
    for reply in (*changes.values(), current):
        entry = client.call("history.get", generation=reply["generation"])
        if any(entry["solution"][name] != reply[name] for name in _CONTENT):
            yield f"generation {reply['generation']} is not what was acknowledged"
    # A `safe` acts before it is recorded, and a crash between the two must not undo it.
    if entry["command"] == "start" and "safe" not in dict(unanswered):
        yield "the daemon went safe instead of restoring"
    if status["table"]["id"] != current["table"]:
        yield "the table in force is not the pattern's"
    if emulation.boards["board0"].outputs.tolist() != np.ravel(current["states"]).tolist():
        yield "the board does not hold the restored pattern"


def _repeated(client: Client, answered: list, unanswered: list):
    """Send again what had no answer, and the last thing that had one. Each must run just once."""
    answered, unanswered = (
        [each for each in sent if "request_key" in each[1]] for sent in (answered, unanswered)
    )
    method, params, reply = answered[-1]
    before = client.status()["generation"]
    if client.call(method, **params) != reply and method != "calibration.load":
        yield f"{method} gave another reply the second time"
    if client.status()["generation"] != before:
        yield f"{method} was carried out twice"
    for method, params in unanswered:
        client.call(method, **params)
    changes = client.history(len(answered) + 2 * len(unanswered))
    requests = (client.history_entry(change["generation"])["request"] for change in changes)
    keys = Counter(request.get("request_key") for request in requests)
    for method, params in unanswered:
        if (times := keys[params["request_key"]]) != 1:
            yield f"{method}, sent again, was carried out {times} times"


def _damage(path: Path):
    with closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as database:
        if (verdict := database.execute("PRAGMA integrity_check").fetchone()[0]) != "ok":
            yield f"the store is damaged: {verdict}"
