"""What the daemon tells systemd, as sd_notify(3) describes. Without systemd, nothing is sent."""

import asyncio
import logging
import os
import socket
import time

from dmactl.service.system.logs import one_line

_log = logging.getLogger(__name__)
_IDLE_INTERVAL_S = 5.0
_START_EXTENSION_US = 30_000_000


class Notifier:
    def __init__(self) -> None:
        # Taken out of the environment, so that no child process speaks for the daemon.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        period_us = os.environ.pop("WATCHDOG_USEC", "")
        watched = os.environ.pop("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._watchdog_s = int(period_us) / 1e6 if watched and period_us.isdigit() else 0.0
        self._is_starting = True

    def ready(self, status: str) -> None:
        """Also ends a reload, whether or not it was accepted."""
        self._is_starting = False
        self._send("READY=1", f"STATUS={one_line(status)}")

    def reloading(self) -> None:
        self._send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        self._is_starting = False
        self._send("STOPPING=1", "STATUS=stopping")

    async def keep_alive(self) -> None:
        """Run on the loop that answers clients, so that the pings stop if it does."""
        while self._address:
            if self._is_starting:  # the first start compiles the kernels, on however slow a host
                self._send(f"EXTEND_TIMEOUT_USEC={_START_EXTENSION_US}")
            if self._watchdog_s:
                self._send("WATCHDOG=1", patience_s=0)
            await asyncio.sleep(min(self._watchdog_s / 8 or _IDLE_INTERVAL_S, _IDLE_INTERVAL_S))

    def _send(self, *assignments: str, patience_s: float = 1.0) -> None:
        if not self._address:
            return
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.settimeout(patience_s)
            try:
                link.sendto("\n".join(assignments).encode(), self._address)
            except BlockingIOError:
                pass  # earlier pings are still unread, and the loop must not wait
            except OSError as error:
                _log.warning("cannot notify systemd: %s", error)
