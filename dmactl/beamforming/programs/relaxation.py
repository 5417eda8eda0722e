"""The relaxed weight problem (eq. 21), solved exactly in K² dimensions instead of N.

The objective is diagonal, so with x = b∘q it reads: minimise ‖x‖² subject to
|c_kk·x|²/δ_k - Σ_{m≠k} |c_km·x|² ≥ 1. The optimum lies in the span of the K² vectors c_km, and
the dual has only K unknowns: maximise Σy subject to I - Σ y_k M_k ⪰ 0 and y ≥ 0.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, eigh, lapack, qr

from dmactl.beamforming.precoding.problem import Problem
from dmactl.errors import SolverError
from dmactl.model.schema import Complexes, Reals

_GAP = 1e-6  # the duality gap aimed for, relative to the objective
_ACCEPTED_ERROR = 5e-5  # the gap and the constraint violation beyond which a solve is refused
_BARRIER_REDUCTION = 0.2
_CENTRED = 0.8  # Newton decrement
_BOLDNESS = 3.0  # longest step tried, in the local norm
_BACKTRACK = 0.6
_NEWTON_STEPS = 500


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
    signs: Reals = np.repeat(-np.eye(users), users, axis=1)
    signs[np.arange(users), np.arange(users) * (users + 1)] = 1 / targets
    alone = targets / (np.abs(np.einsum("kkd->kd", links)) ** 2).sum(axis=1)
    point = _DualPoint.at(alone / (1.5 * users), vectors, signs)
    barrier, centred = np.inf, None
    for _ in range(_NEWTON_STEPS):
        if point is None:
            break
        dual = point.dual
        whitened = blas.ztrsm(1, point.root, vectors, lower=True)
        overlaps = blas.zgemm(1, whitened, whitened, trans_a=2)
        hessian = signs @ (overlaps.real**2 + overlaps.imag**2) @ signs.T + np.diag(dual**-2.0)
        pull = 1 / dual - signs @ overlaps.diagonal().real
        # The Newton step is linear in 1/barrier, so one factorisation serves any barrier.
        ascent, centring = np.linalg.solve(hessian, np.column_stack([np.ones(users), pull])).T
        if centred is None:  # the optimum may be orders above the start, and a low barrier crawls
            barrier = dual.sum()
        step = ascent / barrier + centring
        decrement = np.sqrt(abs(step @ hessian @ step))  # rounding can make it negative
        if decrement > _CENTRED:
            point = point.advance(step * min(1.0, _BOLDNESS / decrement), barrier, vectors, signs)
            continue
        centred = point, whitened, step @ signs, barrier
        if barrier * (len(vectors) + users) < _GAP * dual.sum():
            break
        # The path is nearly linear in the barrier, so follow its tangent.
        step = (1 - _BARRIER_REDUCTION) * ascent / barrier + step * _BARRIER_REDUCTION
        barrier *= _BARRIER_REDUCTION
        point = point.advance(step, barrier, vectors, signs)
    if centred is None:
        raise SolverError("the relaxed weight problem (eq. 21) did not converge")
    # For nearly coincident users rounding ends the path early; its last centre may still pass.
    last, whitened, coefficients, barrier = centred
    factor = _primal_factor(last.root, whitened, coefficients, barrier)
    return _certified(factor, vectors, signs, last.dual)


@dataclass(frozen=True, eq=False)
class _DualPoint:
    dual: Reals  # y
    root: Complexes  # the Cholesky factor of I - Σ y_k M_k
    log_barrier: float

    @classmethod
    def at(cls, dual: Reals, vectors: Complexes, signs: Reals) -> "_DualPoint | None":
        """None unless the point is strictly feasible."""
        if not dual.min() > 0:
            return None
        slack = blas.zgemm(-1, vectors * (dual @ signs), vectors, trans_b=2)
        slack.flat[:: len(slack) + 1] += 1
        root, failed = lapack.zpotrf(slack, lower=True, overwrite_a=True, clean=False)
        if failed:
            return None
        return cls(dual, root, np.log(dual).sum() + 2 * np.log(root.diagonal().real).sum())

    def advance(
        self, step: Reals, barrier: float, vectors: Complexes, signs: Reals
    ) -> "_DualPoint | None":
        """Shorten the step until it improves Σy / barrier + log det."""
        for _ in range(40):
            trial = self.at(self.dual + step, vectors, signs)
            if trial and step.sum() / barrier + trial.log_barrier > self.log_barrier:
                return trial
            step = step * _BACKTRACK
        return None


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
