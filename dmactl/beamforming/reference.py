"""The reference engine: eq. 15 and eq. 21 as the paper writes them, in cvxpy with Clarabel."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from dmactl.beamforming.kernels.duality import downlink_powers
from dmactl.beamforming.problem import Problem
from dmactl.beamforming.relaxation import Relaxed
from dmactl.errors import LimitError, SolverError
from dmactl.model.schema import Complexes, Reals

MEMORY_LIMIT_BYTES = 2e9
# Clarabel's peak, in dense blocks for each cone: the block, its scaling and its factorisation.
_BLOCK_COPIES = 7.5


def estimated_memory_bytes(size: int, cones: int) -> float:
    """A complex n by n cone is a real 2n by 2n one, held as a dense block over its triangle."""
    triangle = size * (2 * size + 1)
    return _BLOCK_COPIES * cones * 8.0 * triangle**2


def check_size(size: int, cones: int, equation: str) -> None:
    needed_bytes = estimated_memory_bytes(size, cones)
    if needed_bytes > MEMORY_LIMIT_BYTES:
        raise LimitError(
            f"engine 'cvxpy' would need about {needed_bytes / 1e9:,.1f} GB of memory for "
            f"{equation} with {size} by {size} matrices, and its limit is "
            f"{MEMORY_LIMIT_BYTES / 1e9:g} GB; use engine 'fast', which solves the same programs, "
            "or a smaller aperture",
            limit="memory",
        )


def min_power_precoders(gains: Complexes, costs: Reals, targets: Reals) -> Complexes | None:
    """Eq. 15, with the arguments and result of the fast solver of the same name."""
    alive = costs > 0
    check_size(int(alive.sum()), len(targets), "eq. 15")
    # Clarabel's own scaling is too weak for this data. Work where Z = I and each W_m is near 1.
    scaled = gains[:, alive] / np.sqrt(costs[alive])
    strengths = np.linalg.norm(scaled, axis=1) ** 2
    if not strengths.all():
        return None
    units_mw = targets / strengths
    size = scaled.shape[1]
    matrices = [cp.Variable((size, size), hermitian=True) for _ in targets]
    constraints: list[Any] = [matrix >> 0 for matrix in matrices]
    for user, gain in enumerate(scaled):
        received = [
            unit * _trace(np.outer(gain.conj(), gain), matrix)
            for unit, matrix in zip(units_mw, matrices, strict=True)
        ]
        constraints.append(_sinr_constraint(received, user, targets[user]))
    total = sum(
        unit / units_mw.sum() * _trace(np.eye(size), matrix)
        for unit, matrix in zip(units_mw, matrices, strict=True)
    )
    if _minimise(total, constraints, "eq. 15") is None:
        return None
    beams = np.zeros((len(costs), len(targets)), dtype=np.complex128)
    beams[alive] = np.column_stack([_dominant(matrix.value) for matrix in matrices])
    beams[alive] /= np.sqrt(costs[alive])[:, None]
    # The solver meets its constraints only to its tolerance; the targets must hold exactly.
    powers = np.empty(len(targets))
    return beams * np.sqrt(powers) if downlink_powers(gains @ beams, targets, powers) else None


def relaxed_weights(problem: Problem, precoders: Complexes) -> Relaxed:
    """Eq. 21, with one row and column of Q for each element that carries a signal."""
    diagonal = np.outer((np.abs(precoders) ** 2).sum(axis=1), np.abs(problem.guide) ** 2).ravel()
    alive = diagonal > 0
    size = int(alive.sum())
    check_size(size, 1, "eq. 21")
    links = np.einsum("kil,l,im->kmil", problem.channels, problem.guide, precoders)
    links = links.reshape(problem.user_count, problem.user_count, -1)[..., alive]
    # As above, rescale the variable so that the objective is a plain trace near 1.
    unit_mw = (problem.targets / (np.abs(problem.channels) ** 2).sum(axis=(1, 2))).sum()
    scale = np.sqrt(unit_mw / diagonal[alive])
    matrix = cp.Variable((size, size), hermitian=True)
    constraints: list[Any] = [matrix >> 0]
    for user, target in enumerate(problem.targets):
        received = [_trace(np.outer(link.conj(), link), matrix) for link in links[user] * scale]
        constraints.append(_sinr_constraint(received, user, target))
    objective = _minimise(_trace(np.eye(size), matrix), constraints, "eq. 21")
    if objective is None:
        raise SolverError("Clarabel found eq. 21 infeasible, though the last weights satisfy it")
    weights = np.zeros(len(diagonal), dtype=np.complex128)
    weights[alive] = _dominant(matrix.value * np.outer(scale, scale))
    return Relaxed(weights.reshape(problem.shape), objective * unit_mw)


def _trace(constant: Any, matrix: Any) -> Any:
    return cp.real(cp.sum(cp.multiply(constant.T, matrix)))


def _sinr_constraint(received: list[Any], user: int, target: float) -> Any:
    return received[user] / target - sum(received[:user] + received[user + 1 :]) >= 1


def _minimise(objective: Any, constraints: list[Any], equation: str) -> float | None:
    program = cp.Problem(cp.Minimize(objective), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an inaccurate status is judged below
            program.solve(solver=cp.CLARABEL, max_threads=1)
    except cp.SolverError as error:
        raise SolverError(f"Clarabel failed on {equation}; try engine 'fast'") from error
    if program.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return None
    if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(f"Clarabel ended {equation} as {program.status}; try engine 'fast'")
    return float(program.value)


def _dominant(matrix: Any) -> Complexes:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors[:, -1] * np.sqrt(max(values[-1], 0.0)), dtype=np.complex128)
