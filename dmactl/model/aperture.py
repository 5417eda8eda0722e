"""The aperture: its geometry, its guided wave and its near-field channel."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from dmactl.model.metrics import feed_powers
from dmactl.model.schema import Complexes, Number, Reals, Schema, WholeNumber

LIGHT_M_PER_S = 299_792_458.0
_PAPER_FREQUENCY_HZ = 28e9
_PAPER_HALF_WAVELENGTH_M = LIGHT_M_PER_S / _PAPER_FREQUENCY_HZ / 2
_GUIDE_KEYS = ("attenuation_per_m", "propagation_rad_per_m")


class Aperture(Schema):
    """The antenna's geometry and guide. The defaults are the paper's antenna."""

    strips: WholeNumber = Field(16, ge=1, le=1024, description="Strips, side by side.")
    elements_per_strip: WholeNumber = Field(16, ge=1, le=4096, description="Elements on a strip.")
    feeds: WholeNumber = Field(
        16,
        ge=1,
        le=1024,
        description="RF chains. Consecutive strips share one through an equal, in-phase divider, "
        "so it must divide `strips`. Default: one for each strip.",
    )
    frequency_hz: Number = Field(
        _PAPER_FREQUENCY_HZ, ge=1e6, le=1e13, description="Carrier frequency."
    )
    element_spacing_m: Number = Field(
        _PAPER_HALF_WAVELENGTH_M,
        gt=0,
        le=100,
        description="Pitch along a strip. Default: half a wavelength.",
    )
    strip_spacing_m: Number = Field(
        _PAPER_HALF_WAVELENGTH_M,
        gt=0,
        le=100,
        description="Pitch between strips. Default: half a wavelength.",
    )
    gain_exponent: Number = Field(
        2.0, ge=0, le=100, description="g in an element's gain, 2(g + 1) cos^g."
    )
    attenuation_per_m: Number = Field(
        0.6, ge=0, le=1e4, description="The guide's loss in Np/m. Required away from 28 GHz."
    )
    propagation_rad_per_m: Number = Field(
        827.67, ge=0, le=1e7, description="The guide's phase constant. Required away from 28 GHz."
    )
    element_coupling: Number = Field(
        0.05,
        ge=1e-9,
        le=1,
        description="Share of the guided power that one resonant element radiates.",
    )

    @model_validator(mode="before")
    @classmethod
    def _follow_frequency(cls, keys: Any) -> Any:
        frequency_hz = keys.get("frequency_hz") if isinstance(keys, dict) else None
        if not isinstance(frequency_hz, int | float) or not 1e6 <= frequency_hz <= 1e13:
            return keys  # absent, or about to be refused by its own field
        missing = [key for key in _GUIDE_KEYS if key not in keys]
        if missing and frequency_hz != _PAPER_FREQUENCY_HZ:
            raise ValueError(
                f"give {' and '.join(missing)} for your guide at {frequency_hz / 1e9:g} GHz; "
                "the defaults hold at 28 GHz only"
            )
        spacing_m = LIGHT_M_PER_S / frequency_hz / 2
        return {"element_spacing_m": spacing_m, "strip_spacing_m": spacing_m} | keys

    @model_validator(mode="after")
    def _share_the_strips(self) -> Self:
        if "feeds" not in self.model_fields_set:
            vars(self)["feeds"] = self.strips
        if self.strips % self.feeds:
            raise ValueError(f"feeds = {self.feeds} must divide strips = {self.strips}")
        return self

    @model_serializer(mode="wrap")
    def _without_default_feeds(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """So that a dump with other strips is still an aperture, and stored digests hold."""
        keys: dict[str, Any] = dump(self)
        if self.feeds == self.strips:
            keys.pop("feeds", None)
        elif "strips" in keys:
            keys["feeds"] = self.feeds  # even 16, which `exclude_defaults` would drop
        return keys

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """As pydantic's, except that one feed for each strip stays one for each."""
        copy = super().model_copy(update=update, deep=deep)
        if self.feeds == self.strips and "feeds" not in (update or {}):
            vars(copy)["feeds"] = copy.strips
        return copy

    @property
    def strips_per_feed(self) -> int:
        return self.strips // self.feeds

    @property
    def shape(self) -> tuple[int, int]:
        return self.strips, self.elements_per_strip

    @property
    def wavelength_m(self) -> float:
        return LIGHT_M_PER_S / self.frequency_hz

    @property
    def fraunhofer_distance_m(self) -> float:
        """2L²/λ, with L the diagonal between the corner elements."""
        length_m = (self.elements_per_strip - 1) * self.element_spacing_m
        width_m = (self.strips - 1) * self.strip_spacing_m
        return 2 * (length_m**2 + width_m**2) / self.wavelength_m

    def guide(self) -> Complexes:
        """The guided wave at each element of a strip: the diagonal of the paper's H."""
        distance_m = np.arange(self.elements_per_strip) * self.element_spacing_m
        return np.exp(-complex(self.attenuation_per_m, self.propagation_rad_per_m) * distance_m)

    def channel(self, position_m: ArrayLike) -> Complexes:
        """Spherical-wave gain to points `[...][xyz]`, as `[...][strip][element]` (eq. 1 and 2)."""
        point = np.asarray(position_m, dtype=np.float64)[..., None, None]
        along_m = point[..., 0, :, :] - _centred(self.elements_per_strip, self.element_spacing_m)
        across_m = point[..., 1, :, :] - _centred(self.strips, self.strip_spacing_m)[:, None]
        height_m = point[..., 2, :, :]
        # The floor keeps a point that lies on an element, and so receives nothing, finite.
        distance_m = np.sqrt(along_m**2 + (across_m**2 + (height_m**2 + 1e-60)))
        peak_m = math.sqrt(2 * (self.gain_exponent + 1)) * self.wavelength_m / (4 * math.pi)
        amplitude = (np.abs(height_m) / distance_m) ** (self.gain_exponent / 2)
        amplitude *= peak_m * (height_m > 0) / distance_m
        turns = distance_m / self.wavelength_m
        turns -= np.rint(turns)  # sines of small angles are quicker
        return np.asarray(amplitude * np.exp(turns * (-2j * math.pi)))

    def drive_power_mw(self, precoders: Complexes) -> Reals:
        """What each feed's amplifier supplies. For `[tone][feed][stream]`, the mean over tones."""
        return feed_powers(precoders) / self.element_coupling


def _centred(count: int, spacing_m: float) -> Reals:
    return (np.arange(count, dtype=np.float64) - (count - 1) / 2) * spacing_m
