"""The closed loop: measure, trim and repeat.

It takes the antenna only for each trim, so it keeps nobody waiting. Any other change ends it.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dmactl.beamforming.options import TrimOptions
from dmactl.errors import BusyError, InfeasibleError, InvalidError, LimitError, StaleError
from dmactl.model import User
from dmactl.model.patterns import checked_received
from dmactl.model.schema import Complexes, Reals
from dmactl.service.control.calls import Call
from dmactl.service.control.controller import Controller
from dmactl.service.control.measuring import Measuring, measured_figures
from dmactl.service.control.solving import Solving
from dmactl.service.control.turns import Turns
from dmactl.service.jobs.loop_params import ROUNDS_KEPT, LoopParams
from dmactl.service.jobs.own_receiver import OwnReceiver, Questions
from dmactl.service.jobs.registry import Job, Jobs
from dmactl.solution import Solution

_LOOK_INTERVAL_S = 0.02
_SUPERSEDED = "superseded", "another command took over, so the loop ended"


class Loop:
    """At most one runs. Its job's `result` holds the report so far."""

    def __init__(
        self,
        params: LoopParams,
        source: str,
        users: Sequence[User],
        controller: Controller,
        turns: Turns,
        solving: Solving,
        measuring: Measuring,
    ) -> None:
        self._controller, self._turns = controller, turns
        self._solving, self._measuring, self._params = solving, measuring, params
        self._source, self._users = source, users
        self._margin_db = params.margin_db or 0.0
        if params.margin_db is None and source == "simulator":
            # Each other stream's estimate errs by noise / pilots: once in the trim, which leaves
            # that much interference, and once more in the measurement that judges it.
            self._margin_db = 10 * math.log10(1 + 2 * (len(users) - 1) / params.pilots)
        self._generation = self._controller.generation
        self._rounds: deque[dict[str, Any]] = deque(maxlen=ROUNDS_KEPT)
        self._trims = self._judged = 0
        self._misses: list[tuple[float, Solution]] = []  # shortfalls in a row, and under what
        self._converged = self._correcting = False
        self._outcome: str | None = None
        self._message = "waiting for your receiver" if source == "receiver" else "measuring"
        self._heard_s = time.monotonic()

    def start(self, call: Call, jobs: Jobs, questions: Questions) -> Job:
        self._job = jobs.start(call, self._run)
        names = [user.learnt or user.name for user in self._users]
        self._receiver = OwnReceiver(questions, self._job, len(names), wait_s=None, names=names)
        for other in jobs.contacts(Loop):
            other._end(*_SUPERSEDED)
        self._job.contact = self
        self._show()
        return self._job

    def awaits(self, trim: Call) -> bool:
        """Under another lease than the loop's, a trim is its sender's own change."""
        if trim.guards.lease != self._job.call.guards.lease:
            return False
        is_live = self._outcome is None and self._job.call.cancellation is None
        is_current = self._generation == self._controller.generation
        return self._source == "receiver" and is_live and is_current

    def report(self) -> dict[str, Any]:
        return {
            "converged": self._converged,
            "outcome": self._outcome,
            "message": self._message,
            "source": self._source,
            "tolerance_db": self._params.tolerance_db,
            "margin_db": self._margin_db,
            "trims": self._trims,
            "generation": self._generation,
            "rounds": list(self._rounds),
        }

    async def _run(self, job: Job) -> dict[str, Any]:
        while self._outcome is None:
            await (self._receivers_round() if self._source == "receiver" else self._own_round())
        return self.report()

    async def _receivers_round(self) -> None:
        """Ask for a reading. A `trim` will do instead, and is then judged by its own command."""
        judged = self._judged
        asking = asyncio.ensure_future(self._ask_receiver())
        try:
            while not (asking.done() or self._judged > judged or self._is_overtaken()):
                await asyncio.wait([asking], timeout=_LOOK_INTERVAL_S)
                is_idle = not (len(self._turns) or asking.done())  # or a trim may be on its way
                if is_idle and time.monotonic() - self._heard_s > (wait_s := self._params.wait_s):
                    self._end("no_measurement", f"no measurement came within wait_s = {wait_s:g} s")
        finally:
            is_answered = not asking.cancel()
        if is_answered:
            with suppress(InfeasibleError, LimitError):  # they end the loop, whose report says why
                await self._judge(asking.result(), judged)
            self._heard_s += self._rest_s

    async def _ask_receiver(self) -> Complexes:
        await asyncio.sleep(self._rest_s)
        return await self._receiver.hear(self._controller.current())

    async def _own_round(self) -> None:
        await self._pause(self._rest_s)
        if self._outcome is not None:
            return
        self._controller.check_guards(self._job.call)
        try:
            _, _, received = await self._measuring.measure_now(self._users, self._params.pilots)
            await self._judge(received, self._judged)
        except (InvalidError, InfeasibleError, LimitError, StaleError) as error:
            if self._is_overtaken():
                return
            if not self._rounds:
                raise
            self._end("refused", f"did not converge: {error}")

    async def _judge(self, received: Complexes, judged: int) -> None:
        """Take a round, unless another has been taken since `judged` were."""
        call = self._job.call
        try:
            # As a plain command, so that others queue behind the trim instead of being refused.
            async with self._turns.take(Call(call.command, call.client)):
                if not self._is_overtaken() and self._judged == judged:
                    await self.take_round(call, TrimOptions.model_construct(received=received))
        except BusyError:
            self._end(*_SUPERSEDED)

    @property
    def _rest_s(self) -> float:
        """The time until the next measurement: none, unless the loop is only watching."""
        return self._params.watch_s or 0 if self._rounds and not self._misses else 0

    async def _pause(self, duration_s: float) -> None:
        until_s = time.monotonic() + duration_s
        while not self._is_overtaken() and (left_s := until_s - time.monotonic()) > 0:
            await asyncio.sleep(min(left_s, _LOOK_INTERVAL_S))

    def _is_overtaken(self) -> bool:
        if not self._correcting and self._generation != self._controller.generation:
            self._end(*_SUPERSEDED)
        return self._outcome is not None

    async def take_round(self, call: Call, asked: TrimOptions, margin_db: float = 0.0) -> None:
        """Judge one measurement, and trim if the bounds allow. `call` holds the turn."""
        solution, tolerance_db = self._controller.solution, self._params.tolerance_db
        received = checked_received(asked.received, solution, len(self._users))
        figures, self._heard_s = measured_figures(received, self._users), time.monotonic()
        measured_db = figures["measured_sinr_db"]
        shortfall_db = float((np.array([user.sinr_db for user in self._users]) - measured_db).max())
        conceded_db = -10 * math.log10(solution.target_fraction or 1.0)
        is_served = shortfall_db <= tolerance_db + conceded_db
        entry = self._entry(measured_db, shortfall_db)
        miss = shortfall_db, replace(solution, **figures, timing_ms={})
        if is_served or len(self._misses) + 1 >= self._params.max_rounds:
            self._note(entry, figures)
            if is_served:
                self._conclude(shortfall_db)
            else:
                await self._give_up(call, miss)
            return
        try:
            await self._trim(call, received, asked, margin_db or self._margin_db)
        except InvalidError:
            if self._source != "receiver":  # a lab may send a better measurement instead
                self._note(entry, figures)
            raise
        except (LimitError, InfeasibleError) as error:
            self._note(entry, figures)
            self._end(error.data.get("limit", "infeasible"), f"did not converge: {error}")
            raise
        self._trims += 1
        self._misses.append(miss)
        self._message = f"the worst user was {shortfall_db:.2f} dB short; trimmed"
        self._note(entry, figures)

    async def _trim(
        self, call: Call, received: Complexes, asked: TrimOptions, margin_db: float
    ) -> None:
        max_added_db, best_effort = self._params.max_added_db, asked.best_effort
        if "max_added_db" in asked.model_fields_set:
            max_added_db = min(max_added_db, asked.max_added_db)
        options = TrimOptions(
            received=received,
            max_added_db=max_added_db,
            best_effort=self._params.best_effort if best_effort is None else best_effort,
        )
        await self._publish(call, await self._solving.trimmed(self._users, options, margin_db))

    async def _give_up(self, call: Call, last: tuple[float, Solution]) -> None:
        """A trim from a noisy measurement can do harm, so leave the best that was measured."""
        shortfall_db, best = min([last, *self._misses], key=lambda miss: miss[0])
        message = (
            f"did not converge in max_rounds = {self._params.max_rounds}: the worst user is "
            f"{shortfall_db:.2f} dB short, beyond tolerance_db = {self._params.tolerance_db:g}"
        )
        if best is not last[1]:
            await self._publish(call, best)
            message += f"; the precoders of generation {best.generation} did best, and are back"
        self._end("max_rounds", message)

    async def _publish(self, call: Call, solution: Solution) -> None:
        self._correcting = True
        try:
            await self._controller.commit(call, solution, self._users, write=False)
            self._generation = self._controller.generation
        finally:
            self._correcting = False

    def _entry(self, measured_db: Reals, shortfall_db: float) -> dict[str, Any]:
        solution = self._controller.solution
        return {
            "generation": self._generation,
            "time": time.time(),
            "measured_sinr_db": measured_db,
            "shortfall_db": shortfall_db,
            "added_power_db": solution.added_power_db or 0.0,
            "drive_power_mw": solution.drive_power_mw,
        }

    def _note(self, entry: dict[str, Any], figures: dict[str, Any]) -> None:
        self._judged += 1
        self._rounds.append(entry)
        self._converged = entry["shortfall_db"] <= self._params.tolerance_db
        self._measuring.announce(entry["generation"], figures)
        self._show()

    def _conclude(self, shortfall_db: float) -> None:
        short = f"the worst user is {shortfall_db:.2f} dB short"
        within = f"tolerance_db = {self._params.tolerance_db:g}"
        outcome, message = "best_effort", f"did not converge: at the amplifiers' limits, {short}"
        if self._converged:
            outcome, message = "met", f"every target is met as measured, within {within}"
        if self._params.watch_s is None:
            self._end(outcome, message)
        else:
            self._misses, self._message = [], f"watching; {message}"
            self._show()

    def _end(self, outcome: str, message: str) -> None:
        if self._outcome is None:
            self._outcome, self._message = outcome, message
            self._show()

    def _show(self) -> None:
        job, params = self._job, self._params
        job.result, job.detail = self.report(), self._message
        job.progress = None if params.watch_s else len(self._misses) / params.max_rounds
