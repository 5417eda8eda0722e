"""The daemon: assembles the parts, runs them until a signal comes, and takes them down."""

import asyncio
import gc
import logging
import signal
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from typing import Any

from dmactl.config import Config
from dmactl.errors import CancelledError, HardwareError
from dmactl.service.antenna import configured_table
from dmactl.service.backends import make_backend
from dmactl.service.calls import Call
from dmactl.service.controller import Controller
from dmactl.service.dispatcher import Dispatcher
from dmactl.service.events import Events
from dmactl.service.jobs import Jobs
from dmactl.service.sockets import Sockets
from dmactl.service.store import Store
from dmactl.service.turns import Turns
from dmactl.service.worker import Worker

_log = logging.getLogger(__name__)
_WATCH_INTERVAL_S = 0.1


class Daemon:
    """What a command's handler can reach. Each part registers its own clean-up in `resources`."""

    def __init__(self, config: Config, resources: AsyncExitStack) -> None:
        self.config, self.resources = config, resources
        self.started_s = time.monotonic()
        table = configured_table(config)
        backend = make_backend(config, table)
        self.sockets = Sockets(config)
        resources.callback(self.sockets.close)
        self.store = Store(config.service.state_dir, fsync=config.service.fsync)
        resources.callback(self.store.close)
        self.events = Events(self.sockets.publish)
        self.controller = Controller(config, table, backend, self.store, self.events)
        resources.push_async_callback(self.controller.close)
        self.worker = Worker(lambda: (self.config, self.controller.table))
        resources.callback(self.worker.close)
        self.turns = Turns()
        self.jobs = Jobs(self.events)
        self._dispatcher = Dispatcher(self)

    async def start(self) -> None:
        for warning in self.controller.warnings:
            _log.warning("%s", warning)
        async with asyncio.TaskGroup() as group:
            group.create_task(self.worker.start())
            group.create_task(self.controller.start())
        gc.freeze()
        self.sockets.listen(self._dispatcher.accept, self._heartbeat)
        self.resources.push_async_callback(self._stop)

    async def watch(self) -> None:
        """Publish heartbeats, and changes in the links and the lease. Runs until cancelled."""
        backend, known = self.controller.backend, None
        last_beat_s = time.monotonic()
        while True:
            links = backend.links()
            health: Any = backend.delivery(), [(link["name"], link["healthy"]) for link in links]
            if known is not None and health != known:
                self.events.publish("links", delivery=health[0], links=links)
            known = health
            self.controller.leases.announce()
            if time.monotonic() - last_beat_s >= self.config.service.heartbeat_s:
                last_beat_s = time.monotonic()
                self._heartbeat()
            await asyncio.sleep(min(_WATCH_INTERVAL_S, self.config.service.heartbeat_s))

    def _heartbeat(self) -> None:
        self.events.publish("heartbeat", generation=self.controller.generation)

    async def _stop(self) -> None:
        jobs = [job.call.task for job in self.jobs.running() if job.call.task]
        self.jobs.cancel_all(CancelledError("the daemon is stopping"))
        await asyncio.gather(self._dispatcher.stop(), *jobs, return_exceptions=True)
        if self.config.service.on_stop == "safe":
            try:
                await self.controller.go_safe(Call("stop", "dmactl"))
            except HardwareError as error:
                _log.error("%s", error)
        self.events.publish("stopping", generation=self.controller.generation)


async def serve(config: Config, on_ready: Callable[[Daemon], None]) -> None:
    """Run until SIGTERM or SIGINT."""
    loop = asyncio.get_running_loop()
    async with AsyncExitStack() as resources:
        running = asyncio.ensure_future(_run(config, resources, on_ready))
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, running.cancel)
        with suppress(asyncio.CancelledError):
            await running


async def _run(
    config: Config, resources: AsyncExitStack, on_ready: Callable[[Daemon], None]
) -> None:
    daemon = Daemon(config, resources)
    try:
        await daemon.start()
    except ExceptionGroup as group:
        raise group.exceptions[0] from None
    on_ready(daemon)
    await daemon.watch()
