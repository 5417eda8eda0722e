"""The exact minimum-power precoder for one pattern (eq. 15), on one tone or on each of several."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dmactl.beamforming.kernels.duality import downlink_powers, solve_uplink
from dmactl.model.metrics import Metric, unit_basis
from dmactl.model.schema import Complexes, Reals

_TOLERANCE = 1e-8
# From gains `[user][feed]`, a cost for each feed and the targets, to precoders or None.
Engine = Callable[[Complexes, Reals, Reals], Complexes | None]


def min_power_precoders(
    gains: Complexes, costs: Metric, targets: Reals, engine: Engine | None = None
) -> Complexes | None:
    """Minimise the power in the metric `costs` under the linear SINR targets; None if infeasible.

    `gains` is `[user][feed]` or `[tone][user][feed]`, divided by each user's noise amplitude. A
    feed that costs nothing is dead, and gets no signal. Returns `[...][feed][user]`.
    """
    if costs.ndim == 2:
        return precoders_in_basis(gains, unit_basis(costs), targets, engine)
    if engine is not None:
        by_tone = [engine(tone, costs, targets) for tone in gains.reshape(-1, *gains.shape[-2:])]
        if any(precoders is None for precoders in by_tone):
            return None
        return np.array(by_tone).reshape(gains.swapaxes(-1, -2).shape)
    solved = solve_precoder(gains, costs, targets)
    return solved and solved[0]


def precoders_in_basis(
    gains: Complexes, basis: Complexes, targets: Reals, engine: Engine | None = None
) -> Complexes | None:
    """The same where `basis @ x` costs ‖x‖². The basis may differ from tone to tone."""
    x = min_power_precoders(gains @ basis, np.ones(basis.shape[-1]), targets, engine)
    return None if x is None else basis @ x


def solve_precoder(
    gains: Complexes, costs: Reals, targets: Reals
) -> tuple[Complexes, Reals] | None:
    """The precoders, and the uplink powers λ, which are the SINR constraints' multipliers."""
    matched = (gains * (1 / np.where(costs > 0, costs, np.inf))).conj().swapaxes(-1, -2)
    grams = gains @ matched
    uplink, powers, errors = (
        np.zeros(grams.shape[:-1]),
        np.empty(grams.shape[:-1]),
        np.empty_like(grams),
    )
    tones: Any = range(len(gains)) if gains.ndim == 3 else [...]
    for tone in tones:
        if not solve_uplink(grams[tone], targets, uplink[tone], errors[tone], _TOLERANCE):
            return None
    beams = matched @ (np.sqrt(uplink)[..., None] * errors)
    # Powers come from what the beams really deliver, so rounding above cannot miss a target.
    received = gains @ beams
    for tone in tones:
        if not downlink_powers(received[tone], targets, powers[tone]):
            return None
    precoders = beams * np.sqrt(powers)[..., None, :]
    return (precoders, uplink) if np.isfinite(precoders).all() else None
