"""Whether the page keeps up with 20 changes a second, and what watching costs the daemon.

python -m benchmarks.monitor [--seconds 15]
"""

import argparse
import socket
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import psutil

from benchmarks.report import machine, print_table
from tests.monitor.support import RunningMonitor, start_chromium
from tests.support import RunningDaemon, users_at, wait_until

RATE_HZ = 20
STALLED_SOCKETS = 50
RECORD = """
const node = document.getElementById("generation");
window.drawn = {};
new MutationObserver(() => (drawn[node.textContent] = Date.now() / 1e3))
  .observe(node, { childList: true });
"""


def cpu_s(process):
    return 0.0 if process is None else sum(psutil.Process(process.pid).cpu_times()[:2])


def drive(daemon, seconds, monitor=None):
    """A table row, and when each generation was asked for."""
    processes = daemon.process, monitor and monitor.process
    before_s, started_s = [*map(cpu_s, processes)], time.time()
    asked_s, trips_ms = {}, []
    for step in range(round(seconds * RATE_HZ)):
        time.sleep(max(0, started_s + step / RATE_HZ - time.time()))
        users = users_at(*np.array([-45, -15, 15, 45]) + 8 * np.sin(step / 30))
        sent_s = time.time()
        asked_s[daemon.client.reconfigure(users, track=True).generation] = sent_s
        trips_ms.append((time.time() - sent_s) * 1e3)
    rate_hz = len(asked_s) / max(seconds, time.time() - started_s)
    used_ms = (np.array([*map(cpu_s, processes)]) - before_s) * 1e3 / len(asked_s)
    figures = rate_hz, *np.percentile(trips_ms, (50, 99)), *used_ms
    return [f"{figure:.1f}" for figure in figures], asked_s


@contextmanager
def stalled(browser, monitor):
    """The browser suspended, and more connections that ask for frames and never read them."""
    with ExitStack() as stack:
        for process in psutil.Process(browser.service.process.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                process.suspend()
                stack.callback(process.resume)
        for _ in range(STALLED_SOCKETS):
            link = stack.enter_context(socket.create_connection(("127.0.0.1", monitor.port)))
            link.sendall(b"GET /page/frame HTTP/1.1\r\nHost: localhost\r\n\r\n" * 100)
        yield


def measure(daemon, seconds):
    drive(daemon, 1)
    rows = [["No monitor", *drive(daemon, seconds)[0]]]
    with (
        RunningMonitor("monitor", "--connect", daemon.endpoint) as monitor,
        start_chromium() as browser,
    ):
        rows.append(["Monitor, no browser", *drive(daemon, seconds, monitor)[0]])
        browser.get(monitor.url)
        browser.execute_script(RECORD)
        drive(daemon, 1)
        row, asked_s = drive(daemon, seconds, monitor)
        rows.append(["Chromium watching", *row])
        wait_until(lambda: str(max(asked_s)) in browser.execute_script("return drawn"))
        drawn_s = {int(key): at for key, at in browser.execute_script("return drawn").items()}
        with stalled(browser, monitor):
            drive(daemon, 5)  # until their buffers are full
            title = f"Chromium suspended, and {STALLED_SOCKETS} stalled connections"
            rows.append([title, *drive(daemon, seconds, monitor)[0]])
    return rows, [(drawn_s[key] - at) * 1e3 for key, at in asked_s.items() if key in drawn_s]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15, help="for each row")
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as folder:
        daemon = RunningDaemon(folder, {})
        try:
            rows, delays_ms = measure(daemon, seconds)
        finally:
            daemon.stop()
    print(machine("numpy", "starlette", "uvicorn"))
    print_table(
        f"Four tracked users on the simulated 16 × 16 antenna, {seconds:g} s a row",
        [
            *("", "Changes/s", "Round trip, median ms", "99th percentile ms"),
            *("Daemon CPU, ms a change", "Monitor CPU, ms a change"),
        ],
        rows,
    )
    median_ms, worst_ms = np.percentile(delays_ms, (50, 99))
    print(
        f"\nThe page drew {len(delays_ms)} of {round(seconds * RATE_HZ)} changes, {median_ms:.0f} "
        f"ms after the request was sent (median; 99th percentile {worst_ms:.0f} ms)."
    )


if __name__ == "__main__":
    main()
