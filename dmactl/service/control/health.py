"""What `status` says of the daemon as a whole."""

import time

from dmactl.service.control.controller import Controller
from dmactl.service.storage.store import Store
from dmactl.testbed.plausibility import amplifier_warnings

_OPEN = "access.open is set: anyone who can reach the daemon controls the antenna"


class Health:
    def __init__(self, controller: Controller, store: Store) -> None:
        self._controller, self._store = controller, store
        self._started_s = time.monotonic()
        self.reload_refusal: str | None = None

    @property
    def uptime_s(self) -> float:
        return time.monotonic() - self._started_s

    def warnings(self) -> list[str]:
        config = self._controller.config
        own = [
            _OPEN if config.access.open else None,
            self.reload_refusal,
            self._controller.leases.fault,
        ]
        return [
            *self._controller.warnings,
            *self._store.warnings(),
            *amplifier_warnings(config),
            *filter(None, own),
        ]
