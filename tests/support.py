"""What tests of several subjects share."""

import io
import json
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import tomli_w
import zmq

from dmactl import Client
from dmactl.cli import main
from dmactl.service.system.process import DaemonProcess

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
FIXTURES = ROOT / "tests" / "fixtures"
SMALL_APERTURE = {"strips": 4, "elements_per_strip": 6}
FREE_PORTS = {"commands": "tcp://127.0.0.1:*", "events": "tcp://127.0.0.1:*"}
# These commands take over signals or logging.
_NEED_A_PROCESS = {"serve", "demo", "monitor", "emulate", "hardware"}


def users_at(*angles_deg, sinr_db=20.0, range_m=1.0):
    return [{"range_m": range_m, "theta_deg": angle, "sinr_db": sinr_db} for angle in angles_deg]


def write_config(folder, sections):
    path = Path(folder, "dmactl.toml")
    path.write_text(tomli_w.dumps(sections | {"service": FREE_PORTS | sections.get("service", {})}))
    return path


class RunningDaemon:
    """`dmactl serve` in a child process, with `client`, `endpoint`, `process` and `log()`."""

    def __init__(self, folder, sections):
        self.config_path = write_config(folder, sections)
        self._log_path = Path(folder, "daemon.log")
        self._daemon = DaemonProcess(self.config_path, self._log_path).__enter__()
        self.process = self._daemon.process
        self.endpoint, self.events_endpoint = self._daemon.endpoint, self._daemon.events_endpoint
        self.client = Client(self.endpoint)

    def log(self):
        return self._log_path.read_text()

    def stop(self):
        self.client.close()
        return self._daemon.stop()


def run_cli_process(*arguments, cwd=None, timeout_s=240):
    """`dmactl` as a process of its own, which costs half a second."""
    command = [sys.executable, "-m", "dmactl", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=timeout_s)


def run_cli(*arguments, cwd=None, timeout_s=240):
    """The same result from `main()` in this process, wherever that can stand in for a new one."""
    words = [*map(str, arguments)]
    if _NEED_A_PROCESS & {*words[:1]} or threading.current_thread() is not threading.main_thread():
        return run_cli_process(*words, cwd=cwd, timeout_s=timeout_s)
    status = 0
    with (
        patch.dict(os.environ),
        patch.object(sys, "argv", ["dmactl", *words]),
        patch.object(sys, "excepthook", sys.excepthook),  # typer sets its own
        chdir(cwd or "."),
        redirect_stdout(io.StringIO()) as output,
        redirect_stderr(io.StringIO()) as errors,
        warnings.catch_warnings(action="ignore", category=DeprecationWarning),
        _time_limit(timeout_s),
    ):
        try:
            main()
        except SystemExit as ended:
            status = ended.code or 0
    return subprocess.CompletedProcess(words, status, output.getvalue(), errors.getvalue())


@contextmanager
def _time_limit(timeout_s):
    def expire(*_):
        raise subprocess.TimeoutExpired("dmactl", timeout_s)

    before = signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, timeout_s)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def raw_request(endpoint, body):
    """One plain REQ exchange, as a client in any language would make it."""
    with zmq.Context.instance().socket(zmq.REQ) as link:
        link.linger, link.rcvtimeo = 0, 60_000
        link.connect(endpoint)
        link.send(body if isinstance(body, bytes) else json.dumps(body).encode())
        return json.loads(link.recv())


def wait_until(condition, timeout_s=60):
    """Return the condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition did not come true"
        time.sleep(0.01)
    return value


def send(link, identifier, method, **params):
    """On a DEALER socket, whose requests arrive in order and need not wait for replies."""
    link.send_json({"jsonrpc": "2.0", "id": identifier, "method": method, "params": params})
