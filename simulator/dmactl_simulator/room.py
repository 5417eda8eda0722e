"""Where the elements are, and how their waves cross an empty room."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

_LIGHT_M_PER_S = 299_792_458.0


@dataclass(frozen=True)
class Layout:
    """The antenna as built. All fields but the last are the configuration's `[aperture]` keys."""

    strips: int
    elements_per_strip: int
    frequency_hz: float
    element_spacing_m: float
    strip_spacing_m: float
    gain_exponent: float
    attenuation_per_m: float
    propagation_rad_per_m: float
    element_coupling: float
    feeds: int | None = None  # one for each strip
    # Each element's distance from its place in the drawing, shaped as `positions_m`.
    misplaced_m: NDArray[np.float64] | float = field(default=0.0, compare=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.strips, self.elements_per_strip

    @property
    def feed_count(self) -> int:
        return self.feeds or self.strips

    @property
    def divider(self) -> NDArray[np.float64]:
        """The wave that enters each strip for a unit wave at each feed, `[strip][feed]`."""
        sharing = self.strips // self.feed_count
        return np.asarray(np.eye(self.feed_count).repeat(sharing, axis=0) / np.sqrt(sharing))

    @property
    def feed_distance_m(self) -> NDArray[np.float64]:
        """How far along its strip each element lies from the first."""
        return self.element_spacing_m * np.arange(self.elements_per_strip, dtype=np.float64)

    @property
    def positions_m(self) -> NDArray[np.float64]:
        """From the centre: x along the strips, then y across them, `[2][strip][element]`."""
        along_m = self.feed_distance_m
        across_m = self.strip_spacing_m * np.arange(self.strips, dtype=np.float64)
        drawn_m = np.array(np.meshgrid(along_m - along_m.mean(), across_m - across_m.mean()))
        return np.asarray(drawn_m + self.misplaced_m)

    @property
    def feed_wave(self) -> NDArray[np.complex128]:
        """The wave at each element of an unloaded strip, for a unit wave at its feed."""
        decay_per_m = complex(self.attenuation_per_m, self.propagation_rad_per_m)
        return np.exp(-decay_per_m * self.feed_distance_m.astype(np.complex128))

    @property
    def wavenumber_rad_per_m(self) -> float:
        return 2 * np.pi * self.frequency_hz / _LIGHT_M_PER_S

    def at(self, frequency_hz: float | None) -> "Layout":
        """The same antenna at another frequency, with a guide that has no dispersion."""
        if frequency_hz is None:
            return self
        propagation = self.propagation_rad_per_m * frequency_hz / self.frequency_hz
        return replace(self, frequency_hz=frequency_hz, propagation_rad_per_m=propagation)

    def paths_to(self, position_m: ArrayLike) -> NDArray[np.complex128]:
        """Free-space gain from each element to a point, `[strip][element]`."""
        x_m, y_m, z_m = np.asarray(position_m, dtype=np.float64)
        along_m, across_m = self.positions_m
        length_m = np.hypot(np.hypot(y_m - across_m, x_m - along_m), z_m)
        if z_m <= 0:  # behind the ground plane
            return np.zeros(self.shape, dtype=np.complex128)
        phase_rad = self.wavenumber_rad_per_m * length_m
        directivity = 2 * (self.gain_exponent + 1) * (z_m / length_m) ** self.gain_exponent
        return np.asarray(np.sqrt(directivity) * np.exp(-1j * phase_rad) / (2 * phase_rad))

    def power_through_sky_mw(self, fields: NDArray[np.complex128]) -> float:
        """What receivers all over the sky would collect, of fields `[element][stream]` in √mW."""
        return float(np.vdot(fields, self._overlap @ fields).real)

    @cached_property
    def _overlap(self) -> NDArray[np.float64]:
        """The mean over the sky of an element's gain, times the phase between two elements."""
        from scipy.special import hyp0f1

        along_m, across_m = self.positions_m.reshape(2, -1)
        apart_m = np.hypot(along_m[:, None] - along_m, across_m[:, None] - across_m)
        order = (self.gain_exponent + 3) / 2  # Sonine's integral, for a gain of cos^g
        return np.asarray(hyp0f1(order, -((self.wavenumber_rad_per_m * apart_m) ** 2) / 4))
