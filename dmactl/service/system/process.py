"""A real daemon in a child process, for the demos and the tests."""

import re
import subprocess
import sys
from pathlib import Path
from typing import Self

from dmactl.errors import DmactlError

READY_LINE = "dmactl is ready: commands on {commands}, events on {events}"
_READY = re.compile(READY_LINE.format(commands=r"(\S+)", events=r"(\S+)"))
_STOP_TIMEOUT_S = 30


class DaemonProcess:
    """Runs `dmactl serve` inside a `with` block, which is entered once the daemon is ready."""

    def __init__(self, config_path: Path, log_path: Path) -> None:
        self._config_path, self._log_path = str(config_path), log_path

    def __enter__(self) -> Self:
        command = [sys.executable, "-P", "-m", "dmactl", "serve", "--config", self._config_path]
        with self._log_path.open("ab") as log:
            self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log)
        try:
            ready = self.process.stdout and _READY.match(self.process.stdout.readline().decode())
            if not ready:
                status, log_text = self.process.wait(), self._log_path.read_text().strip()
                raise DmactlError(f"the daemon did not start (exit status {status}): {log_text}")
        except BaseException:
            self.stop()
            raise
        self.endpoint, self.events_endpoint = ready.groups()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def stop(self) -> int:
        """Ask it to stop, and return its exit status."""
        with self.process:
            self.process.terminate()
            try:
                self.process.wait(_STOP_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                self.process.kill()
        return self.process.returncode
