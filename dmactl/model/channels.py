"""Each user's channel and leak, at the carrier or on each tone of a band."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dmactl.errors import InvalidError
from dmactl.model.aperture import Aperture
from dmactl.model.schema import Complexes, Reals, with_shape
from dmactl.model.users import User

_WIDEST_SHARE = 0.5  # of the carrier, either way


def band_of(
    aperture: Aperture, users: Sequence[User], offsets_hz: Sequence[float] | Reals | None = None
) -> Reals | None:
    """The tones to serve: those asked for, or those of the measured channels. They must agree."""
    given = [user.offsets_hz for user in users if user.offsets_hz]
    if offsets_hz is None and not given:
        return None
    band = np.array(given[0] if offsets_hz is None else offsets_hz, dtype=np.float64)
    if np.abs(band).max() > _WIDEST_SHARE * aperture.frequency_hz:
        raise InvalidError(
            f"offsets_hz: {np.abs(band).max():g} Hz is over half the carrier frequency; give "
            "offsets from the carrier, not frequencies",
            field="offsets_hz",
        )
    for index, user in enumerate(users):
        own = user.offsets_hz or []
        if user.channel is not None and (len(own) != len(band) or not np.allclose(own, band)):
            raise InvalidError(
                f"users[{index}]: its channel is for {_described(own)}, but the band has "
                f"{_described(band.tolist())}; measure all users on the same tones",
                field=f"users[{index}]",
            )
    return band


def _described(offsets_hz: list[float]) -> str:
    if len(offsets_hz) < 2:
        return f"one tone at {offsets_hz[0] / 1e6:g} MHz" if offsets_hz else "the carrier alone"
    return f"{len(offsets_hz)} tones from {offsets_hz[0] / 1e6:g} to {offsets_hz[-1] / 1e6:g} MHz"


def channels_of(aperture: Aperture, users: Sequence[User], band: Reals | None = None) -> Complexes:
    """`[user][strip][element]`, or `[tone][user][strip][element]` for a band from `band_of`."""
    places_m = [user.location_m or (0.0, 0.0, 0.0) for user in users]
    if band is None:
        channels, axes = aperture.channel(places_m), "[strip][element]"
    else:
        channels = np.array([channel_off_carrier(aperture, places_m, tone) for tone in band])
        axes = "[tone][strip][element]"
    for index, user in enumerate(users):
        own = channels[..., index, :, :]
        if user.channel is not None:
            own[:] = with_shape(user.channel, own.shape, f"users[{index}].channel", axes)
        elif user.learnt is not None:
            raise InvalidError(
                f"users[{index}].learnt: only a daemon stores learnt users; give a channel here",
                field=f"users[{index}].learnt",
            )
    return channels


def channel_off_carrier(aperture: Aperture, places_m: ArrayLike, offset_hz: float) -> Complexes:
    """The channel to places at another frequency, as seen through the carrier's moments.

    A table holds the carrier only, so the guide's change of phase is put into the channel, as if
    the guide had no dispersion. How the elements themselves change is unknown, and left to trims.
    """
    if offset_hz == 0:
        return aperture.channel(places_m)
    ratio = 1 + offset_hz / aperture.frequency_hz
    moved = aperture.model_copy(update={"frequency_hz": ratio * aperture.frequency_hz})
    along_m = np.arange(aperture.elements_per_strip) * aperture.element_spacing_m
    turn_rad = (ratio - 1) * aperture.propagation_rad_per_m * along_m
    return np.asarray(moved.channel(places_m) * np.exp(-1j * turn_rad))


def leaks_of(
    aperture: Aperture, users: Sequence[User], band: Reals | None = None
) -> Complexes | None:
    """`[user][feed]` or `[tone][user][feed]`; None if no user has one."""
    if all(user.leak is None for user in users):
        return None
    tones, axes = ((), "[feed]") if band is None else (band.shape, "[tone][feed]")
    leaks = np.zeros((*tones, len(users), aperture.feeds), dtype=np.complex128)
    for index, user in enumerate(users):
        if user.leak is not None:
            own = leaks[..., index, :]
            own[:] = with_shape(user.leak, own.shape, f"users[{index}].leak", axes)
    return leaks
