"""The daemon: assembles the parts, runs them until a signal comes, and takes them down."""

import asyncio
import gc
import logging
import signal
import sys
import time
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack, closing
from typing import Any

from dmactl.config import Config
from dmactl.errors import CancelledError, DmactlError, HardwareError
from dmactl.service.control.calls import Call
from dmactl.service.control.controller import Controller
from dmactl.service.control.health import Health
from dmactl.service.control.learnt import LearntUsers
from dmactl.service.control.measuring import Measuring
from dmactl.service.control.solving import Solving
from dmactl.service.control.turns import Turns
from dmactl.service.dispatcher import Dispatcher
from dmactl.service.intake import Intake
from dmactl.service.jobs.own_receiver import Questions
from dmactl.service.jobs.registry import Jobs
from dmactl.service.jobs.stepping import Stepping
from dmactl.service.lanes import Lanes
from dmactl.service.reloading import adopt
from dmactl.service.storage.beams import BeamStore
from dmactl.service.storage.learnt import LearntStore
from dmactl.service.storage.readings import ReadingsStore
from dmactl.service.storage.store import Store
from dmactl.service.system.memory import keep_returning
from dmactl.service.system.notify import Notifier
from dmactl.service.system.reload import report_reload
from dmactl.service.transport.events import Events
from dmactl.service.transport.sockets import Sockets, allow_many_connections
from dmactl.service.worker import learning, solving
from dmactl.service.worker.fitting import Fitter
from dmactl.service.worker.handle import Worker
from dmactl.testbed.antenna import configured_table
from dmactl.testbed.backends import make_backend
from dmactl_calibration import CalibrationTable

_log = logging.getLogger(__name__)
_WATCH_INTERVAL_S = 0.1
_SETTLING_S = 30.0  # a daemon that runs for just one short script is spared further processes
_THREAD_SWITCH_S = 0.0005  # at Python's 5 ms, a busy antenna thread delays `status` many times over


class Daemon:
    """Each part registers its own clean-up in `resources`."""

    def __init__(self, config: Config, resources: AsyncExitStack) -> None:
        self.resources = resources
        asyncio.get_running_loop().set_default_executor(lanes := Lanes())
        table = configured_table(config)
        backend = make_backend(config, table)
        self.sockets = Sockets(config)
        resources.callback(self.sockets.close)
        store = Store(config.service.state_dir, fsync=config.service.fsync)
        resources.callback(store.close)
        self.events = Events(self.sockets.publish)
        self.controller = controller = Controller(config, table, backend, store, self.events)
        resources.push_async_callback(controller.close)

        def in_force() -> tuple[Config, CalibrationTable]:
            return controller.config, controller.table

        def workers(noun: str, prepare: Callable[..., Any], count: int) -> list[Worker]:
            """The first is for changes, and the rest for readers. Each starts when needed."""
            made = (closing(Worker(noun, (prepare, in_force))) for _ in range(count))
            return [*map(resources.enter_context, made)]

        self.worker, self._planner, _ = solvers = workers("solver", solving.prepare, 3)
        learnt_store = LearntStore(store)
        learnt = LearntUsers(controller, learnt_store, *workers("learner", learning.prepare, 2))
        self._intake = resources.enter_context(closing(Intake()))
        self.turns, self.health = Turns(), Health(controller, store)
        self.jobs = Jobs(self.events, self.turns)
        measuring = Measuring(controller, self.events)
        self.dispatcher = Dispatcher(
            self.sockets,
            self.events,
            lanes,
            self._intake,
            self.worker,
            self.turns,
            self.jobs,
            self.health,
            controller,
            controller.leases,
            controller.history,
            controller.replies,
            Solving(controller, solvers, learnt),
            Fitter(),
            learnt,
            learnt_store,
            measuring,
            Stepping(controller, self.turns, measuring),
            Questions(self.events),
            BeamStore(store),
            ReadingsStore(config.service.state_dir),
        )

    async def start(self) -> None:
        for warning in self.health.warnings():
            _log.warning("%s", warning)
        async with asyncio.TaskGroup() as group:
            group.create_task(self.worker.start())
            group.create_task(self.controller.start())
        gc.freeze()
        self.sockets.listen(self.dispatcher.accept, self._heartbeat)
        self.resources.push_async_callback(self._stop)
        self.resources.callback(asyncio.ensure_future(self._get_ready()).cancel)

    async def _get_ready(self) -> None:
        """So that the first heavy change, and the first plan, need not wait for a process."""
        await asyncio.sleep(_SETTLING_S)
        await self._intake.get_ready()
        self._planner.start_soon()

    async def watch(self) -> None:
        """Publish heartbeats, and changes in the links. Runs until cancelled."""
        backend, known = self.controller.backend, None
        last_beat_s = time.monotonic()
        while True:
            links = backend.links()
            health: Any = backend.delivery(), [(link["name"], link["healthy"]) for link in links]
            if known is not None and health != known:
                self.events.publish("links", delivery=health[0], links=links)
            known = health
            if time.monotonic() - last_beat_s >= self.controller.config.service.heartbeat_s:
                last_beat_s = time.monotonic()
                self._heartbeat()
            await asyncio.sleep(min(_WATCH_INTERVAL_S, self.controller.config.service.heartbeat_s))

    async def reload(self, load: Callable[[], Config]) -> None:
        """Afterwards, `health` says why the old configuration still runs, if it does."""
        # First, and whatever the file says: a typing error must not keep a revoked key alive.
        began_s = time.monotonic()
        self.sockets.read_keys()
        self.dispatcher.cancel_revoked()
        refusal, warnings = None, []
        try:
            warnings = await adopt(load, self.controller, self.turns, self.jobs)
        except Exception as error:
            refusal = f"reload refused, and the old configuration still runs: {error}"
            _log.error("%s", refusal, exc_info=not isinstance(error, DmactlError))
        else:
            _log.info("the configuration was reloaded")
        self.health.reload_refusal = refusal
        self.events.publish("reloaded", error=refusal)
        if refusal is None and (gate := self.sockets.gate) and gate.faults:
            refusal = f"the rest was reloaded, but these keys stay off: {'; '.join(gate.faults)}"
        report_reload(began_s, refusal, warnings)

    def _heartbeat(self) -> None:
        self.events.publish("heartbeat", generation=self.controller.generation)

    async def _stop(self) -> None:
        jobs = [job.call.task for job in self.jobs.running() if job.call.task]
        self.jobs.cancel_all(CancelledError("the daemon is stopping"))
        await asyncio.gather(self.dispatcher.stop(), *jobs, return_exceptions=True)
        if self.controller.config.service.on_stop == "safe":
            try:
                await self.controller.go_safe(Call("stop", "dmactl"))
            except HardwareError as error:
                _log.error("%s", error)
        self.events.publish("stopping", generation=self.controller.generation)
        _log.info("stopped at generation %d", self.controller.generation)


async def serve(load: Callable[[], Config], on_ready: Callable[[Daemon], None]) -> None:
    """Run until SIGTERM or SIGINT. `load` gives the configuration, at start and on each SIGHUP."""
    sys.setswitchinterval(_THREAD_SWITCH_S)
    allow_many_connections()
    loop, notifier = asyncio.get_running_loop(), Notifier()
    stop, hangup = asyncio.Event(), asyncio.Event()
    for number, event in ((signal.SIGTERM, stop), (signal.SIGINT, stop), (signal.SIGHUP, hangup)):
        loop.add_signal_handler(number, event.set)

    async def reload_on_hangup(daemon: Daemon) -> None:
        while True:
            notifier.ready(
                daemon.health.reload_refusal or f"serving {daemon.sockets.commands_endpoint}"
            )
            await hangup.wait()
            hangup.clear()
            notifier.reloading()
            reloading = asyncio.ensure_future(daemon.reload(load))
            try:
                await asyncio.shield(reloading)
            finally:
                await reloading  # it may be writing the safe pattern

    async with AsyncExitStack() as resources:
        resources.callback(asyncio.ensure_future(notifier.keep_alive()).cancel)
        resources.callback(asyncio.ensure_future(keep_returning()).cancel)
        daemon = Daemon(load(), resources)
        await _until(stop, daemon.start())
        if not stop.is_set():
            on_ready(daemon)
            recording = daemon.controller.recorder.keep_trying()
            await _until(stop, reload_on_hangup(daemon), daemon.watch(), recording)
        notifier.stopping()


async def _until(stop: asyncio.Event, *work: Coroutine[Any, Any, None]) -> None:
    """Run the work until `stop` is set or any of it ends, and raise its error if it has one."""
    tasks = [asyncio.ensure_future(each) for each in (stop.wait(), *work)]
    await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in tasks:
        task.cancel()
    for outcome in await asyncio.gather(*tasks, return_exceptions=True):
        if isinstance(outcome, Exception):
            raise outcome.exceptions[0] if isinstance(outcome, ExceptionGroup) else outcome
