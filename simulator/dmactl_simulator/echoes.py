"""A furnished room: echoes that arrive late and from elsewhere, and leaks from the feeds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmactl_simulator.room import Layout

_LIGHT_M_PER_S = 299_792_458.0
_FOLLOWING = 0.5  # how far an echo's direction moves with the receiver's


@dataclass(frozen=True)
class Room:
    """The default is empty. Everything follows from `seed`, and varies smoothly with position.

    Each echo comes from an image of the receiver, up to `delay_ns` later than the direct path.
    Together they bring `echo_db` of its energy. `leak_db` is what passes straight from a feed to
    a receiver, against the direct paths of one strip's elements added in power.
    """

    seed: int = 0
    echoes: int = 0
    echo_db: float = -6.0
    delay_ns: float = 20.0
    leak_db: float | None = None

    def paths_to(self, layout: Layout, position_m: ArrayLike) -> NDArray[np.complex128]:
        """Gain from each element to a point, `[strip][element]`, at the layout's frequency."""
        place_m = np.asarray(position_m, dtype=np.float64)
        direct = layout.paths_to(place_m)
        if not self.echoes or not direct.any():
            return direct
        range_m = np.linalg.norm(place_m)
        rays, gains, delays_s = self._images
        rays = rays + _FOLLOWING * place_m / range_m
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        images_m = rays * (range_m + _LIGHT_M_PER_S * delays_s)[:, None]
        echoed = np.array([layout.paths_to(image_m) for image_m in images_m])
        levels = np.linalg.norm(direct) / np.linalg.norm(echoed, axis=(1, 2)).clip(1e-300)
        return np.asarray(direct + np.tensordot(gains * levels, echoed, 1))

    def leaks_to(self, layout: Layout, position_m: ArrayLike) -> NDArray[np.complex128]:
        """Gain from each feed to a point that no pattern changes, `[feed]`."""
        if self.leak_db is None:
            return np.zeros(layout.feed_count, dtype=np.complex128)
        draws = np.random.default_rng([self.seed, 1]).normal(size=(layout.feed_count, 5))
        # Connectors radiate, from about ten elements around the aperture's centre.
        sources_m = draws[:, :3] * [10, 10, 0] * layout.element_spacing_m
        lengths_m = np.linalg.norm(np.asarray(position_m) - sources_m, axis=1)
        level = np.linalg.norm(layout.paths_to(position_m)) / np.sqrt(2 * layout.strips)
        gains = level * 10 ** (self.leak_db / 20) * (draws[:, 3] + 1j * draws[:, 4])
        return np.asarray(gains * np.exp(-1j * layout.wavenumber_rad_per_m * lengths_m))

    def links_to(
        self, layout: Layout, positions_m: Sequence[ArrayLike]
    ) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
        """Paths, `[receiver][strip][element]`, and leaks, `[receiver][feed]`."""
        paths = [self.paths_to(layout, place_m) for place_m in positions_m]
        return np.array(paths), np.array([self.leaks_to(layout, each) for each in positions_m])

    @cached_property
    def _images(self) -> tuple[NDArray[np.float64], NDArray[np.complex128], NDArray[np.float64]]:
        generator = np.random.default_rng([self.seed, 0])
        height, azimuth, turn, delay = generator.random((4, self.echoes))
        height = 0.3 + 0.7 * height
        across = np.sqrt(1 - height**2) * np.exp(2j * np.pi * azimuth)
        gains = np.sqrt(generator.exponential(size=self.echoes)) * np.exp(2j * np.pi * turn)
        gains *= 10 ** (self.echo_db / 20) / np.linalg.norm(gains)
        delays_s = (0.1 + 0.9 * delay) * self.delay_ns * 1e-9
        return np.c_[across.real, across.imag, height], gains, delays_s
