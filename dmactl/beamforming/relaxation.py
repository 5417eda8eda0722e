"""The relaxed weight problem (eq. 21), solved exactly in K² dimensions instead of N.

The objective is diagonal, so with x = b∘q it reads: minimise ‖x‖² subject to
|c_kk·x|²/δ_k - Σ_{m≠k} |c_km·x|² ≥ 1. The optimum lies in the span of the K² vectors c_km, and
the dual has only K unknowns: maximise Σy subject to I - Σ y_k M_k ⪰ 0 and y ≥ 0.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, lapack, qr

from dmactl.beamforming.problem import Problem
from dmactl.errors import SolverError
from dmactl.model.schema import Complexes, Reals

_GAP = 1e-6  # the duality gap aimed for, relative to the objective
_ACCEPTED_ERROR = 5e-5  # the gap and the constraint violation beyond which a solve is refused
_BARRIER_REDUCTION = 0.05
_NEWTON_STEPS = 300


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The dominant eigenvector of the optimal Q, scaled by its eigenvalue's root."""

    weights: Complexes  # [strip][element]
    power_mw: float  # the SDP's objective


@dataclass(frozen=True, eq=False)
class Reduction:
    """Weights are `basis @ x / amplitudes`, power is ‖x‖², user k gets `links[k, m] @ x`."""

    amplitudes: Reals  # b, [strip·element]; 0 on a strip that carries no signal
    basis: Complexes  # [strip·element][dimension], orthonormal
    links: Complexes  # [user][stream][dimension]


def reduce_weights(problem: Problem, precoders: Complexes) -> Reduction:
    drive = np.linalg.norm(precoders, axis=1)
    shares = np.divide(precoders.T, drive, out=np.zeros_like(precoders.T), where=drive > 0)
    guided = problem.channels * np.exp(1j * np.angle(problem.guide))
    users = problem.user_count
    links = (guided[:, None] * shares[None, :, :, None]).reshape(users * users, -1)
    basis, triangle = qr(links.conj().T, mode="economic", check_finite=False)
    amplitudes = np.outer(drive, np.abs(problem.guide)).ravel()
    return Reduction(amplitudes, basis, triangle.conj().T.reshape(users, users, -1))


def relaxed_weights(problem: Problem, precoders: Complexes) -> Relaxed:
    """Solve eq. 21 for fixed precoders. Raises `SolverError` unless the answer is certified."""
    reduction = reduce_weights(problem, precoders)
    if problem.user_count == 1:
        link = reduction.links[0, 0]
        factor = link.conj()[:, None] * np.sqrt(problem.targets[0]) / np.vdot(link, link).real
    else:
        factor = _solve_reduced(reduction.links, problem.targets)
    amplitudes = reduction.amplitudes[:, None]
    spread = reduction.basis @ factor
    # The paper takes the eigenvector of Q, which is not that of the reduced matrix.
    spread = np.divide(spread, amplitudes, out=np.zeros_like(spread), where=amplitudes > 0)
    dominant = eigh(spread.conj().T @ spread, check_finite=False)[1][:, -1]
    return Relaxed((spread @ dominant).reshape(problem.shape), float(np.vdot(factor, factor).real))


def _solve_reduced(links: Complexes, targets: Reals) -> Complexes:
    """Follow the dual's central path; return F with the optimal matrix equal to F Fᴴ."""
    users = len(targets)
    vectors = np.asfortranarray(links.reshape(users * users, -1).conj().T)
    # M_k = Σ_j signs[k, j] v_j v_jᴴ
    signs = -np.kron(np.eye(users), np.ones(users))
    signs[np.arange(users), np.arange(users) * (users + 1)] = 1 / targets
    alone = targets / (np.abs(np.einsum("kkd->kd", links)) ** 2).sum(axis=1)
    dual = alone / (2 * users)
    barrier = dual.sum() / 2
    root = _slack_root(vectors, dual @ signs)
    for _ in range(_NEWTON_STEPS):
        if root is None:
            break
        whitened = lapack.ztrtrs(root, vectors, lower=True)[0]
        overlaps = whitened.conj().T @ whitened
        pull = 1 / dual - signs @ overlaps.diagonal().real
        hessian = signs @ (overlaps.real**2 + overlaps.imag**2) @ signs.T + np.diag(dual**-2.0)
        # The Newton step is linear in 1/barrier, so one factorisation serves any barrier.
        ascent, centring = np.linalg.solve(hessian, np.column_stack([np.ones(users), pull])).T
        while True:
            step = ascent / barrier + centring
            decrement = np.sqrt(max(step @ hessian @ step, 0.0))
            if decrement > 0.7 or barrier * (len(vectors) + users) < _GAP * dual.sum():
                break
            barrier *= _BARRIER_REDUCTION
        if decrement <= 0.7:
            factor = _primal_factor(root, whitened, step @ signs, barrier)
            return _certified(factor, vectors, signs, dual)
        dual, root = _line_search(vectors, signs, dual, root, step, barrier, decrement)
    raise SolverError("the relaxed weight problem (eq. 21) did not converge")


def _slack_root(vectors: Complexes, coefficients: Reals) -> Complexes | None:
    """The Cholesky factor of I - Σ y_k M_k; None if that is not positive definite."""
    slack = (vectors * -coefficients) @ vectors.conj().T
    slack.flat[:: len(slack) + 1] += 1
    root, failed = lapack.zpotrf(slack, lower=True)
    return None if failed else root


def _line_search(
    vectors: Complexes,
    signs: Reals,
    dual: Reals,
    root: Complexes,
    step: Reals,
    barrier: float,
    decrement: float,
) -> tuple[Reals, Complexes | None]:
    # Just after the barrier falls, the best length is about the factor it fell by.
    length = min(1.0, 1.5 / decrement)
    for _ in range(40):
        trial = dual + length * step
        trial_root = _slack_root(vectors, trial @ signs) if trial.min() > 0 else None
        if trial_root is not None:
            gain = length * step.sum() / barrier + np.log(trial / dual).sum()
            gain += 2 * np.log(trial_root.diagonal().real / root.diagonal().real).sum()
            if gain > 0:
                return trial, trial_root
        length *= 0.6
    return dual, None


def _primal_factor(
    root: Complexes, whitened: Complexes, step_coefficients: Reals, barrier: float
) -> Complexes:
    """X = μ(S⁻¹ + S⁻¹ ΔM S⁻¹), which is primal feasible wherever the Newton decrement is < 1."""
    middle = (whitened * step_coefficients) @ whitened.conj().T + np.eye(len(root))
    lower = np.linalg.cholesky(middle)
    return np.asarray(np.sqrt(barrier) * lapack.ztrtrs(root, lower, lower=True, trans=2)[0])


def _certified(factor: Complexes, vectors: Complexes, signs: Reals, dual: Reals) -> Complexes:
    margins = signs @ (np.abs(vectors.conj().T @ factor) ** 2).sum(axis=1)
    gap = np.vdot(factor, factor).real / dual.sum() - 1
    if not (margins.min() > 1 - _ACCEPTED_ERROR and abs(gap) < _ACCEPTED_ERROR):
        raise SolverError(
            f"the relaxed weight problem (eq. 21) failed its check: duality gap {gap:.1e}, "
            f"constraint violation {1 - margins.min():.1e}"
        )
    return factor
