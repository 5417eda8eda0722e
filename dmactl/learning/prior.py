"""What a channel is expected to be like: a few paths, some errors at each element, and leaks.

How much energy comes from each direction is learnt along with the channel (sparse Bayesian
learning: Tipping, 2001). So a channel of a few paths needs fewer readings than it has elements.
Unknowns are each element's channel, strip after strip, and then each feed's leak.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dmactl.model.schema import Complexes, Reals

_WHITE_SHARE = 0.3
_LEAST_WHITE = 0.1


@dataclass(frozen=True, eq=False)
class Prior:
    """A Gaussian over the unknowns."""

    mean: Complexes
    wave: Complexes  # the strongest path's wavefront, from which directions are counted
    spectrum: Reals  # the variance from each direction, on a grid twice as fine as the aperture's
    white: float  # the variance from no direction
    leak: float

    @classmethod
    def around(cls, mean: Complexes, wave: Complexes, variance: float, leak: float) -> "Prior":
        """With `variance` at each element, from every direction alike. `wave` is 2-D."""
        spectrum = np.ones([2 * length if length > 1 else 1 for length in wave.shape])
        spectrum *= (1 - _WHITE_SHARE) * variance / spectrum.size
        return cls(mean, wave.ravel(), spectrum, _WHITE_SHARE * variance, leak)

    def precision(self) -> Complexes:
        by_offset = np.fft.ifft2(self.spectrum, norm="forward").ravel()
        by_offset[0] += self.white
        inverse = np.linalg.inv(by_offset[_offsets(self.spectrum.shape)])
        precision = np.eye(len(self.mean), dtype=np.complex128) / self.leak
        precision[: len(inverse), : len(inverse)] = inverse * np.outer(self.wave, self.wave.conj())
        return precision

    def likelier(
        self, precision: Complexes, covariance: Complexes, unknowns: Complexes, step: float = 0.5
    ) -> "Prior":
        """Scale each variance by the energy found over that expected, to the power `step`."""
        shape, elements = self.spectrum.shape, len(self.wave)
        found = precision @ (unknowns - self.mean)
        expected = precision - precision @ covariance @ precision
        offsets, bins = _offsets(shape).ravel(), math.prod(shape)
        flat = (expected[:elements, :elements] * np.outer(self.wave.conj(), self.wave)).ravel()
        by_offset = np.bincount(offsets, flat.real, bins) + 1j * np.bincount(
            offsets, flat.imag, bins
        )
        aligned = (found[:elements] * self.wave.conj()).reshape(_aperture_shape(shape))
        ratios = np.abs(np.fft.fft2(aligned, shape)) ** 2
        ratios /= np.fft.fft2(by_offset.reshape(shape)).real.clip(1e-300)
        spectrum = self.spectrum * ratios.clip(0.1, 10) ** step
        energy, chance = np.abs(found) ** 2, expected.diagonal().real.clip(1e-300)
        white = self.white * np.clip(energy[:elements].sum() / chance[:elements].sum(), 0.1, 10)
        leak = self.leak * np.clip(energy[elements:].sum() / chance[elements:].sum(), 0.7, 3)
        least_white = _LEAST_WHITE * spectrum.sum()
        return replace(self, spectrum=spectrum, white=max(white, least_white), leak=leak)


def _aperture_shape(padded: tuple[int, ...]) -> list[int]:
    return [max(length // 2, 1) for length in padded]


@lru_cache(maxsize=2)
def _offsets(padded: tuple[int, ...]) -> NDArray[np.intp]:
    """For each pair of elements, where their separation lies in a flattened FFT of this shape."""
    strip, element = np.indices(_aperture_shape(padded)).reshape(2, -1)
    across, along = np.subtract.outer(strip, strip), np.subtract.outer(element, element)
    return np.asarray(across % padded[0] * padded[1] + along % padded[1])
