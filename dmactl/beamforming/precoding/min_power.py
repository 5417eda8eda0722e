"""The exact minimum-power precoder for one pattern (eq. 15), on one tone or on each of several."""

from collections.abc import Callable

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
    if gains.ndim == 3:
        by_tone = []
        for tone in gains:
            if (precoders := min_power_precoders(tone, costs, targets, engine)) is None:
                return None
            by_tone.append(precoders)
        return np.array(by_tone)
    if engine is not None:
        return engine(gains, costs, targets)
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
    inverse_costs = np.divide(1, costs, out=np.zeros(len(costs)), where=costs > 0)
    matched = (gains * inverse_costs).conj().T
    users = len(targets)
    uplink, powers = np.zeros(users), np.empty(users)
    errors = np.empty((users, users), dtype=np.complex128)
    if not solve_uplink(gains @ matched, targets, uplink, errors, _TOLERANCE):
        return None
    beams = matched @ (np.sqrt(uplink)[:, None] * errors)
    # Powers come from what the beams really deliver, so rounding above cannot miss a target.
    if not downlink_powers(gains @ beams, targets, powers):
        return None
    precoders = beams * np.sqrt(powers)
    return (precoders, uplink) if np.isfinite(precoders).all() else None
