"""Precoding under amplifier limits or channel error: a second-order cone program, in cvxpy."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmactl.errors import SolverError
from dmactl.model import Amplifiers, Aperture
from dmactl.model.metrics import Metric, feed_powers, root_of, stream_powers
from dmactl.model.schema import Complexes, Integers, Reals

# Asked for beyond each target and within each limit, so that the solver's tolerance breaks neither.
MARGIN = 2e-5


@dataclass(frozen=True, eq=False)
class Caps:
    """Amplifier limits as bounds on Σ|w|², infinite where there is none."""

    chains: Reals
    total: float

    @classmethod
    def of(cls, amplifiers: Amplifiers, aperture: Aperture) -> "Caps":
        scale = aperture.element_coupling * (1 - 1e-12)
        total_mw = amplifiers.max_total_drive_mw or np.inf
        return cls(scale * amplifiers.chain_limits_mw(aperture.feeds), scale * total_mw)

    def shares(self) -> Reals:
        """A row for each limit that is set, which gives its load from each feed's Σ|w|²."""
        limits, feeds = np.append(self.chains, self.total), len(self.chains)
        rows = np.vstack([np.eye(feeds), np.ones(feeds)]) / limits[:, None]
        return np.asarray(rows[np.isfinite(limits)])

    def loads(self, precoders: Complexes) -> tuple[Reals, float]:
        """The share of its limit that each chain uses, and the share of the total."""
        drive = feed_powers(precoders)
        return drive / self.chains, float(drive.sum() / self.total)

    def load(self, precoders: Complexes) -> float:
        """At most 1 if the precoders fit."""
        chains, total = self.loads(precoders)
        return max(float(chains.max()), total)


@dataclass(frozen=True, eq=False)
class Program:
    """The precoders are `basis @ x`, and cost ‖x‖².

    Each row of `gains` is a channel at which the user `owners[row]` must reach its target. It must
    still do so after any error of norm `errors[row]` in the channel from the elements.
    """

    basis: Complexes  # [feed][dimension]
    gains: Complexes  # [row][dimension], over the noise amplitude
    owners: Integers  # [row]
    targets: Reals  # [user]
    errors: Reals  # [row]
    energy: Metric  # of the emission, through which a channel error acts
    scales: Reals  # [user]: roughly the norm of each column of x

    def guaranteed_sinr(self, x: Complexes) -> Reals:
        """A lower bound on each row's linear SINR, by the triangle inequality."""
        own = np.eye(len(self.targets), dtype=bool)[self.owners]
        received = np.abs(self.gains @ x)
        radiated = stream_powers(self.energy, self.basis @ x)
        wanted = np.maximum(received[own] - self.errors * np.sqrt(own @ radiated), 0)
        leaked = np.linalg.norm(received * ~own, axis=1) + self.errors * np.sqrt(~own @ radiated)
        return np.asarray(wanted**2 / (leaked**2 + 1))


def solve_cone(program: Program, caps: Caps, *, least_load: bool = False) -> Complexes | None:
    """The x of least cost within the caps or, instead, of least load. None if there is none.

    Raises `SolverError` if Clarabel's answer misses a target or passes a cap.
    """
    import cvxpy as cp

    variable = cp.Variable((2 * program.basis.shape[1], len(program.targets)))
    x = variable @ np.diag(program.scales)
    constraints = _sinr_cones(program, x)
    drive = cp.hstack(_times(program.basis, x))
    root_load = cp.Variable() if least_load else 1 - MARGIN
    # Keep the optimal load near 1 too: it may be many orders from it.
    unit = np.sqrt(caps.load(program.basis * np.linalg.norm(program.scales))) if least_load else 1
    if np.isfinite(caps.chains).all():
        shares = cp.multiply(drive, 1 / (unit * np.sqrt(caps.chains))[:, None])
        constraints.append(cp.norm(shares, axis=1) <= root_load)
    if np.isfinite(caps.total):
        constraints.append(cp.norm(drive / (unit * np.sqrt(caps.total)), "fro") <= root_load)
    objective = root_load if least_load else cp.norm(x / np.linalg.norm(program.scales), "fro")
    problem = cp.Problem(cp.Minimize(objective), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an inaccurate answer is judged below
            problem.solve(solver=cp.CLARABEL, max_threads=1)
    except cp.SolverError:
        return None  # Clarabel stalls on the very edge of feasibility
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return None
    real, imaginary = np.split(x.value, 2)
    answer: Complexes = real + 1j * imaginary
    meets = (program.guaranteed_sinr(answer) >= program.targets[program.owners] * (1 - 1e-4)).all()
    if meets and (least_load or caps.load(program.basis @ answer) <= 1):
        return answer
    if problem.status == cp.OPTIMAL_INACCURATE:
        return None
    raise SolverError("Clarabel's precoders failed their check against the targets and limits")


def _times(matrix: Complexes, x: Any) -> list[Any]:
    """Real and imaginary parts of a product. cvxpy's complex variables are slower to compile."""
    return [np.hstack([matrix.real, -matrix.imag]) @ x, np.hstack([matrix.imag, matrix.real]) @ x]


def _sinr_cones(program: Program, x: Any) -> list[Any]:
    import cvxpy as cp

    rows, users = len(program.owners), len(program.targets)
    own = np.eye(users)[program.owners]
    real, imaginary = _times(program.gains, x)
    # A stream's phase is free, so take the wanted signal as real.
    wanted = cp.sum(cp.multiply(own, real), axis=1)
    leaked = cp.hstack([cp.multiply(1 - own, real), cp.multiply(1 - own, imaginary)])
    constraints = []
    if program.errors.any():
        emission = root_of(program.energy) @ program.basis
        shares = cp.Variable(users)
        emitted = cp.vstack(_times(emission, x)) @ np.diag(1 / program.scales)
        constraints.append(cp.norm(emitted, axis=0) <= shares)
        spill = (program.errors[:, None] * program.scales) @ cp.diag(shares)
        wanted -= cp.sum(cp.multiply(own, spill), axis=1)
        total = cp.Variable((rows, 1))
        worst = cp.norm(leaked, axis=1) + cp.norm(cp.multiply(1 - own, spill), axis=1)
        constraints.append(worst <= total[:, 0])
        leaked = total
    headroom = cp.multiply(wanted, (program.targets[program.owners] * (1 + MARGIN)) ** -0.5)
    return [*constraints, cp.SOC(headroom, cp.hstack([leaked, np.ones((rows, 1))]), axis=1)]
