"""The controller: the one path by which a pattern reaches the antenna, the store and the events."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from dmactl.config import Config
from dmactl.errors import HardwareError, LimitError, StaleError
from dmactl.model import User
from dmactl.model.schema import Integers, Reals
from dmactl.service.control.calls import Call
from dmactl.service.control.leases import Leases
from dmactl.service.control.recording import Recorder
from dmactl.service.control.replies import Replies
from dmactl.service.control.starting import saved_state
from dmactl.service.storage.history import Change, History
from dmactl.service.storage.store import Store
from dmactl.service.transport.events import Events, encoded_ahead
from dmactl.solution import Solution
from dmactl.testbed.antenna import check_table, fingerprint, safe_states
from dmactl.testbed.backends.base import Backend
from dmactl.wire import to_json
from dmactl_calibration import CalibrationTable

_log = logging.getLogger(__name__)
Result = TypeVar("Result")
# If the boards have not taken the safe pattern by then, followers are told to stop without it.
_NOTICE_AFTER_S = 0.06
_OVERTAKEN = "safe came while this pattern was being written, so its precoders are withdrawn"
RawWriter = Callable[[Integers, Reals | None], object]


class Controller:
    """Methods that take a `call` expect it to hold its turn (see `Turns`)."""

    def __init__(
        self,
        config: Config,
        table: CalibrationTable,
        backend: Backend,
        store: Store,
        events: Events,
    ) -> None:
        self.config, self.backend = config, backend
        self.history = History(store, config.service)
        self.leases = Leases(store, events)
        self.recorder = Recorder(store)
        self.replies = Replies(store, self.recorder)
        self._store, self._events = store, events
        self.antenna = fingerprint(config)
        self.configured_table = table.identifier
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="antenna")
        # Held while the hardware and `solution` may disagree.
        self.settled = asyncio.Lock()
        saved = saved_state(config, table, store, self.history)
        self.table, self.generation, self._last = saved.table, saved.generation, saved.restorable
        self.warnings = [*saved.warnings, *check_table(config, backend, self.table)]
        self.solution = Solution()
        self.users: list[User] = []
        self.safe_solution = self.safe_under(config, self.table)  # so `safe` computes nothing
        self._withdrawals = 0
        self._notice: Solution | None = None
        self._is_lent = False  # a job then hands out pilots, though `solution` has no precoders

    async def start(self) -> None:
        """Restore the last acknowledged pattern, or set the safe one."""
        last, self._last = self._last, None
        if not self.history.has_table(self.table.identifier):  # a restore works on a full disk
            await self.recorder.record(partial(self.history.keep_table, self.table))
        await self.on_antenna_thread(self.backend.open)
        for link in self.backend.links():
            if link.get("in_use"):  # left to retry, it would seize the board when the other stops
                raise HardwareError(f"{link['name']}: {link['detail']}")
        if last and last.solution.states is not None and self.fits(last.solution):
            self.solution, self.users = last.solution, last.users
            await self.on_antenna_thread(self._resume, self.table, last.solution.states)
        else:
            await self._commit(Call("start", "dmactl"), self.safe_solution, (), insist=True)

    def fits(self, solution: Solution) -> bool:
        """Whether precoders made under earlier amplifier limits keep to the present ones."""
        try:
            self._check_drive(solution)
        except LimitError as error:
            _log.warning("the last pattern cannot be kept: %s", error)
            return False
        return True

    def _check_drive(self, solution: Solution) -> None:
        """A follower sends the carrier's precoders or the tones', so both must fit."""
        for precoders in (solution.precoders, solution.tone_precoders):
            self.config.amplifiers.check(self.config.aperture, precoders)

    async def close(self) -> None:
        await self.on_antenna_thread(self.backend.close)
        self._thread.shutdown()
        await self.leases.close()
        await self.recorder.close()

    def on_antenna_thread(
        self, function: Callable[..., Result], *arguments: Any
    ) -> asyncio.Future[Result]:
        """Run blocking work on the thread that owns the backend."""
        return asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    def current(self) -> Solution:
        return self._notice or replace(self.solution, delivery=self.backend.delivery())

    @staticmethod
    def safe_under(config: Config, table: CalibrationTable) -> Solution:
        """Under a coupled table this is a dense solve, so keep it off the loop."""
        states = safe_states(config, table)
        weights = table.weights(states)
        return Solution(
            aperture=config.aperture, states=states, weights=weights, table=table.identifier
        )

    def check_guards(self, call: Call) -> None:
        """Raise if the call may no longer change anything."""
        call.check()
        if not call.is_job or call.guards.lease:  # a job begun on a free antenna runs to its end
            self.leases.check(call.guards.lease)
        expected, deadline = call.guards.if_generation, call.guards.deadline_unix_s
        if expected is not None and expected != self.generation:
            raise StaleError(
                f"the generation is {self.generation}, not {expected}: read current and try again",
                generation=self.generation,
            )
        if deadline is not None and time.time() > deadline:
            raise StaleError(f"the deadline passed {time.time() - deadline:.3f} s ago")

    def may_yet_pass(self, call: Call, changes_ahead: int) -> bool:
        """Whether its guards could hold once its turn comes."""
        expected, deadline = call.guards.if_generation, call.guards.deadline_unix_s
        in_reach = expected is None or 0 <= expected - self.generation <= changes_ahead
        return in_reach and (deadline is None or time.time() <= deadline)

    async def commit(
        self, call: Call, solution: Solution, users: Sequence[User] = (), *, write: bool = True
    ) -> Solution:
        """Write, store and publish a solution. Without `write`, only the precoders change."""
        return await self._commit(call, solution, users, write=write)

    @contextmanager
    def withdrawing(self, call: Call) -> Iterator[None]:
        """For as long as `safe` is on its way: no precoders come into force, and any go soon."""
        self._withdrawals += 1
        notice = asyncio.get_running_loop().call_later(_NOTICE_AFTER_S, self._give_notice, call)
        try:
            yield
        finally:
            notice.cancel()
            self._withdrawals -= 1

    def _give_notice(self, call: Call) -> None:
        """Announce the next generation ahead of its pattern. It cannot have precoders."""
        if self._notice is None and (self._is_lent or self.solution.precoders is not None):
            self._notice = Solution(generation=self.generation + 1, delivery="unknown")
            self._publish(call, self._notice, {})
            self._store.marker.set_generation(self.generation + 1)

    async def go_safe(self, call: Call) -> Solution:
        """Unlike other changes, this is not undone on the boards that took it if one fails."""
        solution = await self._commit(call, self.safe_solution, (), insist=True)
        if solution.delivery == "unknown":
            links = [link for link in self.backend.links() if not link["healthy"]]
            raise HardwareError(
                "the precoders are withdrawn, but the safe pattern did not reach every board; it "
                "is sent when they return. "
                + "; ".join(f"{link['name']}: {link['detail']}" for link in links),
                generation=self.generation,
            )
        return solution

    async def replace_table(self, call: Call, table: CalibrationTable) -> Solution:
        """Put a table in force, and go safe: the old pattern's states mean nothing under it."""
        warnings = await asyncio.to_thread(check_table, self.config, self.backend, table)
        safe = await asyncio.to_thread(self.safe_under, self.config, table)
        solution = await self._commit(call, safe, (), new_table=table)
        self.warnings = warnings
        return solution

    @asynccontextmanager
    async def take_over(
        self, call: Call, may_restore: Callable[[], bool]
    ) -> AsyncIterator[RawWriter]:
        """Lend the hardware to a job. Its states are unknown meanwhile, and nothing is sent.

        Yields `write(codes, bias_v)`, which blocks: use it through `on_antenna_thread`, in short
        steps, since `safe` waits for the step in progress. Unless the job commits a solution, the
        earlier one comes back if it may, or else the safe one.
        """
        earlier, users = replace(self.solution, timing_ms={}), self.users
        try:
            await self.commit(call, Solution(), write=False)
            self._is_lent = True
            yield self.backend.write
        finally:
            if self.solution.states is None:
                if not (may_restore() and self.fits(earlier)):
                    earlier, users = self.safe_solution, []
                await self._commit(call, earlier, users, insist=True)

    async def _commit(
        self,
        call: Call,
        solution: Solution,
        users: Sequence[User],
        *,
        write: bool = True,
        insist: bool = False,
        new_table: CalibrationTable | None = None,
    ) -> Solution:
        """With `insist` there are no guards, and the record comes last and may come late."""
        table = new_table or self.table

        def carry_out() -> Change:
            if not insist:  # here, as the thread may have been busy since the call's turn began
                self.check_guards(call)
                self._check_drive(solution)
            started_s = time.perf_counter()
            if insist:
                self._store.marker.set_generation(self.generation + 1)  # a restart is now safe
            if solution.states is not None and insist:
                self._resume(table, solution.states)
            elif solution.states is not None and write:
                self.backend.write(*_outputs(table, solution.states))
            applied = replace(
                self._unless_withdrawn(solution),
                generation=self.generation + 1,
                delivery=self.backend.delivery(),
                timing_ms=solution.timing_ms | {"write": (time.perf_counter() - started_s) * 1e3},
            )
            served = [] if applied.precoders is None else list(users)
            origin = time.time(), call.command, call.client, self.antenna, table.identifier
            change = Change(self.generation + 1, *origin, call.request, served, applied)
            if not insist:
                try:
                    self._record(call, change, new_table)
                except Exception:
                    if write and self.solution.states is not None:
                        self._resume(self.table, self.solution.states)
                    raise
                self._store.marker.set_generation(self.generation + 1)
            return change

        with call.shield():
            ready = await encoded_ahead(vars(solution))
            async with self.settled:
                change = await self.on_antenna_thread(carry_out)
                self.solution = applied = self._unless_withdrawn(change.solution)
                self.users = [] if applied.precoders is None else list(users)
                self.generation, self.table = self.generation + 1, table
                self._notice, self._is_lent = None, False
                if new_table is not None:
                    self.safe_solution = solution
            self._publish(call, applied, {} if applied.precoders is None else ready)
            call.stored_reply = applied
            if insist or applied is not change.solution:  # `safe` came while it was being recorded
                change = replace(change, solution=applied, users=self.users)
                record = partial(self._record, call, change, new_table)
                if delay := await self.recorder.record(record):
                    _log.error("generation %d is set, but %s", self.generation, delay)
                    return replace(applied, warnings=[*applied.warnings, delay])
        return applied

    def _unless_withdrawn(self, solution: Solution) -> Solution:
        if not self._withdrawals or solution.precoders is None:
            return solution
        kept = ("generation", "aperture", "table", "states", "weights", "delivery", "timing_ms")
        return Solution(**{key: getattr(solution, key) for key in kept}, warnings=[_OVERTAKEN])

    def _publish(self, call: Call, solution: Solution, ready: dict[str, Any]) -> None:
        text = to_json(solution.to_dict() | ready)
        call.published = None if call.is_job else (solution, text)
        self._events.publish("applied", text, command=call.command, client=call.client)

    def _resume(self, table: CalibrationTable, states: Integers) -> None:
        self.backend.resume(*_outputs(table, states))

    def _record(self, call: Call, change: Change, new_table: CalibrationTable | None) -> None:
        with self._store.transaction(give_up=call.check):
            if new_table is not None:
                self.history.keep_table(new_table)
                loaded = {"antenna": self.antenna, "instead_of": self.configured_table}
                self._store.set_setting("loaded_table", loaded | {"table": change.table})
            self.history.record(change)
            self.replies.write(call, change.solution)


def _outputs(table: CalibrationTable, states: Integers) -> tuple[Integers, Reals | None]:
    return table.codes_for(states), table.bias_for(states)
