"""Every command at the edge of the limits, while another process times `safe` and a renewal.

Each request is sent twice, from a read-only key where that is allowed. The first time it runs to
its end while renewals are timed, and a job that lasts is ended by a timed `safe`. The second time,
`safe` is sent again and again from the start.
"""

import json
import multiprocessing
import random
import re
import resource
import time
from base64 import b64encode
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import zmq

from benchmarks.faults.access import plain_socket
from dmactl import CalibrationTable, Client
from dmactl.config.service import Limits
from dmactl.errors import DmactlError
from dmactl.files.keys import KeyFolder, read_client_key
from dmactl.wire import to_json
from tests.support import RunningDaemon, users_at, wait_until

SIDE = 32
SECTIONS = {
    "aperture": {"strips": SIDE, "elements_per_strip": SIDE},
    "access": {"keys_dir": "keys"},
    "limits": {"solve_s": 4.0},
    "backend": {"receivers": [{"name": f"r{n}", "position_m": [n / 64, 0, 1]} for n in range(64)]},
}
CAP_MB = 3000  # which the workers inherit
MOST_MB, LATEST_S = 500, 0.2
_LONGEST_JOB_S = 8
_STATES = np.zeros((SIDE, SIDE), dtype=int)
_LIMITS = Limits()
Case = tuple[str, str, bytes, int]  # a label, a command, its parameters, and how many to send


def _list_of(item: bytes, count: int) -> bytes:
    return b"[" + b",".join([item] * count) + b"]"


def _senseless(methods: list[dict]) -> Iterator[tuple[str, str, bytes]]:
    """For every command, and every parameter of it that takes a list or an array."""
    most = _LIMITS.values - 20
    nulls, digits = _list_of(b"null", most), _list_of(b"0.1234567890123", most)
    half, text = _list_of(b"1", most // 2), b"x" * int(_LIMITS.message_mb * 1e6 - 500)
    keys = b",".join(b'"k%d":0' % n for n in range(_LIMITS.structures - 20))
    for method in methods:
        name, fields = method["name"], {each["name"]: each["schema"] for each in method["params"]}
        yield "unknown keys", name, b"{%s}" % keys
        yield "text", name, b'{"%s":"%s"}' % (next(iter(fields), "x").encode(), text)
        for field, schema in fields.items():
            if "complex array" in (described := json.dumps(schema)):
                yield field, name, b'{"%s":{"re":%s,"im":%s}}' % (field.encode(), half, half)
            elif '"array"' in described:
                yield f"null {field}", name, b'{"%s":%s}' % (field.encode(), nulls)
                yield field, name, b'{"%s":%s}' % (field.encode(), digits)


def _sensible() -> Iterator[Case]:
    """The most that each command will really do. Later ones read what earlier ones stored."""
    normal = np.random.default_rng(0).normal
    tones, angles = np.linspace(-1e8, 1e8, 256), np.linspace(-60, 60, _LIMITS.users)
    names = [f"r{n}" for n in range(64)]

    def noise(*shape: int) -> np.ndarray:
        return 1e-4 * (normal(size=shape) + 1j * normal(size=shape))

    def case(name: str, copies: int = 1, /, **params) -> Case:
        return f"{copies} in earnest", name, to_json(params), copies

    def band(streams: int) -> dict:
        return {"states": _STATES, "offsets_hz": tones, "tone_precoders": noise(256, SIDE, streams)}

    channels = noise(5, 256, SIDE, SIDE)
    measured = [{"channel": each, "offsets_hz": tones, "sinr_db": 0} for each in channels]
    for solving in ("plan", "reconfigure"):
        yield case(solving, users=measured)
        yield case(solving, users=users_at(*angles[::3], sinr_db=-20), offsets_hz=tones)
    yield case("plan", 200, users=users_at(0, 30), budget_ms=20)
    yield case("apply", **band(16), users=users_at(*angles[:16]))
    yield case("trim", received=noise(256, 16, 16))
    yield case("apply", **band(45))
    yield case("current", 20)
    yield case("measure", 2, users=users_at(*angles[:45]))
    yield case("precoders", 5, offsets_hz=np.linspace(-1e8, 1e8, 728))
    yield case("history.list", 100, limit=1000)
    yield case("beams.save", name="band", replace=True, **band(45))
    yield case("beams.export", 3, names=["band"] * 7)
    yield case("beams.step", names=["band"] * 10_000, dwell_s=0)
    beams = [{"name": f"many/{n}", "states": _STATES} for n in range(3700)]
    yield case("beams.import", beams=beams, replace=True)
    yield case("beams.export", 2, names=["many/"] * 3)
    yield case("beams.export", 10, names=["many/"] * 10_000)
    yield case("beams.list", names=["many/"] * 13)
    yield case("beams.locate", names=["many/"] * 13, power_dbm=np.zeros(13 * 3700))
    yield case("beams.sweep", names=["many/"], source="receiver", wait_s=1)
    yield case("beams.delete", names=["many/"] * 10_000)
    grid = {"theta_deg": angles, "range_m": np.linspace(1, 2, 64)}
    yield case("beams.codebook", name="grid", replace=True, **grid)
    yield case("simulator.gains", offsets_hz=tones)
    yield case("sound", names=names[:8], offsets_hz=tones, source="receiver", wait_s=1)
    yield case("sound", names=names)
    states = np.random.default_rng(0).integers(256, size=(1800, SIDE, SIDE))
    yield case("learn", names=names[:4], states=states, received=noise(1800, 4, SIDE))
    yield case("learnt.list", 100)
    yield case("plan", users=[{"learnt": "r0", "sinr_db": 0}] * _LIMITS.users)
    yield case("focus", readings=8192)
    probes_m = [[n / 10, 0, 1] for n in range(4)]
    yield case("calibration.measure", readings_per_element=500, probes_m=probes_m)
    for reading in ("calibration.list", "calibration.readings", "calibration.fit"):
        yield case(reading, 2)
    table = CalibrationTable(np.exp(1j * normal(size=(SIDE, SIDE, 256))))
    yield case("calibration.load", table=b64encode(table.to_bytes()).decode())
    yield case("calibration.table", 20)
    yield case("rpc.discover", 200)


def _time(endpoint: str, key: Path, token: str, sends_safe, slowest_s) -> None:
    """`safe` is timed until a follower hears that it must stop."""
    zmq.Context.instance(io_threads=4)  # or its own renewals would wait behind large events
    with Client(endpoint, key=key) as client:
        events = plain_socket(zmq.SUB, client.status()["events"], read_client_key(key))
        asking = plain_socket(zmq.DEALER, endpoint, read_client_key(key))
        events.recv()
        while True:
            time.sleep(0.02)
            began_s = time.perf_counter()
            client.call("lease.renew", lease=token)
            slowest_s[0] = max(slowest_s[0], time.perf_counter() - began_s)
            while events.poll(0):
                events.recv(copy=False)
            if sends_safe.value:
                with suppress(DmactlError):
                    client.apply(_STATES, np.ones((SIDE, 1)), lease=token, timeout_s=0.3)
                began_s = time.perf_counter()
                asking.send(b'{"jsonrpc":"2.0","method":"safe"}')
                while b'"command":"safe"' not in events.recv()[-300:]:
                    pass
                slowest_s[1] = max(slowest_s[1], time.perf_counter() - began_s)


def run(folder: Path, count: int, seed: int) -> tuple[dict, list[str]]:
    """`count` of the senseless requests are sent, chosen at random, and all the sensible ones."""
    for name, role in (("owner", "control"), ("reader", "read-only")):
        KeyFolder(folder / "keys").add(name, role, folder / f"{name}.key")
    spawning, outcomes, faults = multiprocessing.get_context("spawn"), Counter(), []
    sends_safe, slowest_s = spawning.RawValue("b", 0), spawning.RawArray("d", 2)
    worst, sent = {}, set()
    with ExitStack() as stack:
        daemon = RunningDaemon(folder, SECTIONS)
        stack.callback(daemon.stop)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_DATA, (CAP_MB * 2**20,) * 2)
        owner = stack.enter_context(Client(daemon.endpoint, key=folder / "owner.key"))
        token = owner.call("lease.acquire", holder="owner", ttl_s=3600)["lease"]
        arguments = daemon.endpoint, folder / "owner.key", token, sends_safe, slowest_s
        timer = spawning.Process(target=_time, args=arguments)
        timer.start()
        stack.callback(timer.kill)
        wait_until(lambda: slowest_s[0])
        methods = owner.call("rpc.discover")["methods"]
        reads = {method["name"] for method in methods if method["tags"] == [{"name": "read"}]}

        def send(label: str, name: str, params: bytes, copies: int = 1) -> None:
            key = read_client_key(folder / ("reader.key" if name in reads else "owner.key"))
            if name not in reads and "earnest" in label:
                params = b'{"lease":"%s"%s' % (
                    token.encode(),
                    b"," * (params != b"{}") + params[1:],
                )
            body = b'{"jsonrpc":"2.0","id":1,"method":"%s","params":%s}' % (name.encode(), params)
            slowest_s[:] = 0, 0
            with plain_socket(zmq.DEALER, daemon.endpoint, key) as link:
                link.rcvtimeo = 300_000
                for _ in range(copies):
                    link.send(body, copy=False)
                for _ in range(copies):
                    reply = link.recv()
                    is_error = b'"error":{"code"' in reply[:60]
                    kind = json.loads(reply)["error"]["data"]["kind"] if is_error else "accepted"
                    outcomes[kind] += 1
                    if kind in ("internal", "solver", "storage"):
                        faults.append(f"{name}, {label}: {reply[:300]}")
            with suppress(AssertionError):
                wait_until(lambda: not owner.status()["jobs"], _LONGEST_JOB_S)
            if owner.status()["jobs"]:
                sends_safe.value, before = 1, sends_safe.value
                wait_until(lambda: slowest_s[1] and not owner.status()["jobs"])
                sends_safe.value = before
            status = Path(f"/proc/{daemon.process.pid}/status").read_text()
            peak_mb = int(re.search(r"VmHWM:\s+(\d+)", status)[1]) / 1e3
            Path(f"/proc/{daemon.process.pid}/clear_refs").write_text("5")  # resets the peak
            for figure, value, most in (
                ("slowest renewal, s", slowest_s[0], LATEST_S),
                ("slowest safe, s", slowest_s[1], LATEST_S),
                ("daemon's peak, MB", peak_mb, MOST_MB),
            ):
                worst[figure] = max(worst.get(figure, (0, "")), (value, f"{name}, {label}"))
                if value > most:
                    faults.append(f"{name}, {label}: {figure} = {value:.3g}")
            sent.add(name)

        total = sum(1 for _ in _senseless(methods))
        chosen = set(random.Random(seed).sample(range(total), min(count, total)))
        for sends_safe.value in (0, 1):
            for case in _sensible():
                send(*case)
            for index, senseless in enumerate(_senseless(methods)):
                if index in chosen:
                    send(*senseless)
        if not timer.is_alive():
            faults.append("the timer's own requests failed")
    figures = {name: f"{value:.3g} ({where})" for name, (value, where) in worst.items()}
    return {"commands": len(sent), "requests": outcomes.total()} | dict(outcomes) | figures, faults
