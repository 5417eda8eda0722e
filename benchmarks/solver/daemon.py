"""Times a request's round trip through the real daemon, beside its lower bounds."""

import json
import tempfile
import threading

import numpy as np
import psutil
import zmq

from benchmarks.report import print_table
from benchmarks.solver.scenes import timed
from dmactl.wire import to_json
from tests.support import RunningDaemon, run_cli

_REPEATS = 8


def _exchange(link, body):
    link.send(body)
    return link.recv()


def _request(link, method, **params):
    """The result, and the milliseconds from sending the request to receiving its reply."""
    body = to_json({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
    reply, took_ms = timed(_exchange, link, body)
    return json.loads(reply)["result"], took_ms


def _bare_socket_ms(context):
    with context.socket(zmq.REP) as echo, context.socket(zmq.REQ) as link:
        link.connect(f"tcp://127.0.0.1:{echo.bind_to_random_port('tcp://127.0.0.1')}")
        server = threading.Thread(target=lambda: [echo.send(echo.recv()) for _ in range(500)])
        server.start()
        times_ms = [timed(_exchange, link, b"")[1] for _ in range(500)]
        server.join()
    return np.median(times_ms)


def round_trips(suite):
    aperture = next(iter(suite.values()))[0].aperture
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context:
        running, start_ms = timed(RunningDaemon, folder, {"aperture": aperture.model_dump()})
        try:
            with context.socket(zmq.REQ) as link:
                link.connect(running.endpoint)
                rows = [[count, *_times(link, scenes)] for count, scenes in suite.items()]
                status_ms = np.median([_request(link, "status")[1] for _ in range(500)])
            command_ms = [timed(run_cli, "status", "--connect", running.endpoint)[1] for _ in "abc"]
            daemon = psutil.Process(running.process.pid)
            memory_mb = sum(each.memory_info().rss for each in [daemon, *daemon.children()]) / 1e6
        finally:
            running.stop()
        bare_ms = _bare_socket_ms(context)
    headers = ["Users", "`reconfigure`", "Of which solving", "The rest", "`trim`", "`apply`"]
    print_table("Median round trip in ms, store included", headers, rows)
    wire_bits = 10 * aperture.strips * aperture.elements_per_strip
    facts = [
        ["Empty exchange on a bare ZeroMQ socket", f"{bare_ms:.2f} ms"],
        ["`status` on the socket", f"{status_ms:.2f} ms"],
        ["One byte an element at 115200 baud, computed", f"{wire_bits / 115.2:.1f} ms"],
        ["One byte an element at 921600 baud, computed", f"{wire_bits / 921.6:.1f} ms"],
        ["`dmactl status`, whole command", f"{np.median(command_ms):.0f} ms"],
        ["Daemon start, kernels cached", f"{start_ms / 1e3:.1f} s"],
        ["Daemon and worker, resident", f"{memory_mb:.0f} MB"],
    ]
    print_table("Floors and overheads", ["What", "Figure"], facts)


def _times(link, scenes):
    """Each command in a run of its own, as a client that tracks or trims would send it."""
    runs = [_request(link, "reconfigure", users=scene.users) for scene in scenes * _REPEATS]
    total_ms = np.array([took_ms for _, took_ms in runs])
    solve_ms = np.array([solution["timing_ms"]["solve"] for solution, _ in runs])
    received = _request(link, "measure")[0]["received"]
    trim_ms = [_request(link, "trim", received=received)[1] for _ in runs]
    apply_ms = [
        _request(link, "apply", states=solution["states"], precoders=solution["precoders"])[1]
        for solution, _ in runs
    ]
    columns = total_ms, solve_ms, total_ms - solve_ms, trim_ms, apply_ms
    return [f"{np.median(column):.2f}" for column in columns]
