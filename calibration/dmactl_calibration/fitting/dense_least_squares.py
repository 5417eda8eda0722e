"""Gauss-Newton for the aperture model, whose unknowns all bear on every reading.

As in `least_squares`, each unknown has a Gaussian prior about zero, and the widths and the noise
are learnt from the data. While the fit is poor its misfit counts as noise, so the priors hold it
back. JᴴJ costs more than all else, so an old one serves to precondition conjugate gradients.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from dmactl_calibration.fitting.aperture_model import ApertureModel, Single, Solved, Tick, single
from dmactl_calibration.fitting.aperture_slopes import Slopes
from dmactl_calibration.fitting.observations import Complex
from dmactl_calibration.fitting.outcome import Misfit

_LEAST_NOISE = 1e-7
_PINNED = 1e-12  # as a variance
_VALUES_AT_ONCE = 2**16  # of one group's derivatives, so that they stay in the cache
_ROUNDING = 2e-6  # of JᴴJ in single precision
_MOST_USED_SHARE = 0.95
_MOST_TRIALS = 6
_MOST_GRADIENT_STEPS = 20
_GRADIENT_TOLERANCE = 1e-3


class Descent:
    """Holds the unknowns, and improves those up to a named group, on some of the patterns."""

    def __init__(self, model: ApertureModel, values: Complex, tick: Tick) -> None:
        self.model, self.values, self._tick = model, values, tick
        self.variances = model.unknowns.first_variances()
        self._pinned = np.zeros(len(values), dtype=bool)

    def pin(self, unknowns: NDArray[np.int64]) -> None:
        """Hold these at zero from now on."""
        self._pinned[unknowns], self.values[unknowns], self.variances[unknowns] = True, 0, _PINNED

    def begin(self, last_group: str, patterns: NDArray[np.int64]) -> None:
        """Start a stage, in which the unknowns up to this group are fitted to these patterns."""
        seen = self.model.seen
        self._free = self.model.unknowns.where[last_group].stop
        self._patterns, self._damping, self._is_stale = patterns, 0.0, True
        self._count = seen.fitted[patterns].sum() * seen.probes * seen.readings.known_share
        self._solved, self._misses = self._evaluate(self.values)
        self._determined = np.zeros(len(self.values))
        self._slopes = np.empty((*self._misses.shape, self._free), dtype=np.complex64)

    @property
    def misfit(self) -> Misfit:
        used_share = min(self._determined.sum() / self._count, _MOST_USED_SHARE)
        unexplained = _power(self._misses) / (self._count * (1 - used_share))
        return Misfit(max(unexplained, _LEAST_NOISE), used_share)

    def step(self) -> float:
        """Returns the share by which the cost fell."""
        noise, slopes = self.misfit.unexplained, self._fill_slopes()
        if self._is_stale:
            self._gram = blas.cherk(self.model.seen.readings.known_share, slopes.T).conj()
        cost = self._cost(self.values, self._misses, noise)
        for _ in range(_MOST_TRIALS):
            self._factorise(noise, self._damping)
            trial = self.values.copy()
            trial[: self._free] += self._newton(slopes, noise)
            solved, misses = self._evaluate(trial)
            if (lower := self._cost(trial, misses, noise)) < cost:
                self.values, self._solved, self._misses = trial, solved, misses
                self._damping /= 10
                return 1 - lower / cost
            self._damping = max(10 * self._damping, 10)
        return 0.0

    def learn(self) -> None:
        """Set each group's width from how far the readings have fixed its unknowns."""
        free = self._free
        self._factorise(self.misfit.unexplained, 0)
        inverse = lapack.ctrtri(self._factor, overwrite_c=True)[0]
        doubt = np.linalg.norm(inverse, axis=1) ** 2 * self._scale**2
        self._determined[:free] = np.clip(1 - doubt / self.variances[:free], 0, 1)
        learnt = self.model.unknowns.learn_variances(np.abs(self.values), self._determined)
        self.variances[:free] = np.where(self._pinned, _PINNED, learnt)[:free]

    def _factorise(self, noise: float, damping: float) -> None:
        prior = (1 + damping) / self.variances[: self._free]
        self._scale = 1 / np.sqrt(self._gram.diagonal().real / noise + prior)
        scale = (self._scale / np.sqrt(noise)).astype(np.float32)
        for slack in _ROUNDING * 10.0 ** np.arange(7):
            self._tick(0)
            system = self._gram * scale * scale[:, None]
            np.fill_diagonal(system, 1 + slack)
            self._factor, failed = lapack.cpotrf(system, overwrite_a=True)
            if not failed:
                return

    def _newton(self, slopes: Single, noise: float) -> Complex:
        """The step, by conjugate gradients. Unknown phases make the problem linear over reals."""
        prior = 1 / self.variances[: self._free]

        def back(readings: Single) -> Complex:
            return np.asarray((readings.conj() @ slopes).conj() / noise)

        def precondition(pull: Complex) -> Complex:
            scaled = (self._scale * pull).astype(np.complex64)
            return np.asarray(self._scale * lapack.cpotrs(self._factor, scaled)[0])

        pull = back(single(self._misses.ravel())) - prior * self.values[: self._free]
        change, direction = np.zeros_like(pull), precondition(pull)
        left, gained = np.vdot(pull, direction).real, 0.0
        self._is_stale = True
        for _ in range(_MOST_GRADIENT_STEPS):
            self._tick(0)
            bent = (
                back(self._observable(slopes @ single(direction)))
                + (1 + self._damping) * prior * direction
            )
            length = left / np.vdot(direction, bent).real
            change, pull = change + length * direction, pull - length * bent
            gained += length * left
            if not length * left > _GRADIENT_TOLERANCE * gained:
                self._is_stale = False
                break
            eased = precondition(pull)
            before, left = left, np.vdot(pull, eased).real
            direction = eased + left / before * direction
        return change

    def _observable(self, change: Single) -> Single:
        """The part of a change in the readings that their unknown phases cannot mimic."""
        if self.model.seen.readings.shared_clock:
            return change
        turned = 1j * self._solved.readings
        turned /= np.maximum(np.linalg.norm(turned, axis=-1, keepdims=True), 1e-15)
        change = change.reshape(turned.shape)
        along = (turned.conj() * change).real.sum(axis=-1, keepdims=True)
        return np.asarray((change - along * turned).ravel())

    def _fill_slopes(self) -> Single:
        _, probes, feeds, _ = self._slopes.shape
        size = max(_VALUES_AT_ONCE // (probes * feeds * len(self.model.tunable)), 1)
        for start in range(0, len(self._slopes), size):
            self._tick(0)
            rows = slice(start, start + size)
            slopes = Slopes(self.model, self._solved, rows)
            for group, where in self.model.unknowns.where.items():
                if where.start < where.stop <= self._free:
                    self._slopes[rows, ..., where] = slopes.by(group)
        self._slopes.swapaxes(1, 2)[~self.model.seen.fitted[self._patterns]] = 0
        return self._slopes.reshape(-1, self._free)

    def _evaluate(self, values: Complex) -> tuple[Solved, Complex]:
        # A wild trial step may overflow. Its cost is then not a number, and it is refused.
        with np.errstate(all="ignore"):
            solved, seen = self.model.solve(values, self._patterns, self._tick), self.model.seen
            return solved, seen.misses(
                solved.readings.astype(np.complex128), self._patterns, seen.fitted
            )

    def _cost(self, values: Complex, misses: Complex, noise: float) -> float:
        return _power(misses) / noise + float(np.abs(values) ** 2 @ (1 / self.variances))


def _power(misses: Complex) -> float:
    return float(np.vdot(misses, misses).real)
