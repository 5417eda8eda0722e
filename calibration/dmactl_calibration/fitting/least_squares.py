"""Damped Gauss-Newton for many small problems that share some unknowns.

Every unknown has a Gaussian prior about zero, whose width its group shares. The widths and the
noise are learnt from the data (MacKay's evidence updates), so an effect that the antenna lacks
costs almost no readings.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dmactl_calibration.fitting.observations import Complex, Real
from dmactl_calibration.fitting.outcome import Misfit

_MOST_ROUNDS = 60
_ROUNDS_BEFORE_LEARNING = 5
_SETTLED = 2e-3
# The first guess at a width counts as this many observations, so that no width collapses for good.
_GUESS_WEIGHT = 0.02
_LEAST_NOISE = 1e-9


@dataclass(frozen=True)
class Group:
    """Unknowns of one kind. Those that are not `learnt` keep the width they start with."""

    size: int
    width: float
    learnt: bool = True


class Unknowns:
    """Named stretches of one vector."""

    def __init__(self, **groups: Group) -> None:
        self.groups = groups
        ends = np.cumsum([group.size for group in groups.values()])
        self.size = int(ends[-1])
        self.where = {
            name: slice(end - group.size, end)
            for (name, group), end in zip(groups.items(), ends, strict=True)
        }

    def first_variances(self) -> Real:
        return np.concatenate([np.full(g.size, g.width**2) for g in self.groups.values()])

    def learn_variances(self, values: Real, determined: Real) -> Real:
        """`determined` says, from 0 to 1, how far the data fixed each value."""
        variances = self.first_variances()
        for name, group in self.groups.items():
            if group.learnt:
                where = self.where[name]
                scatter = (values[..., where] ** 2).sum() + _GUESS_WEIGHT * group.width**2
                variances[where] = scatter / (determined[..., where].sum() + _GUESS_WEIGHT)
        return variances


class Problem(Protocol):
    shared: Unknowns
    local: Unknowns
    count: float  # of complex readings

    def residuals(self, estimate: "Estimate") -> list[Complex]:
        """Data minus model, for each block."""

    def slopes(self, block: int, shared: Real, local: Real) -> tuple[Complex, Complex]:
        """The model's derivatives by the shared and by the block's own unknowns.

        They are asked for only where `residuals` last was, so its work can be used again.
        """


@dataclass(frozen=True)
class Estimate:
    shared: Real
    local: Real  # [block][unknown]


def solve(
    problem: Problem, start: Estimate, on_round: Callable[[float], None]
) -> tuple[Estimate, Misfit]:
    """The most probable unknowns near `start`. `on_round` gets the noise, and may raise."""
    estimate, damping = start, 1e-3
    variances = problem.shared.first_variances(), problem.local.first_variances()
    residuals = _residuals(problem, estimate)
    count = 2 * problem.count
    noise = max(_misfit(residuals) / count, _LEAST_NOISE)
    for round_number in range(_MOST_ROUNDS):
        on_round(2 * noise)
        equations = _NormalEquations(problem, estimate, residuals, noise, variances)
        cost = _cost(estimate, residuals, noise, variances)
        for _ in range(12):
            trial = equations.step(damping)
            trial_residuals = _residuals(problem, trial)
            if _cost(trial, trial_residuals, noise, variances) < cost:
                estimate, residuals, damping = trial, trial_residuals, damping / 10
                break
            damping = max(damping * 10, 1e-7)
        else:
            residuals = _residuals(problem, estimate)
        gained = (cost - _cost(estimate, residuals, noise, variances)) / count
        shared, local = equations.determined()
        freedom = max(count - shared.sum() - local.sum(), 1.0)
        before, noise = noise, max(_misfit(residuals) / freedom, _LEAST_NOISE)
        if round_number >= _ROUNDS_BEFORE_LEARNING:
            variances = (
                problem.shared.learn_variances(estimate.shared, shared),
                problem.local.learn_variances(estimate.local, local),
            )
        settled = max(gained, abs(np.log(noise / before))) < _SETTLED
        if settled and round_number > 2 * _ROUNDS_BEFORE_LEARNING:
            break
    return estimate, Misfit(2 * noise, 1 - freedom / count)


class _NormalEquations:
    """Blocks meet only in the shared unknowns, so a Schur complement keeps the work linear."""

    def __init__(
        self,
        problem: Problem,
        estimate: Estimate,
        residuals: list[Complex],
        noise: float,
        variances: tuple[Real, Real],
    ) -> None:
        self._estimate, self._variances = estimate, variances
        self._shared = np.diag(1 / variances[0])
        self._shared_pull = -estimate.shared / variances[0]
        self._local_pull = -estimate.local / variances[1]
        own, cross = [], []
        for block, residual in enumerate(residuals):
            slopes = problem.slopes(block, estimate.shared, estimate.local[block])
            by_shared, by_local, miss = (
                np.concatenate([part.real, part.imag]) / np.sqrt(noise)
                for part in (*slopes, residual)
            )
            self._shared += by_shared.T @ by_shared
            self._shared_pull += by_shared.T @ miss
            self._local_pull[block] += by_local.T @ miss
            own.append(by_local.T @ by_local + np.diag(1 / variances[1]))
            cross.append(by_local.T @ by_shared)
        self._own, self._cross = np.array(own), np.array(cross)

    def step(self, damping: float) -> Estimate:
        own_inverse, carried, reduced = self._eliminate(damping)
        pull = self._shared_pull - np.einsum("bls,bl->s", carried, self._local_pull)
        shared = np.linalg.solve(reduced, pull)
        local = (own_inverse @ self._local_pull[..., None])[..., 0] - carried @ shared
        return Estimate(self._estimate.shared + shared, self._estimate.local + local)

    def determined(self) -> tuple[Real, Real]:
        own_inverse, carried, reduced = self._eliminate(0.0)
        covariance = np.linalg.inv(reduced)
        local = np.einsum("bll->bl", own_inverse) + ((carried @ covariance) * carried).sum(axis=-1)
        return (
            np.clip(1 - np.diag(covariance) / self._variances[0], 0, 1),
            np.clip(1 - local / self._variances[1], 0, 1),
        )

    def _eliminate(self, damping: float) -> tuple[Real, Real, Real]:
        own_inverse = np.asarray(np.linalg.inv(_damped(self._own, damping)), dtype=np.float64)
        carried = own_inverse @ self._cross
        removed = np.tensordot(self._cross, carried, ((0, 1), (0, 1)))
        return own_inverse, carried, _damped(self._shared, damping) - removed


def _damped(matrix: Real, damping: float) -> Real:
    return matrix * (1 + damping * np.eye(matrix.shape[-1]))


def _residuals(problem: Problem, estimate: Estimate) -> list[Complex]:
    # A wild trial step may overflow. Its cost is then not a number, and it is refused.
    with np.errstate(all="ignore"):
        return problem.residuals(estimate)


def _misfit(residuals: list[Complex]) -> float:
    return float(sum(np.vdot(residual, residual).real for residual in residuals))


def _cost(
    estimate: Estimate, residuals: list[Complex], noise: float, variances: tuple[Real, Real]
) -> float:
    prior = (estimate.shared**2 / variances[0]).sum() + (estimate.local**2 / variances[1]).sum()
    return _misfit(residuals) / noise + float(prior)
