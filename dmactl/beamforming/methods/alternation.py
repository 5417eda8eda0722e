"""Algorithm 1 of the paper: weights and precoders in turn, keeping the best iterate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dmactl.beamforming.mappings import on_circle
from dmactl.beamforming.programs import relaxation
from dmactl.beamforming.task import Design, Task
from dmactl.errors import SolverError
from dmactl.model.schema import Complexes

MAX_ITERATIONS = 30
TOLERANCE = 1e-4
_STARTS = 20

# Given the last weights and their precoders, the next weights.
WeightStep = Callable[[Complexes, Complexes], Complexes]


def alternate(task: Task, step: WeightStep, *, quantize: bool) -> Design | None:
    """Iterate on continuous weights. With `quantize`, judge each iterate by its nearest states.

    The iteration sees the paper's antenna. The judging sees coupling, leaks and tones too.

    `convergence_mw` holds the judged power of the start and of each iterate.
    """
    problem = task.as_in_the_paper
    weights, precoders = _feasible_start(task)
    best: Design | None = None
    history_mw: list[float] = []
    warnings: list[str] = []
    previous_mw = np.inf
    while precoders is not None:
        moments = problem.moments(weights)
        design: Design | None = Design(precoders, moments)
        if quantize:
            design = task.design(task.antenna.quantizer.nearest_states(weights))
        elif problem is not task.problem:
            actual = task.precoders(moments)
            design = None if actual is None else Design(actual, moments)
        history_mw.append(_power_mw(task, design))
        best = min(best, design, key=lambda candidate: _power_mw(task, candidate))
        power_mw = problem.cost(moments, precoders)
        if abs(power_mw - previous_mw) < TOLERANCE * power_mw or len(history_mw) > MAX_ITERATIONS:
            break
        previous_mw = power_mw
        try:
            weights = step(weights, precoders)
            precoders = problem.precoders(problem.moments(weights), task.engine)
        except (SolverError, np.linalg.LinAlgError) as error:
            warnings.append(f"stopped after {len(history_mw) - 1} iterations: {error}")
            break
    return best and replace(best, convergence_mw=history_mw, warnings=warnings)


def mapped_step(task: Task, mapping: Callable[[Complexes], Complexes]) -> WeightStep:
    """Steps 5 to 7: solve eq. 21, then map its weights."""
    solve = relaxation.relaxed_weights
    if task.options.engine == "cvxpy":
        from dmactl.beamforming.programs import reference

        reference.check_size(task.as_in_the_paper.channels[0].size, 1, "eq. 21")
        solve = reference.relaxed_weights

    def step(weights: Complexes, precoders: Complexes) -> Complexes:
        ideal = solve(task.as_in_the_paper, precoders).weights
        # An eigenvector has no phase of its own, yet every mapping depends on it. The paper is
        # silent; take the phase that best matches the last weights.
        return mapping(ideal * np.exp(1j * np.angle(np.vdot(ideal, weights))))

    return step


def _feasible_start(task: Task) -> tuple[Complexes, Complexes | None]:
    """Resonance for one user. For several it makes strips alike, so the phases are random."""
    problem, shape = task.as_in_the_paper, task.problem.shape
    generator = np.random.default_rng(task.options.seed)
    for attempt in range(_STARTS):
        if attempt == 0 and task.problem.user_count == 1:
            weights = np.full(shape, 1j)
        else:
            weights = on_circle(generator.uniform(0, 2 * np.pi, shape))
        moments = problem.moments(weights)
        if problem.precoders(moments) is not None:
            return weights, problem.precoders(moments, task.engine)
    return weights, None


def _power_mw(task: Task, design: Design | None) -> float:
    if design is None or design.moments is None:
        return np.inf
    return task.problem.cost(design.moments, design.precoders)
