"""Which way round an element's two states are.

A probe sees only their difference, whose sign a feed's chain can explain. But an element that
radiates takes from the guided wave. With the states exchanged, it would seem to add to it.
"""

from dataclasses import dataclass

import numpy as np

from dmactl_calibration.fitting.observations import Complex
from dmactl_calibration.fitting.outcome import Misfit

_DEVIATIONS = 5.0
_LEAST_LOADING = 2e-3
_LEAST_IN_PHASE = 0.3
_CLEARLY_WORSE = 2.0
_CLEARLY_NEARER = 1.15


@dataclass(frozen=True)
class Loading:
    """What a fit says that a resonant element takes of the guided wave."""

    kappa: complex
    curve: Complex
    misfit: Misfit
    readings: int

    @property
    def sign(self) -> int:
        """1 if it takes, -1 if it seems to add, and 0 if the readings cannot tell."""
        doubt = _DEVIATIONS * np.sqrt(self.misfit.expected / self.readings)
        taken = self.kappa * np.sign(self.curve.sum())  # a curve's own phase is arbitrary
        least = max(doubt, _LEAST_LOADING, _LEAST_IN_PHASE * abs(taken))
        return int(np.sign(taken.real)) if abs(taken.real) > least else 0


def is_reversed(stated: Loading, exchanged: Loading) -> bool:
    """From a fit with the states as the table has them, and one with them exchanged."""
    ratio = stated.misfit.unexplained / exchanged.misfit.unexplained
    is_passive = exchanged.sign > 0 and stated.sign <= 0
    return ratio > _CLEARLY_WORSE or (is_passive and ratio > 1 / _CLEARLY_WORSE)


def polarity(stated: Complex, fitted: Loading) -> str | None:
    """For the notes: whether the fitted curve is the table's, or that with its states exchanged."""
    if len(stated) != 2:
        return None
    same, exchanged = (abs(np.vdot(fitted.curve, curve)) for curve in (stated, stated[::-1]))
    if fitted.sign <= 0 or max(same, exchanged) < _CLEARLY_NEARER * min(same, exchanged):
        return "unknown"
    return "as stated" if same > exchanged else "reversed"
