"""Solving and trimming in the worker's process, from the antenna's present state."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

from dmactl.beamforming.options import SolveOptions, TrimOptions
from dmactl.errors import InvalidError, LimitError
from dmactl.model import User
from dmactl.service.control.controller import Controller
from dmactl.service.control.learnt import LearntUsers, with_channels, with_estimates
from dmactl.service.control.sizes import check_streams
from dmactl.service.worker import solving
from dmactl.service.worker.handle import Worker
from dmactl.solution import Solution

_SUSPICIOUS_DRIVE_MW = 1e4


class Solving:
    """Nothing here changes the antenna: the caller commits the solution, if it wants to."""

    def __init__(
        self, controller: Controller, workers: Sequence[Worker], learnt: LearntUsers
    ) -> None:
        """The `workers` are for changes, for plans, and for the plans of read-only keys."""
        self._controller, self._learnt = controller, learnt
        self._solver, *planners = workers
        self._planners = [(worker, asyncio.Lock()) for worker in planners]

    def get_ready(self) -> None:
        """Have the solver take up a new table now, since it may have kernels to compile."""
        self._solver.start_soon()

    async def solve(self, users: Sequence[User], params: SolveOptions) -> Solution:
        """With the configuration's defaults and within its limits."""
        return await self._solve(self._solver, users, params)

    async def plan(
        self, users: Sequence[User], params: SolveOptions, is_read_only: bool
    ) -> Solution:
        """The same in a process of its own, so that no change waits for it."""
        worker, turn = self._planners[is_read_only]
        async with turn:  # or each that waits would hold its learnt users' channels
            return await self._solve(worker, users, params)

    async def _solve(self, worker: Worker, users: Sequence[User], params: SolveOptions) -> Solution:
        limits, defaults = self._controller.config.limits, self._controller.config.solver
        if params.budget_ms is not None and params.budget_ms >= limits.solve_s * 1e3:
            raise LimitError(
                f"budget_ms: must be under limits.solve_s = {limits.solve_s:g} s", limit="solve_s"
            )
        given = params.model_fields_set & SolveOptions.model_fields.keys()
        options = {name: getattr(params, name) for name in given}
        if params.method is None:
            options |= {"method": defaults.method, "center": params.center or defaults.center}
        # Do not start by choice from a pattern that transmits nothing, such as the safe one.
        is_serving = self._controller.solution.precoders is not None
        if params.track and (is_serving or params.max_changes is not None):
            options["start"] = self._controller.solution.states
        found = await self._learnt.look_up(users)
        placed = with_channels(users, found)
        bands = params.offsets_hz, *(user.offsets_hz for user in placed)
        check_streams(self._controller.config, len(users), max(len(each or [0]) for each in bands))
        solution = await self._run(worker, solving.solve, users=placed, options=options)
        solution = with_estimates(solution, found)
        drive_mw = solution.drive_power_mw or 0
        if drive_mw > _SUSPICIOUS_DRIVE_MW and not self._controller.config.amplifiers.are_limited:
            solution.warnings.append(
                f"this needs {drive_mw / 1e3:.3g} W of drive; check the users' units, and set "
                "limits in [amplifiers]"
            )
        return solution

    async def trimmed(
        self, users: Sequence[User], options: TrimOptions, margin_db: float
    ) -> Solution:
        """The current solution, corrected but not yet applied."""
        solution = self._controller.solution
        check_trimmable(solution, users)
        keys = {name: getattr(options, name) for name in TrimOptions.model_fields}
        return await self._run(
            self._solver, solving.trim, solution=solution, users=users, margin_db=margin_db, **keys
        )

    async def _run(
        self, worker: Worker, task: Callable[..., Solution], **arguments: Any
    ) -> Solution:
        solve_s = self._controller.config.limits.solve_s
        return Solution.from_dict(await worker.run(task, solve_s=solve_s, **arguments))


def check_trimmable(solution: Solution, users: Sequence[User]) -> None:
    if solution.precoders is None:
        raise InvalidError("there are no precoders to trim; reconfigure first")
    if not users:
        raise InvalidError(
            "users: this pattern was set by hand, so give the targets", field="users"
        )
    if len(users) != (streams := solution.precoders.shape[1]):
        raise InvalidError(f"users: give one for each of the {streams} streams", field="users")
