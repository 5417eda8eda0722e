"""Users: where each is, and what it needs."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from dmactl.model.schema import (
    BareOrList,
    ComplexArray,
    Name,
    Number,
    Reals,
    Schema,
)
from dmactl.model.tones import Offsets

_Coordinate = Annotated[Number, Field(ge=-1e9, le=1e9)]


class User(Schema):
    """One receiver. Place it by `range_m` and `theta_deg`, `position_m`, `channel` or `learnt`."""

    sinr_db: Number = Field(ge=-60, le=90, description="SINR target.")
    noise_dbm: Number = Field(-75.0, ge=-200, le=60, description="Noise power at the receiver.")
    range_m: Number | None = Field(None, gt=0, le=1e9, description="From the aperture's centre.")
    theta_deg: Number | None = Field(
        None, ge=-180, le=180, description="From boresight; may be negative."
    )
    phi_deg: Number | None = Field(
        None, ge=-360, le=360, description="From +x, along the strips, toward +y. Default 0."
    )
    position_m: tuple[_Coordinate, _Coordinate, _Coordinate] | None = Field(
        None, description="`[x, y, z]`; the antenna radiates toward +z."
    )
    channel: ComplexArray | None = Field(
        None,
        description="Measured gain, `[strip][element]`, without the guide. With `offsets_hz`, "
        "`[tone][strip][element]`.",
    )
    learnt: Name | None = Field(None, description="A receiver that `sound` or `learn` has stored.")
    leak: ComplexArray | None = Field(
        None,
        description="With `channel`: the gain from each feed that no pattern changes, `[feed]` or "
        "`[tone][feed]`.",
    )
    offsets_hz: Offsets | None = Field(
        None, description="With `channel`: the tones that it was measured at, from the carrier."
    )
    position_error_m: Number | None = Field(
        None, ge=0, le=1e9, description="Keep the target anywhere within this distance."
    )
    channel_error_db: Number | None = Field(
        None,
        ge=-200,
        lt=0,
        description="Keep the target under any channel error up to this energy, relative to the "
        "channel's own.",
    )
    name: Name | None = Field(None, description="A label for tables, plots and errors.")

    @model_validator(mode="before")
    @classmethod
    def _drop_empty_fields(cls, keys: Any) -> Any:
        # In a MATLAB struct array, a field that only some users have is [] in the others.
        if not isinstance(keys, dict):
            return keys
        return {
            key: value
            for key, value in keys.items()
            if not (isinstance(value, list) and not value and key in cls.model_fields)
        }

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        polar = (self.range_m, self.theta_deg, self.phi_deg) != (None, None, None)
        # The daemon fills in a learnt user's channel on its way to the solver.
        measured = self.channel is not None or self.learnt is not None
        if polar + (self.position_m is not None) + measured != 1:
            raise ValueError(
                "give exactly one of range_m with theta_deg, position_m, channel, or learnt"
            )
        if self.channel is None and (self.leak is not None or self.offsets_hz):
            raise ValueError("leak and offsets_hz go only with channel")
        if polar and (self.range_m is None or self.theta_deg is None):
            raise ValueError("range_m and theta_deg are both required")
        if self.position_error_m and (measured or self.channel_error_db):
            raise ValueError(
                "position_error_m goes with neither channel, learnt nor channel_error_db"
            )
        return self

    @property
    def location_m(self) -> tuple[float, float, float] | None:
        """`[x, y, z]` however the place was given; None for a measured channel."""
        return location_of(vars(self))

    def summary(self) -> dict[str, Any]:
        """The keys that are set, without a measured channel, which can be megabytes."""
        return {
            key: value
            for key, value in vars(self).items()
            if value is not None and key not in ("channel", "leak", "offsets_hz")
        }


Users = Annotated[list[User], BareOrList, Field(min_length=1)]


def location_of(user: Mapping[str, Any]) -> tuple[float, float, float] | None:
    """`User.location_m`, from a user's keys or its summary."""
    if user.get("range_m") is None:
        position_m = user.get("position_m")
        return position_m and (position_m[0], position_m[1], position_m[2])
    theta, phi = math.radians(user["theta_deg"]), math.radians(user.get("phi_deg") or 0.0)
    across_m = user["range_m"] * math.sin(theta)
    # cos 90° evaluates to 6e-17, which would make a user in the plane look reachable.
    height_m = 0.0 if abs(user["theta_deg"]) == 90 else user["range_m"] * math.cos(theta)
    return across_m * math.cos(phi), across_m * math.sin(phi), height_m


def is_whole(summary: Mapping[str, Any]) -> bool:
    """Whether a user can be served again from its summary, which leaves out a measured channel."""
    return any(summary.get(key) is not None for key in ("range_m", "position_m", "learnt"))


def noise_amplitudes(users: Sequence[User]) -> Reals:
    """Each user's noise in √mW."""
    return np.array([10 ** (user.noise_dbm / 20) for user in users])


def linear_targets(users: Sequence[User]) -> Reals:
    return np.array([10 ** (user.sinr_db / 10) for user in users])
