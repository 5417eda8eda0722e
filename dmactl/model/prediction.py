"""The figures that follow from a pattern and its precoders, as keys of a solution.

With a `band`, precoders are `[tone][feed][stream]`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dmactl.errors import InvalidError
from dmactl.model.amplifiers import Amplifiers
from dmactl.model.antenna import Moments
from dmactl.model.aperture import Aperture
from dmactl.model.channels import band_of, channels_of, leaks_of
from dmactl.model.schema import Complexes, Reals
from dmactl.model.sinr import sinr_keys
from dmactl.model.tones import interpolated
from dmactl.model.users import User, noise_amplitudes

# A coupled model's level rests on the probe's stated gain, which is seldom known better than this.
_LEVEL_TOLERANCE = 10 ** (1 / 10)


def transmission(
    aperture: Aperture,
    moments: Moments,
    precoders: Complexes,
    band: Reals | None = None,
    amplifiers: Amplifiers | None = None,
) -> dict[str, Any]:
    """The precoders, the powers that they take, and `warnings` about those.

    The `amplifiers` limit a band's mean. A program that knows nothing of tones sends the carrier's
    precoders alone, so those are scaled down if they would not fit by themselves.
    """
    radiated_mw = moments.radiated_power_mw(precoders)
    drive_mw = float(aperture.drive_power_mw(precoders).sum())
    keys = precoder_keys(precoders, band)
    if band is not None and amplifiers is not None:
        load = amplifiers.load(aperture, keys["precoders"]) * (1 + 1e-9)
        keys["precoders"] /= max(load, 1) ** 0.5
    return keys | {
        "emission": moments.emission(keys["precoders"]) if moments.is_coupled else None,
        "radiated_power_mw": radiated_mw,
        "drive_power_mw": drive_mw,
        "warnings": _power_warnings(radiated_mw, drive_mw, moments.is_coupled),
    }


def precoder_keys(precoders: Complexes, band: Reals | None) -> dict[str, Any]:
    if band is None:
        return {"precoders": precoders}
    at_carrier = interpolated(band, precoders, np.zeros(1))[0]
    return {"precoders": at_carrier, "offsets_hz": band, "tone_precoders": precoders}


def reception(
    aperture: Aperture,
    moments: Moments,
    precoders: Complexes | None,
    users: Sequence[User],
    band: Reals | None = None,
) -> dict[str, Any]:
    """The users, one for each stream, and the SINR that each should get."""
    if precoders is None or len(users) != precoders.shape[-1]:
        raise InvalidError("users: give precoders too, with one stream for each", field="users")
    band = band_of(aperture, users, band)
    gains = moments.gains(channels_of(aperture, users, band), leaks_of(aperture, users, band))
    keys = sinr_keys(gains @ precoders / noise_amplitudes(users)[:, None])
    if precoders.ndim == 2:  # the same precoders on each of the users' tones
        keys["tone_sinr_db"] = None
    return {"users": [user.summary() for user in users], **keys}


def _power_warnings(radiated_mw: float, drive_mw: float, is_coupled: bool) -> list[str]:
    if radiated_mw <= drive_mw * (_LEVEL_TOLERANCE if is_coupled else 1 + 1e-9):
        return []
    if is_coupled:
        return [
            "radiated power exceeds drive power, so the table's level is too high; check the "
            "probe's gain and element_coupling, and calibrate again"
        ]
    return [
        "radiated power exceeds drive power, so the uncoupled model does not hold for this "
        "pattern; check element_coupling, or calibrate a coupled model"
    ]
