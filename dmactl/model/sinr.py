"""SINR, as the paper defines it (eq. 12)."""

import numpy as np

from dmactl.model.schema import Complexes, Reals

# JSON has no -inf, so a user who receives nothing is reported at this level.
SILENCE_DB = -300.0


def sinr_db(received_over_noise: Complexes) -> Reals:
    """Each user's SINR, from `[user][stream]` amplitudes divided by that user's noise amplitude."""
    power = np.abs(received_over_noise) ** 2
    wanted = power.diagonal().copy()
    np.fill_diagonal(power, 0)  # not sum minus wanted, which loses a deep null to rounding
    ratio = np.maximum(wanted / (power.sum(axis=1) + 1), 10 ** (SILENCE_DB / 10))
    return np.asarray(10 * np.log10(ratio))
