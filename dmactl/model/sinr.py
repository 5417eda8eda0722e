"""SINR, as the paper defines it (eq. 12)."""

from typing import Any

import numpy as np

from dmactl.model.schema import Complexes, Reals

# JSON has no -inf, so a user who receives nothing is reported at this level.
SILENCE_DB = -300.0


def sinr_db(received_over_noise: Complexes) -> Reals:
    """Each user's SINR, from `[...][user][stream]` amplitudes over that user's noise amplitude."""
    power = np.abs(received_over_noise) ** 2
    own = np.einsum("...kk->...k", power)
    wanted = own.copy()
    own[:] = 0  # not sum minus wanted, which loses a deep null to rounding
    ratio = np.maximum(wanted / (power.sum(axis=-1) + 1), 10 ** (SILENCE_DB / 10))
    return np.asarray(10 * np.log10(ratio))


def sinr_keys(received_over_noise: Complexes, prefix: str = "") -> dict[str, Any]:
    """`sinr_db` and `tone_sinr_db` of a solution. With tones, the first is each user's worst."""
    values_db = sinr_db(received_over_noise)
    if values_db.ndim == 1:
        return {f"{prefix}sinr_db": values_db, f"{prefix}tone_sinr_db": None}
    return {f"{prefix}sinr_db": values_db.min(axis=0), f"{prefix}tone_sinr_db": values_db}
