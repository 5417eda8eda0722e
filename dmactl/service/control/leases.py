"""The lease: one client's claim on the antenna, which expires unless it is renewed."""

import asyncio
import logging
import secrets
import time
from dataclasses import asdict, dataclass
from typing import Any

from dmactl.errors import LeasedError
from dmactl.service.storage.store import Store
from dmactl.service.transport.events import Events

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Lease:
    token: str
    holder: str
    ttl_s: float
    expires_unix_s: float


class Leases:
    def __init__(self, store: Store, events: Events) -> None:
        self._store, self._events = store, events
        saved = store.setting("lease")
        try:
            self._lease = saved and _Lease(**saved)
        except TypeError as error:
            raise store.damaged(error) from error
        self._announced: str | None = saved and saved["token"]
        self._updating = asyncio.Lock()

    def _active(self) -> _Lease | None:
        lease: _Lease | None = self._lease
        return lease if lease and time.time() < lease.expires_unix_s else None

    def describe(self) -> dict[str, Any] | None:
        """The holder and the time left, without the token."""
        lease = self._active()
        if lease is None:
            return None
        return {"holder": lease.holder, "expires_in_s": lease.expires_unix_s - time.time()}

    def check(self, token: str | None) -> None:
        """Raise unless a command that carries this token, or none, may act."""
        lease = self._active()
        if lease and token != lease.token:
            left_s = lease.expires_unix_s - time.time()
            raise LeasedError(
                f"the antenna is leased to {lease.holder!r} for {left_s:.0f} s more; wait, or "
                "take over with lease.acquire",
                holder=lease.holder,
            )
        if token is not None and not lease:  # others may have used the antenna since
            raise LeasedError("your lease has ended; acquire a new one", holder=None)

    async def acquire(self, holder: str, ttl_s: float, take_over: bool) -> dict[str, Any]:
        async with self._updating:
            if not take_over:
                self.check(None)
            return await self._grant(secrets.token_hex(16), holder, ttl_s)

    async def renew(self, token: str, ttl_s: float | None) -> dict[str, Any]:
        async with self._updating:
            self.check(token)
            return await self._grant(token, self._lease.holder, ttl_s or self._lease.ttl_s)

    async def release(self, token: str) -> None:
        async with self._updating:
            if self._active():
                self.check(token)
                await self._save(None)

    async def _grant(self, token: str, holder: str, ttl_s: float) -> dict[str, Any]:
        await self._save(_Lease(token, holder, ttl_s, time.time() + ttl_s))
        return {"lease": token, "holder": holder, "expires_in_s": ttl_s}

    async def _save(self, lease: _Lease | None) -> None:
        await asyncio.to_thread(self._store.set_setting, "lease", lease and asdict(lease))
        self._lease = lease
        self.announce()

    def announce(self) -> None:
        """Publish an event if the lease has changed hands or expired."""
        lease = self._active()
        token = lease.token if lease else None
        if token != self._announced:
            self._announced = token
            _log.info("the antenna is %s", f"leased to {lease.holder}" if lease else "free")
            self._events.publish("lease", lease=self.describe())
