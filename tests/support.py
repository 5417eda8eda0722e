"""What tests of several subjects share."""

import json
import subprocess
import sys
import time
from pathlib import Path

import tomli_w
import zmq

from dmactl import Client
from dmactl.service.system.process import DaemonProcess

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
FIXTURES = ROOT / "tests" / "fixtures"
SMALL_APERTURE = {"strips": 4, "elements_per_strip": 6}
FREE_PORTS = {"commands": "tcp://127.0.0.1:*", "events": "tcp://127.0.0.1:*"}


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


def run_cli(*arguments, cwd=None, timeout_s=240):
    command = [sys.executable, "-m", "dmactl", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=timeout_s)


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
