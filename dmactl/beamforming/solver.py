"""The way in: check a request, run its method, and compute the figures of what it chose."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmactl.beamforming.diagnosis import explain_infeasible
from dmactl.beamforming.methods import method_named
from dmactl.beamforming.options import SolveOptions
from dmactl.beamforming.problem import Problem
from dmactl.beamforming.task import Design, PreparedTable, Task
from dmactl.errors import InvalidError
from dmactl.model import Amplifiers, Aperture, Solution, User, figures
from dmactl.model.patterns import checked_states, power_warnings
from dmactl.model.schema import Integers, parse
from dmactl.model.users import Users
from dmactl_calibration import CalibrationTable, TableError


class _Request(SolveOptions):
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
        self._prepared = PreparedTable(self.table)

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
        method = str(request.method)
        _check_combination(request, start is not None)
        problem = Problem.of(self.aperture, request.users)
        digital = problem.digital_precoders()
        deadline_s = None if request.budget_ms is None else started_s + request.budget_ms / 1e3
        task = Task(problem, self._prepared, request, self._checked(start), deadline_s)
        design = None if digital is None else method_named(method)(task)
        if digital is None or design is None:
            raise explain_infeasible(problem, request.users, method)
        return Solution(
            method=method,
            table=None if design.states is None else self.table.identifier,
            users=[user.summary() for user in request.users],
            states=design.states,
            weights=design.weights,
            precoders=design.precoders,
            digital_bound_mw=float(np.vdot(digital, digital).real),
            convergence_mw=np.array(design.convergence_mw) if request.convergence else None,
            **self._figures(problem, design),
            timing_ms={"solve": (time.perf_counter() - started_s) * 1e3},
        )

    def warm_up(self) -> None:
        """Compile or load the kernels and prepare the table, so that the first solve is quick."""
        _ = self._prepared.palette
        # The kernels are the same for every antenna, so a small one compiles them all.
        Solver(Aperture(strips=2, elements_per_strip=2), CalibrationTable.ideal(4)).solve(
            {"range_m": 1, "theta_deg": 0, "sinr_db": 0}, budget_ms=1e-3
        )

    def _checked(self, start: ArrayLike | None) -> Integers | None:
        if start is None:
            return None
        return checked_states(np.asarray(start), self.aperture, self.table.state_count, "start")

    def _figures(self, problem: Problem, design: Design) -> dict[str, Any]:
        precoders, weights = design.precoders, design.weights
        if weights is None:
            gains = problem.channels.reshape(problem.user_count, -1)
            radiated_mw = drive_mw = float(np.vdot(precoders, precoders).real)
        else:
            gains = problem.strip_gains(weights)
            radiated_mw = figures.radiated_power_mw(problem.guide, weights, precoders)
            drive_mw = float(self.aperture.drive_power_mw(precoders).sum())
        return {
            "sinr_db": figures.sinr_db(gains @ precoders),
            "radiated_power_mw": radiated_mw,
            "drive_power_mw": drive_mw,
            "warnings": design.warnings + power_warnings(radiated_mw, drive_mw),
        }


def _check_combination(options: SolveOptions, has_start: bool) -> None:
    """Refuse an option that would otherwise be ignored."""
    if (options.method == "gmlch") != (options.center is not None):
        raise InvalidError("center: is required by method 'gmlch', and by no other", field="center")
    for name in ("budget_ms", "track"):
        if getattr(options, name) and options.method != "direct":
            raise InvalidError(f"{name}: applies to method 'direct' only", field=name)
    if options.track and not options.quantize:
        raise InvalidError(
            "track: needs states, so it cannot go with quantize false", field="track"
        )
    for name, given in (("max_changes", options.max_changes is not None), ("start", has_start)):
        if given and not options.track:
            raise InvalidError(f"{name}: applies only with track", field=name)
