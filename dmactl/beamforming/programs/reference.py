"""The reference engine: eq. 15 and eq. 21 as the paper writes them, in cvxpy with Clarabel."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from dmactl.beamforming.kernels.duality import downlink_powers
from dmactl.beamforming.precoding.problem import Problem
from dmactl.beamforming.programs.relaxation import Relaxed
from dmactl.errors import LimitError, SolverError
from dmactl.model.schema import Complexes, Reals

MEMORY_LIMIT_BYTES = 2e9
# Clarabel's peak, in dense blocks for each cone: the block, its scaling and its factorisation.
_BLOCK_COPIES = 7.5
_ACCEPTED_VIOLATION = 1e-4  # of the noise power
_SCALING_ROUNDS = 4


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
    """Eq. 15, one matrix W_m for each stream. Arguments and result are the fast solver's."""
    alive, users = costs > 0, len(targets)
    check_size(int(alive.sum()), users, "eq. 15")
    links = np.repeat(gains[:, None, alive], users, axis=1)
    matrices = _solve(costs[alive], links, targets, list(range(users)), "eq. 15")
    if matrices is None:
        return None
    beams = np.zeros((len(costs), users), dtype=np.complex128)
    beams[alive] = np.column_stack([_dominant(matrix) for matrix in matrices])
    # The solver meets its constraints only to its tolerance; the targets must hold exactly.
    powers = np.empty(users)
    return beams * np.sqrt(powers) if downlink_powers(gains @ beams, targets, powers) else None


def relaxed_weights(problem: Problem, precoders: Complexes) -> Relaxed:
    """Eq. 21, with one row and column of Q for each element that carries a signal."""
    costs = np.outer((np.abs(precoders) ** 2).sum(axis=1), np.abs(problem.guide) ** 2).ravel()
    alive, users = costs > 0, problem.user_count
    check_size(int(alive.sum()), 1, "eq. 21")
    links = np.einsum("kil,l,im->kmil", problem.channels, problem.guide, precoders)
    links = links.reshape(users, users, -1)[..., alive]
    matrices = _solve(costs[alive], links, problem.targets, [0] * users, "eq. 21")
    if matrices is None:
        raise SolverError("Clarabel found eq. 21 infeasible, though the last weights satisfy it")
    weights = np.zeros(len(costs), dtype=np.complex128)
    weights[alive] = _dominant(matrices[0])
    return Relaxed(
        weights.reshape(problem.shape), float(costs[alive] @ matrices[0].diagonal().real)
    )


def _solve(
    costs: Reals, links: Complexes, targets: Reals, matrix_of_stream: list[int], equation: str
) -> list[Complexes] | None:
    """Both programs have one form: minimise Σ tr(diag(costs) X) under the SINR constraints, where
    user k receives tr(c̄ cᵀ X) of stream m, with c = `links[k, m]` and X that stream's matrix."""
    if not np.einsum("kkn->kn", links).any(axis=1).all():
        return None
    frames, unit_mw = _frames(costs, links, targets, matrix_of_stream)
    variables = [cp.Variable(frame.shape, hermitian=True) for frame in frames]
    constraints: list[Any] = [variable >> 0 for variable in variables]
    for user, target in enumerate(targets):
        received = []
        for link, index in zip(links[user], matrix_of_stream, strict=True):
            seen = link @ frames[index]
            received.append(_trace(np.outer(seen.conj(), seen), variables[index]))
        wanted = received.pop(user)
        constraints.append(wanted / target - sum(received) >= 1)
    power = sum(
        _trace(frame.conj().T * costs @ frame / unit_mw, variable)
        for frame, variable in zip(frames, variables, strict=True)
    )
    program = cp.Problem(cp.Minimize(power), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Clarabel often stalls a hair short; checked below
            program.solve(solver=cp.CLARABEL, max_threads=1, accept_unknown=True)
    except cp.SolverError as error:
        raise SolverError(f"Clarabel failed on {equation}; try engine 'fast'") from error
    if program.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return None
    if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) or any(
        np.max(constraint.violation()) > _ACCEPTED_VIOLATION for constraint in constraints
    ):
        raise SolverError(f"Clarabel's answer to {equation} failed its check; try engine 'fast'")
    return [frame @ x.value @ frame.conj().T for frame, x in zip(frames, variables, strict=True)]


def _frames(
    costs: Reals, links: Complexes, targets: Reals, matrix_of_stream: list[int]
) -> tuple[list[Complexes], float]:
    """A change of variables X = T X' Tᴴ for each matrix, and the rough size of the objective.

    It changes no answer. Without it, interference outweighs the wanted signal by the SINR target,
    which is more than Clarabel's own scaling can even out.
    """
    users, streams = len(targets), np.array(matrix_of_stream)
    scaled = links / np.sqrt(costs)
    wanted = np.einsum("kkn->kn", scaled)
    prices = targets / (np.abs(wanted) ** 2).sum(axis=1)
    for _ in range(_SCALING_ROUNDS):
        roots = []
        for index in range(streams.max() + 1):
            leaks = np.sqrt(prices[:, None] * (1 - np.eye(users)) * (streams == index))
            rows = (scaled * leaks[..., None]).reshape(users * users, -1)
            values, vectors = np.linalg.eigh(np.eye(len(costs)) + rows.conj().T @ rows)
            roots.append(vectors / np.sqrt(np.maximum(values, 1)))
        reach = [np.linalg.norm(wanted[k] @ roots[streams[k]]) ** 2 for k in range(users)]
        prices = targets / np.array(reach)
    sizes = np.bincount(streams, prices)
    frames = [
        root * np.sqrt(size / costs)[:, None] for root, size in zip(roots, sizes, strict=True)
    ]
    return frames, float(prices.sum())


def _trace(constant: Any, matrix: Any) -> Any:
    return cp.real(cp.sum(cp.multiply(constant.T, matrix)))


def _dominant(matrix: Any) -> Complexes:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors[:, -1] * np.sqrt(max(values[-1], 0.0)), dtype=np.complex128)
