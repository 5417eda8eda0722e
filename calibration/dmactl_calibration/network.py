"""The model of an aperture whose elements all couple, through the guides and through the air.

With the elements' own responses on the diagonal of α,

    moments = diag(outlets) · (I + αX)⁻¹ α · feeds

holds for any linear antenna with one tuning port for each element. Written this way, and not with
α⁻¹, it also holds for an element that is exactly off.
"""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

Complexes = NDArray[np.complex128]
# The matrices are dense: memory grows as the square of this, and time as its cube.
MOST_ELEMENTS = 1024


@dataclass(frozen=True, eq=False)
class Network:
    """Elements are counted strip after strip. `Aperture.channel` times the moments gives gains."""

    exchange: Complexes  # X, [element][element], symmetric: the wave that one sends to another
    feeds: Complexes  # [element][feed]: the wave at each element for a unit precoder, all being off
    outlets: Complexes  # [element]: how strongly each radiates
    guide: Complexes  # [element of a strip]: `Aperture.guide()`, which weights are stated against

    def __post_init__(self) -> None:
        for entry in fields(self):
            values = np.array(getattr(self, entry.name), dtype=np.complex128, order="C")
            values.flags.writeable = False
            object.__setattr__(self, entry.name, values)

    def fault(self, response_shape: tuple[int, ...]) -> str | None:
        """Why the model cannot go with responses of this shape, if it cannot."""
        if len(response_shape) != 3:
            return "needs a response for each element"
        strips, elements, _ = response_shape
        if (count := strips * elements) > MOST_ELEMENTS:
            return f"takes at most {MOST_ELEMENTS} elements, not {count}; use the strip model"
        shapes = self.exchange.shape, self.outlets.shape, self.guide.shape, self.feeds.shape[:-1]
        if shapes != ((count, count), (count,), (elements,), (count,)):
            return f"is not for {strips} strips of {elements} elements"
        if not self.feeds.size or strips % self.feeds.shape[1]:
            return f"has {self.feeds.shape[1]} feeds, which {strips} strips cannot share"
        if not all(np.isfinite(values).all() for values in vars(self).values()):
            return "holds a value that is not finite"
        if not self.guide.all():
            return "has a guide that no wave passes"
        if np.abs(self.exchange - self.exchange.T).max() > 1e-9 * np.abs(self.exchange).max():
            return "is not reciprocal: its exchange matrix must be symmetric"
        return None

    def moments(self, responses: Complexes) -> Complexes:
        """`[element][feed]`, from each element's own response, `[strip][element]`."""
        own = responses.reshape(-1, 1)
        system = self.exchange * own.T
        system.flat[:: len(system) + 1] += 1
        # As α(I + Xα)⁻¹, the same matrix, so that an element which is off stays exactly 0.
        return np.asarray(self.outlets[:, None] * own * np.linalg.solve(system, self.feeds))

    def weights(self, moments: Complexes) -> Complexes:
        """Each element's moment under its own feed, over the nominal wave: `[strip][element]`."""
        count, feeds = moments.shape
        own = moments[np.arange(count), np.arange(count) // (count // feeds)]
        strips_per_feed = count // len(self.guide) // feeds
        return np.asarray(own.reshape(-1, len(self.guide)) * (strips_per_feed**0.5 / self.guide))
