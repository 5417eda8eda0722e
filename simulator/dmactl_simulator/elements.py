"""The element as designed: what a datasheet would say it does for each code."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# A public SPICE model of the MAVR-011020 varactor: C = Cj0 / (1 + V / Vj).
_JUNCTION_V = 2.4
_FAR_OFF_RESONANCE = 1e16


@dataclass(frozen=True, eq=False)
class Element:
    """A resonator that answers `j * radiation / (damping - j * detuning)`; arrays are `[row]`.

    Detuning is in half linewidths. A damping of 1 lies on the paper's Lorentzian circle.
    """

    codes: NDArray[np.int64]
    detuning: NDArray[np.float64]
    damping: NDArray[np.float64]
    radiation: NDArray[np.complex128]
    bias_v: NDArray[np.float64] | None = None

    @classmethod
    def varactor(
        cls,
        levels: int = 256,
        max_bias_v: float = 15.0,
        reach: float = 3.0,
        varactor_loss: float = 0.2,
        quality_factor: float = 50.0,
    ) -> "Element":
        """An LC resonator whose bias, in equal steps from 0 V, tunes it from -reach to +reach."""
        if not 0 < reach < quality_factor:
            raise ValueError("reach must lie between 0 and the quality factor")
        bias_v = np.linspace(0, max_bias_v, levels)
        capacitance = 1 / (1 + bias_v / _JUNCTION_V)
        # (f / f0)² = (2πf)² L (C0 + C) is linear in C, so the two ends fix L and C0.
        ends = 1 / (1 + np.array([reach, -reach]) / quality_factor)
        inverse_square = np.interp(capacitance, capacitance[[-1, 0]], ends)
        return cls(
            codes=np.arange(levels),
            detuning=quality_factor * (1 / inverse_square - 1),
            damping=1 + varactor_loss * capacitance**2,  # the series resistance burns (ωC)² Rs
            radiation=np.ones(levels, dtype=np.complex128),
            bias_v=bias_v,
        )

    @classmethod
    def ideal(cls, levels: int) -> "Element":
        """The paper's element: equal steps round the whole circle, from resonance."""
        codes = np.arange(levels)
        ones = np.ones(levels)
        return cls(codes, np.tan(np.pi * codes / levels), ones, ones.astype(np.complex128))

    @classmethod
    def from_curve(cls, codes: NDArray[np.int64], responses: NDArray[np.complex128]) -> "Element":
        """The nearest passive resonator to a measured curve; `radiation` makes up the rest."""
        peak = np.abs(responses).max() * np.exp(1j * np.angle(np.abs(responses) ** 2 @ responses))
        off = responses == 0
        inverse = np.where(off, _FAR_OFF_RESONANCE, peak / np.where(off, 1, responses))
        damping = np.maximum(inverse.real, 1)
        return cls(codes, -inverse.imag, damping, responses * (damping + 1j * inverse.imag) / 1j)

    @property
    def responses(self) -> NDArray[np.complex128]:
        """The datasheet curve."""
        return 1j * self.radiation / (self.damping - 1j * self.detuning)

    def rows_for(self, codes: NDArray[np.int64]) -> NDArray[np.int64]:
        """The row whose code is nearest each of these."""
        order = np.argsort(self.codes)
        ascending = self.codes[order]
        return order[np.searchsorted((ascending[1:] + ascending[:-1]) / 2, codes)]
