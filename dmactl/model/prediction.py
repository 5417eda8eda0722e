"""The figures that follow from a pattern and its precoders, as keys of a solution."""

from collections.abc import Sequence
from typing import Any

from dmactl.errors import InvalidError
from dmactl.model.antenna import Moments
from dmactl.model.aperture import Aperture
from dmactl.model.channels import channels_of, leaks_of
from dmactl.model.schema import Complexes
from dmactl.model.sinr import sinr_db
from dmactl.model.users import User, noise_amplitudes


def transmission(aperture: Aperture, moments: Moments, precoders: Complexes) -> dict[str, Any]:
    """The precoders, the powers that they take, and `warnings` about those."""
    radiated_mw = moments.radiated_power_mw(precoders)
    drive_mw = float(aperture.drive_power_mw(precoders).sum())
    return {
        "precoders": precoders,
        "radiated_power_mw": radiated_mw,
        "drive_power_mw": drive_mw,
        "warnings": _power_warnings(radiated_mw, drive_mw),
    }


def reception(
    aperture: Aperture, moments: Moments, precoders: Complexes | None, users: Sequence[User]
) -> dict[str, Any]:
    """The users, one for each stream, and the SINR that each should get."""
    if precoders is None or len(users) != precoders.shape[-1]:
        raise InvalidError("users: give precoders too, with one stream for each", field="users")
    received = moments.gains(channels_of(aperture, users), leaks_of(aperture, users)) @ precoders
    return {
        "users": [user.summary() for user in users],
        "sinr_db": sinr_db(received / noise_amplitudes(users)[:, None]),
    }


def _power_warnings(radiated_mw: float, drive_mw: float) -> list[str]:
    if radiated_mw <= drive_mw * (1 + 1e-9):
        return []
    return [
        "radiated power exceeds drive power, so the uncoupled model does not hold for this "
        "pattern; check element_coupling, or calibrate a coupled model"
    ]
