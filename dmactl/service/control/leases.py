"""The lease: one client's claim on the antenna, which expires unless it is renewed.

It runs on the monotonic clock, which a restart of the daemon leaves running. The time of day counts
only after the host itself has restarted.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from dmactl.errors import LeasedError, StorageError
from dmactl.service.storage.store import Store
from dmactl.service.transport.events import Events
from dmactl_fileio.versions import check_version

_log = logging.getLogger(__name__)
FORMAT_VERSION = 1
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


@dataclass(frozen=True)
class _Lease:
    token: str
    holder: str
    ttl_s: float
    expires_s: float  # on the monotonic clock

    @property
    def left_s(self) -> float:
        return self.expires_s - time.monotonic()


class Leases:
    """`on_change(old, error)` is called as a lease begins or ends. `old` is a token, or None."""

    def __init__(self, store: Store, events: Events) -> None:
        self._marker, self._events = store.marker, events
        self._boot = _BOOT_ID.read_text().strip() if _BOOT_ID.exists() else secrets.token_hex(8)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="lease")
        self._expiry: asyncio.TimerHandle | None = None
        self._lease: _Lease | None = None
        self.on_change: Callable[[str | None, LeasedError], None] = lambda old, error: None
        self.fault: str | None = None
        saved = store.marker.lease()
        if saved := store.setting("lease") if saved is None else saved:  # the first release's
            try:
                self._lease = self._restored(saved)
            except (TypeError, KeyError, AttributeError) as error:
                raise store.damaged(error) from error
            self._set(self._active())

    def _restored(self, saved: dict[str, Any]) -> _Lease:
        check_version(saved.get("version", 1), FORMAT_VERSION, StorageError, self._marker.path)
        if saved.get("boot") == self._boot:
            expires_s = saved["expires_s"]
        else:
            expires_s = time.monotonic() + min(
                saved["expires_unix_s"] - time.time(), saved["ttl_s"]
            )
        return _Lease(saved["token"], saved["holder"], saved["ttl_s"], expires_s)

    def _active(self) -> _Lease | None:
        lease = self._lease
        return lease if lease and lease.left_s > 0 else None

    def describe(self) -> dict[str, Any] | None:
        """The holder and the time left, without the token."""
        lease = self._active()
        return None if lease is None else {"holder": lease.holder, "expires_in_s": lease.left_s}

    def check(self, token: str | None) -> None:
        """Raise unless a command that carries this token, or none, may act."""
        lease = self._active()
        if token != (lease.token if lease else None):
            raise self._refusal(lease)

    @staticmethod
    def _refusal(lease: _Lease | None) -> LeasedError:
        if lease is None:  # others may have used the antenna since
            return LeasedError("your lease has ended; acquire a new one", holder=None)
        return LeasedError(
            f"the antenna is leased to {lease.holder!r} for {lease.left_s:.0f} s more; wait, or "
            "take over with lease.acquire",
            holder=lease.holder,
        )

    async def acquire(self, holder: str, ttl_s: float, take_over: bool) -> dict[str, Any]:
        if not take_over:
            self.check(None)
        return await self._grant(secrets.token_hex(16), holder, ttl_s)

    async def renew(self, token: str, ttl_s: float | None) -> dict[str, Any]:
        self.check(token)
        assert self._lease is not None
        return await self._grant(token, self._lease.holder, ttl_s or self._lease.ttl_s)

    async def release(self, token: str) -> dict[str, Any]:
        if not self._active():
            return {}
        self.check(token)
        return await self._set(None)

    async def close(self) -> None:
        if self._expiry is not None:
            self._expiry.cancel()
        await asyncio.to_thread(self._thread.shutdown)

    async def _grant(self, token: str, holder: str, ttl_s: float) -> dict[str, Any]:
        saving = self._set(_Lease(token, holder, ttl_s, time.monotonic() + ttl_s))
        return {"lease": token, "holder": holder, "expires_in_s": ttl_s} | await saving

    def _set(self, lease: _Lease | None) -> asyncio.Future[dict[str, Any]]:
        """It holds at once. The future ends when it is saved, with `warnings` if it was not."""
        loop = asyncio.get_running_loop()
        old, self._lease = self._lease, lease
        if self._expiry is not None:
            self._expiry.cancel()
        self._expiry = None if lease is None else loop.call_later(lease.left_s, self._set, None)
        if (old and old.token) != (lease and lease.token):
            self.on_change(old.token if old else None, self._refusal(lease))
            _log.info("the antenna is %s", f"leased to {lease.holder}" if lease else "free")
            self._events.publish("lease", lease=self.describe())
        return loop.run_in_executor(self._thread, self._save, lease)

    def _save(self, lease: _Lease | None) -> dict[str, Any]:
        record: dict[str, Any] = {}
        if lease is not None:
            clocks = {"boot": self._boot, "expires_unix_s": time.time() + lease.left_s}
            record = {"version": FORMAT_VERSION} | asdict(lease) | clocks
        try:
            self._marker.set_lease(record)
        except StorageError as error:
            self.fault = f"a restart would not find the lease as it now is: {error}"
            return {"warnings": [self.fault]}
        self.fault = None
        return {}
