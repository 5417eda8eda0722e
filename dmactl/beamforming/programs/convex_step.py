"""The convex step of ADMM-SCA: the nearest point that meets the linearised SINR constraints.

User k receives r_km = links[k, m]·x from stream m. With |r_kk|² replaced by its tangent at s_k,

    minimise ‖x - centre‖²   subject to   (2 Re(s̄_k r_kk) - |s_k|²)/δ_k - Σ_{m≠k} |r_km|² ≥ 1

The tangent lies below |r_kk|², so the answer meets the true targets too. The dual has only K
unknowns, and Newton's method solves it.
"""

import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from dmactl.errors import SolverError
from dmactl.model.schema import Complexes, Reals

_TOLERANCE = 1e-6  # on each constraint, relative to its wanted signal
_NEWTON_STEPS = 200
_SHORTEST_STEP = 1e-9
_ROUNDING = 1e-11


class _DualPoint(NamedTuple):
    multipliers: Reals
    x: Complexes  # minimises the Lagrangian
    root: Complexes  # the Cholesky factor of the Lagrangian's Hessian
    leaked: Complexes  # [user][stream]
    violations: Reals  # the dual's gradient
    value: float


class NewtonStep:
    """Each solve starts from the last one's multipliers, which ADMM moves only a little."""

    def __init__(self, links: Complexes, targets: Reals) -> None:
        users = len(targets)
        self._targets = targets
        self._wanted = np.einsum("kkd->kd", links)
        self._leaks = links * (1 - np.eye(users))[:, :, None]
        self._leaks_conj = self._leaks.conj()
        grams = self._leaks_conj.transpose(0, 2, 1) @ self._leaks
        self._grams = grams.reshape(users, -1)
        self._identity = np.eye(links.shape[2])
        self._multipliers: Reals = np.zeros(users)

    def __call__(self, centre: Complexes, tangent_at: Complexes) -> Complexes:
        """Raises `SolverError` unless the answer meets the conditions for the optimum."""
        signals = self._wanted @ tangent_at
        slopes = (signals / self._targets)[:, None] * self._wanted.conj()
        floors = 1 + np.abs(signals) ** 2 / self._targets
        point = self._at(self._multipliers, centre, slopes, floors)
        for _ in range(_NEWTON_STEPS):
            violations, multipliers = point.violations, point.multipliers
            errors = np.where(multipliers > 0, np.abs(violations), violations)
            if (errors < _TOLERANCE * floors).all():
                self._multipliers = multipliers
                return point.x
            step, length = self._newton_step(point, slopes), 1.0
            least = point.value - _ROUNDING * (multipliers @ floors)
            while (
                trial := self._at(multipliers + length * step, centre, slopes, floors)
            ).value < least and length > _SHORTEST_STEP:
                length /= 2
            point = trial
        raise SolverError("the convex step of ADMM-SCA did not converge")

    def _at(
        self, multipliers: Reals, centre: Complexes, slopes: Complexes, floors: Reals
    ) -> _DualPoint:
        hessian = self._identity + (multipliers @ self._grams).reshape(self._identity.shape)
        root, x, failed = lapack.zposv(hessian, centre + multipliers @ slopes)
        if failed:
            raise SolverError("the convex step of ADMM-SCA is too badly conditioned")
        leaked = self._leaks @ x
        violations = floors + np.vecdot(leaked, leaked).real - 2 * np.vecdot(slopes, x).real
        moved = x - centre
        value = np.vdot(moved, moved).real + multipliers @ violations
        return _DualPoint(multipliers, x, root, leaked, violations, value)

    def _newton_step(self, point: _DualPoint, slopes: Complexes) -> Reals:
        """To the top of the dual's quadratic model, with no multiplier below zero."""
        normals = (point.leaked[:, None] @ self._leaks_conj)[:, 0] - slopes
        curvature = 2 * (normals.conj() @ lapack.zpotrs(point.root, normals.T)[0]).real
        curvature.flat[:: len(curvature) + 1] *= 1 + 1e-10  # coincident users make it singular
        root, step, failed = lapack.dposv(curvature, point.violations)
        if failed:
            raise SolverError("the convex step of ADMM-SCA is too badly conditioned")
        if (point.multipliers + step).min() < 0:
            root = np.triu(root)
            try:
                step = nnls(root, root @ (point.multipliers + step))[0] - point.multipliers
            except (RuntimeError, ValueError) as error:  # it cycles, or the step has overflowed
                raise SolverError("the convex step of ADMM-SCA did not converge") from error
        return np.asarray(step)


class CvxpyStep:
    """The same program as written, for Clarabel."""

    def __init__(self, links: Complexes, targets: Reals) -> None:
        self._links, self._targets = links, targets

    def __call__(self, centre: Complexes, tangent_at: Complexes) -> Complexes:
        import cvxpy as cp

        unit = float(np.linalg.norm(tangent_at))  # Clarabel needs a variable near 1
        x = cp.Variable(len(centre), complex=True)
        constraints: list[Any] = []
        for user, (links, target) in enumerate(zip(self._links, self._targets, strict=True)):
            signal = links[user] @ tangent_at
            tangent = 2 * cp.real((signal.conjugate() * unit * links[user]) @ x) - abs(signal) ** 2
            others = np.delete(links, user, axis=0) * unit
            leaked = cp.sum_squares(others @ x) if len(others) else 0
            constraints.append(tangent / target - leaked >= 1)
        program = cp.Problem(cp.Minimize(cp.norm(x - centre / unit)), constraints)
        with suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            program.solve(solver=cp.CLARABEL, max_threads=1)
        if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SolverError("Clarabel failed on the convex step of ADMM-SCA; try engine 'fast'")
        return np.asarray(unit * x.value, dtype=np.complex128)
