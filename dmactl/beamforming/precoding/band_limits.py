"""Amplifier limits across a band, where they bound the mean over the tones.

One cone program for all tones would grow faster than their number. Instead each limit gets a price,
its Lagrange multiplier, under which the tones separate; the prices that maximise the dual are found
by L-BFGS. Only precoders that were seen to fit are ever returned as fitting.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dmactl.beamforming.precoding.cone import Caps
from dmactl.model.metrics import feed_powers
from dmactl.model.schema import Complexes, Reals

_AIM = 0.999  # of each limit, so that prices which are nearly right already give a fit
_HIGHEST_PRICE = 1e4  # of filling a limit, against the unpriced cost
_STEPS = 60
# From a further price on each feed's Σ|w|² to the best precoders, and their unpriced cost.
Priced = Callable[[Reals], tuple[Complexes, float] | None]


class _NoPrecodersError(Exception):
    """Extreme prices can cost the precoder its precision."""


def fit_to_caps(solve: Priced, caps: Caps, *, least_load: bool) -> tuple[Complexes, Reals] | None:
    """The cheapest precoders that fit or, instead, those of least load; and the prices for them."""
    from scipy.optimize import minimize

    shares, free = caps.shares(), solve(np.zeros(len(caps.chains)))
    if free is None:
        return None
    unit = free[1]
    tried = [(caps.load(free[0]), 1.0, free[0], np.zeros(len(caps.chains)))]

    def loads_at(multipliers: Reals) -> tuple[Reals, float]:
        prices = unit * multipliers @ shares
        if (solved := solve(prices)) is None:
            raise _NoPrecodersError
        loads = shares @ feed_powers(solved[0])
        tried.append((loads.max(), solved[1] / unit, solved[0], prices))
        return loads, solved[1] / unit

    def minus_dual(multipliers: Reals) -> tuple[float, Reals]:
        loads, cost = loads_at(multipliers)
        return -cost - float(multipliers @ (loads - _AIM)), _AIM - loads

    def minus_mean_load(weights: Reals) -> tuple[float, Reals]:
        loads, _ = loads_at(_HIGHEST_PRICE * weights / weights.sum() / tried[0][0])
        mean = weights @ loads / weights.sum()
        return -np.log(mean), (1 - loads / mean) / weights.sum()

    def maximise(dual: Callable[[Reals], tuple[float, Reals]], low: float, high: float) -> None:
        start, bounds = np.full(len(shares), 1 / len(shares)), [(low, high)] * len(shares)
        with suppress(_NoPrecodersError):
            minimize(
                dual, start, jac=True, bounds=bounds, options={"maxfun": _STEPS, "ftol": 1e-11}
            )

    if len(shares) and (least_load or tried[0][0] > 1):
        maximise(minus_mean_load, 1e-6, 1.0)
        if not least_load and min(entry[0] for entry in tried) <= 1:
            maximise(minus_dual, 0.0, _HIGHEST_PRICE)
    if least_load:
        return min(tried, key=lambda entry: entry[0])[2:]
    fitting = [entry for entry in tried if entry[0] <= 1]
    return min(fitting, key=lambda entry: entry[1])[2:] if fitting else None
