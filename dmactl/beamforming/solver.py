"""The way in: check a request, run its method, and compute the figures of what it chose."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmactl.beamforming.options import SolveOptions, TrimOptions
from dmactl.beamforming.planning import Plan, plan
from dmactl.beamforming.precoding.cone import Caps
from dmactl.beamforming.precoding.constrained import Constraints
from dmactl.beamforming.precoding.diagnosis import explain_infeasible
from dmactl.beamforming.precoding.problem import Problem
from dmactl.beamforming.precoding.trim import trim
from dmactl.beamforming.task import PreparedAntenna, Task
from dmactl.errors import InvalidError
from dmactl.model import Amplifiers, Aperture, User
from dmactl.model.channels import band_of
from dmactl.model.patterns import checked_states
from dmactl.model.prediction import precoder_keys, transmission
from dmactl.model.schema import Integers, parse
from dmactl.model.sinr import sinr_keys
from dmactl.model.tones import spacing_warnings, with_smooth_phases
from dmactl.model.users import Users
from dmactl.solution import Solution
from dmactl_calibration import CalibrationTable, TableError
from dmactl_calibration.network import Network


class _Request(SolveOptions):
    users: Users


class _TrimRequest(TrimOptions):
    users: Users


class Solver:
    """Solves for one antenna. Keep it between solves: it prepares the table once."""

    def __init__(
        self,
        aperture: Aperture | None = None,
        table: CalibrationTable | None = None,
        amplifiers: Amplifiers | None = None,
    ) -> None:
        self.aperture = aperture or Aperture()
        self.amplifiers = amplifiers or Amplifiers()
        self.table = table or CalibrationTable.ideal(256)
        try:
            self.table.check_antenna(self.aperture.model_dump())
        except TableError as error:
            raise InvalidError(str(error)) from error
        self._caps = Caps.of(self.amplifiers, self.aperture)
        self.antenna = PreparedAntenna(self.aperture, self.table)

    def solve(
        self,
        users: Sequence[User | Mapping[str, Any]] | User | Mapping[str, Any],
        *,
        start: ArrayLike | None = None,
        **options: Any,
    ) -> Solution:
        """Meet the users' targets on the least power, or raise `InfeasibleError`.

        `options` are those of the daemon's `plan` command. With `track=True`, `start` is the
        pattern to begin from.
        """
        started_s = time.perf_counter()
        request = parse(_Request, {**options, "users": users})
        if request.method is None:
            request = request.model_copy(update={"method": "direct"})
        constraints = Constraints(self.aperture, request.users, self._caps)
        _check_combination(request, start is not None, constraints.is_robust)
        if request.engine == "cvxpy" and not request.best_effort:
            # The fast engine solves the same programs, and tells in moments what is out of reach.
            self.solve(users, start=start, **options | {"engine": "fast"})
        band = band_of(self.aperture, request.users, request.offsets_hz)
        problem = Problem.of(self.aperture, request.users, request.objective, band)
        deadline_s = None if request.budget_ms is None else started_s + request.budget_ms / 1e3
        task = Task(problem, self.antenna, request, self._checked(start), deadline_s)
        found = plan(task, constraints)
        if found is None or (found.fraction < 1 and not request.best_effort):
            binding = _binding(constraints, request)
            fraction = None if found is None else found.fraction
            raise explain_infeasible(problem, request.users, str(request.method), fraction, binding)
        solution = self._solution(task, found, request.users)
        solution.timing_ms["solve"] = (time.perf_counter() - started_s) * 1e3
        return solution

    def trim(
        self,
        solution: Solution,
        users: Sequence[User | Mapping[str, Any]] | User | Mapping[str, Any],
        received: ArrayLike,
        **options: Any,
    ) -> Solution:
        """Correct a solution's precoders from `received[user][stream]`, measured under them in √mW.

        With tones it is `[tone][user][stream]`.
        `options` are `max_added_db` and `best_effort`, as in the daemon's `trim` command.
        """
        started_s = time.perf_counter()
        request = parse(_TrimRequest, {**options, "users": users, "received": np.asarray(received)})
        trimmed = trim(
            self.antenna,
            self.amplifiers,
            solution,
            request.users,
            request.received,
            max_added_db=request.max_added_db,
            best_effort=solution.best_effort
            if request.best_effort is None
            else request.best_effort,
        )
        return replace(trimmed, timing_ms={"solve": (time.perf_counter() - started_s) * 1e3})

    def warm_up(self) -> None:
        """Compile or load the kernels and prepare the table, so that the first solve is quick."""
        _ = self.antenna.palette, self.antenna.digital_basis
        if self.amplifiers.are_limited:
            import_module("cvxpy")
        # The kernels are the same for every antenna, so a small one compiles them all.
        small, user = (
            Aperture(strips=2, elements_per_strip=2),
            User(position_m=(0, 0, 1), sinr_db=0),
        )
        table = CalibrationTable.ideal(8)
        Solver(small, table).solve(user, budget_ms=1e-3)
        Solver(small, table).solve(user, offsets_hz=[0.0])
        if self.antenna.is_coupled:
            ones = np.ones((4, 4), dtype=np.complex128)
            network = Network(0 * ones, ones[:, :2], ones[0], ones[0, :2])
            table = CalibrationTable(np.tile(table.response, (2, 2, 1)), network=network)
            Solver(small, table).solve(user)

    def _checked(self, start: ArrayLike | None) -> Integers | None:
        if start is None:
            return None
        states = checked_states(np.asarray(start), self.aperture, self.table.state_count, "start")
        return states.reshape(self.aperture.feeds, -1)

    def _solution(self, task: Task, found: Plan, users: Sequence[User]) -> Solution:
        problem, design, options = task.problem, found.design, task.options
        precoders, moments, shape = design.precoders, design.moments, self.aperture.shape
        band, bound_mw = problem.offsets_hz, task.scaled(found.fraction).digital_bound_mw
        if band is not None:
            precoders = with_smooth_phases(band, precoders)
        if moments is None:
            gains = problem.channels.reshape(*problem.channels.shape[:-2], -1)
            sent: dict[str, Any] = precoder_keys(precoders, band) | {"warnings": []}
            sent |= dict.fromkeys(("radiated_power_mw", "drive_power_mw"), design.convergence_mw[0])
        else:
            gains = problem.gains(moments)
            sent = transmission(self.aperture, moments, precoders, band, self.amplifiers)
        sent["warnings"] = design.warnings + sent["warnings"]
        if band is not None:
            sent["warnings"] += spacing_warnings(band, gains, precoders)
        worst_db = cost_db = None
        if found.worst_sinr is not None and found.nominal_cost and moments is not None:
            worst_db = 10 * np.log10(found.worst_sinr)
            cost_db = 10 * math.log10(problem.cost(moments, precoders) / found.nominal_cost)
        return Solution(
            aperture=self.aperture,
            method=options.method,
            objective=options.objective,
            table=None if design.states is None else self.table.identifier,
            users=[user.summary() for user in users],
            states=None if design.states is None else design.states.reshape(shape),
            weights=None if moments is None else moments.weights.reshape(shape).copy(),
            worst_case_sinr_db=worst_db,
            best_effort=found.fraction < 1,
            target_fraction=found.fraction,
            digital_bound_mw=bound_mw,
            robustness_cost_db=cost_db,
            convergence_mw=np.array(design.convergence_mw) if options.convergence else None,
            **sent | sinr_keys(gains @ precoders),
        )


def _binding(constraints: Constraints, options: SolveOptions) -> str:
    reasons = {
        "within the amplifiers' limits": constraints.is_limited,
        "across the users' uncertainty": constraints.is_robust,
        "within max_changes": options.max_changes is not None,
    }
    return " and ".join(text for text, holds in reasons.items() if holds) or "with this table"


def _check_combination(options: SolveOptions, has_start: bool, is_robust: bool) -> None:
    """Refuse an option that would otherwise be ignored."""
    if options.method == "digital" and is_robust:
        raise InvalidError("method: 'digital' takes no position or channel error", field="method")
    if (options.method == "gmlch") != (options.center is not None):
        raise InvalidError("center: is required by method 'gmlch', and by no other", field="center")
    for name in ("budget_ms", "track"):
        if getattr(options, name) and options.method != "direct":
            raise InvalidError(f"{name}: applies to method 'direct' only", field=name)
    if options.track and not options.quantize:
        raise InvalidError(
            "track: needs states, so it cannot go with quantize false", field="track"
        )
    if options.track and options.max_changes is not None and not has_start:
        raise InvalidError("max_changes: needs a pattern to start from", field="max_changes")
    for name, given in (("max_changes", options.max_changes is not None), ("start", has_start)):
        if given and not options.track:
            raise InvalidError(f"{name}: applies only with track", field=name)
