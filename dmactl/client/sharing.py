"""The client's calls for leases and jobs."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dmactl.client.connection import Connection
from dmactl.errors import DmactlError, LeasedError, error_of_kind

_JOB_POLL_S = 0.25


class SharingCalls(Connection):
    @contextmanager
    def lease(self, holder: str, ttl_s: float = 30.0, *, take_over: bool = False) -> Iterator[None]:
        """Hold the antenna inside a `with` block, renewing the lease in the background.

        If the lease is lost, this client's next change raises `LeasedError`.
        """
        granted = self._control("lease.acquire", holder=holder, ttl_s=ttl_s, take_over=take_over)
        self._lease, done = granted["lease"], threading.Event()
        renewal = threading.Thread(target=self._renew, args=(self._lease, ttl_s, done), daemon=True)
        renewal.start()
        try:
            yield
        finally:
            done.set()
            renewal.join()
            with suppress(DmactlError):  # it expires by itself
                self._control("lease.release", timeout_s=min(ttl_s, self.timeout_s))
            self._lease = None

    def _renew(self, token: str, ttl_s: float, done: threading.Event) -> None:
        with self._twin() as connection:
            while not done.wait(ttl_s / 4):
                try:
                    connection.call("lease.renew", lease=token, timeout_s=ttl_s / 4)
                except LeasedError:
                    return
                except DmactlError:
                    continue  # the daemon may be restarting, and leases survive that

    def jobs(self) -> list[dict[str, Any]]:
        """The running jobs and those that ended lately, oldest first."""
        return list(self.call("job.list")["jobs"])

    def wait_for_job(
        self, job: str, on_progress: Callable[[dict[str, Any]], None] | None = None
    ) -> Any:
        """Return a job's result when it ends, or raise its error."""
        while True:
            status = self.call("job.status", job=job, wait_s=min(_JOB_POLL_S, self.timeout_s / 2))
            if on_progress is not None:
                on_progress(status)
            if status["error"]:
                raise error_of_kind(status["error"]["kind"])(status["error"]["message"])
            if status["state"] != "running":
                return status["result"]

    def cancel_job(self, job: str) -> None:
        """Stop a job, and return once it has stopped."""
        self._control("job.cancel", job=job)
