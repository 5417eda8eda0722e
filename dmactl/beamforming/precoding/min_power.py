"""The exact minimum-power precoder for fixed weights (eq. 15)."""

import numpy as np

from dmactl.beamforming.kernels.duality import downlink_powers, solve_uplink
from dmactl.model.schema import Complexes, Reals

_TOLERANCE = 1e-8


def min_power_precoders(gains: Complexes, costs: Reals, targets: Reals) -> Complexes | None:
    """Minimise Σ costs[i] |w[i, m]|² subject to the linear SINR targets; None if infeasible.

    `gains` is `[user][feed]`, divided by each user's noise amplitude. A feed that costs nothing
    is dead, and gets no signal. Returns `[feed][user]`.
    """
    solved = solve_precoder(gains, costs, targets)
    return solved and solved[0]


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
