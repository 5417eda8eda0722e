"""Focusing on a receiver that reports only its power, one reading at a time.

Patterns are random at first. Then the channel is fitted to the powers so far, every few readings,
and the patterns between are the best one for it with some of its elements drawn anew.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from dmactl.errors import InvalidError
from dmactl.learning import power
from dmactl.learning.readings import FEWEST_PATTERNS, check_size
from dmactl.learning.sounding import power_equation, sounding_patterns
from dmactl.learning.steering import Steering
from dmactl.model.antenna import AntennaModel
from dmactl.model.schema import Complexes, Integers, Reals

_RANDOM_READINGS = 0.5  # for each element, before the first aim
_REDRAWN = (0.7, 0.4)  # the share of elements drawn anew, from the first reading to the last
_NEAREST_DOUBT = 0.1  # of a reading at the best pattern; the farthest has 1 more
_FRESH_STARTS = (0, 1, 2, 4, 8)  # the aims at which another path may replace the belief
_AIMS_BONUS_DB, _LATEST_BONUS_DB = 0.7, 1.0
_MOST_AIMS = 40
_FEWEST_TO_JUDGE, _LEAST_RISE_DB = 32, 0.5


class Focus:
    """Ask for `next_pattern`, set it, `tell` the power, and repeat until `is_done`; then `best`.

    `levels` is the size of each feed's precoder in √mW, one for all or one for each; only the
    phases are searched. The constructor refuses sizes past the limits. It holds only arrays, and
    needs neither numba nor scipy. Now and then `next_pattern` refits, which takes much longer.
    """

    def __init__(
        self, model: AntennaModel, readings: int, levels: ArrayLike = 1.0, seed: int = 0
    ) -> None:
        if readings < 1:
            raise InvalidError("readings: must be at least 1", field="readings")
        check_size(model, max(readings, FEWEST_PATTERNS), power_only=True)
        self.readings, self._model = readings, model
        self._levels = np.broadcast_to(levels, model.aperture.feeds).astype(np.complex128)
        self._generator = np.random.default_rng(seed)
        self._elements = elements = math.prod(model.aperture.shape)
        self._random = sounding_patterns(model, readings, seed).reshape(readings, -1)
        self._steering = Steering(model)
        self._states: list[Integers] = []
        self._precoders: list[Complexes] = []
        self._equations: list[Complexes] = []
        self._powers_dbm: list[float] = []
        self._beliefs: list[power.Belief] = []
        self._aimed: list[int] = []  # the readings that tried the best pattern then known
        first = min(
            max(round(_RANDOM_READINGS * elements), 16), max(readings * 2 // 3, FEWEST_PATTERNS)
        )
        self._refits = set(
            range(first, readings - 4, max(elements // 8, 8, readings // _MOST_AIMS))
        )
        self._refits |= {readings - 1} if readings > FEWEST_PATTERNS else set()

    @property
    def is_done(self) -> bool:
        return len(self._powers_dbm) >= self.readings

    @property
    def powers_dbm(self) -> Reals:
        """Every reading so far, in order."""
        return np.array(self._powers_dbm)

    def next_pattern(self) -> tuple[Integers, Complexes]:
        """States, `[strip][element]`, and a precoder, `[feed][1]`. The same until `tell`."""
        index = len(self._powers_dbm)
        if len(self._states) == index:
            if index in self._refits and np.ptp(self._powers_dbm) > 0:
                states, precoder = self._aim()
                self._aimed.append(index)
            else:
                states, precoder = self._explore(index)
            self._states.append(states)
            self._precoders.append(precoder)
            self._equations.append(power_equation(self._model, states, precoder))
        return self._pattern(index)

    def tell(self, power_dbm: float) -> None:
        """Take the reading. `InvalidError` if it is no power, or if none has ever differed."""
        if not abs(power_dbm) <= 300:
            raise InvalidError(f"the receiver reported {power_dbm}, which is no power in dBm")
        self.next_pattern()
        self._powers_dbm.append(float(power_dbm))
        count = len(self._powers_dbm)
        if count == min(self.readings, max(self._elements, 32)) > 3 and not np.ptp(
            self._powers_dbm
        ):
            raise InvalidError(
                f"the receiver reported a constant {power_dbm:g} dBm under {count} patterns; is it "
                "on, above its floor, and reporting fresh values?"
            )

    def best(self) -> tuple[Integers, Complexes, float]:
        """The best pattern that has been read so far, its precoder, and its reading in dBm."""
        index = self._best_index()
        return *self._pattern(index), self._powers_dbm[index]

    def _best_index(self) -> int:
        """The latest aim knows most, so only a reading higher by more than jitter displaces it."""
        scores = self.powers_dbm
        aimed = [index for index in self._aimed if index < len(scores)]
        scores[aimed] += _AIMS_BONUS_DB
        scores[aimed[-1:]] += _LATEST_BONUS_DB
        return int(scores.argmax())

    def _pattern(self, index: int) -> tuple[Integers, Complexes]:
        states = self._states[index].reshape(self._model.aperture.shape)
        return states.copy(), self._precoders[index][:, None].copy()

    def _explore(self, index: int) -> tuple[Integers, Complexes]:
        """Random at first; later the best aim with a shrinking share of it drawn anew."""
        turns = self._generator.uniform(-np.pi, np.pi, len(self._levels)) * (len(self._levels) > 1)
        if not self._aimed:
            return self._random[index], self._levels * np.exp(1j * turns)
        centre = self._best_index()
        share = np.interp(index, (0, self.readings), _REDRAWN)
        redrawn = self._generator.random(self._elements) < share
        states = np.where(redrawn, self._random[index], self._states[centre])
        return states, self._precoders[centre] * np.exp(0.3j * share * turns)

    def _aim(self) -> tuple[Integers, Complexes]:
        """Refit the channel, and find the best pattern for it."""
        equations = np.array(self._equations)
        amplitudes = power.amplitudes_of(self.powers_dbm - self._powers_dbm[0])
        centre = self._best_index()
        # A table's errors grow with the distance from the pattern at which it is to be used.
        distance = (np.abs(equations - equations[centre]) ** 2).sum(axis=1)
        doubt = _NEAREST_DOUBT + distance / distance.max() if self._aimed else 1.0
        beliefs = [power.improved(each, equations, amplitudes, 2, doubt) for each in self._beliefs]
        if len(self._aimed) in _FRESH_STARTS:
            starts = power.starts(self._model.aperture, equations, amplitudes)
            beliefs += [power.improved(each, equations, amplitudes, 3, doubt) for each in starts]
        self._beliefs = [min(beliefs, key=lambda belief: belief.cost)]
        start = self._states[self._aimed[-1]] if self._aimed else None
        states, precoder = self._steering.best(self._beliefs[0].unknowns, self._levels, start)
        return states, precoder * np.exp(-1j * np.angle(precoder[0]))


def progress_warnings(powers_dbm: Reals) -> list[str]:
    """The last readings are near the best pattern, so they should be well above the first."""
    if len(powers_dbm) < _FEWEST_TO_JUDGE:
        return []
    count = min(len(powers_dbm) // 4, 24)
    first, last = powers_dbm[:count], powers_dbm[-count:]
    error_db = math.sqrt((first.var(ddof=1) + last.var(ddof=1)) / count)
    if last.mean() - first.mean() > max(2 * error_db, _LEAST_RISE_DB):
        return []
    return [
        "the readings did not clearly rise as the search went on, so this pattern may be no better "
        "than a random one; check that the receiver hears the antenna and reports dBm, or take "
        "more readings"
    ]
