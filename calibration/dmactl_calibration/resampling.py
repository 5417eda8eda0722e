"""Interpolating a table from the measured biases to every level that a DAC can set."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError

MAX_LEVELS = 2**20
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Dac:
    """Codes 0 to `levels` - 1, which set biases in equal steps across `bias_range_v`."""

    levels: int
    bias_range_v: tuple[float, float] | None = None
    drop_unmeasured: bool = False
    """Leave out the levels beyond what was measured, instead of refusing them."""

    def __post_init__(self) -> None:
        if not 2 <= self.levels <= MAX_LEVELS:
            raise TableError(f"a DAC has from 2 to {MAX_LEVELS} levels, not {self.levels}")
        span = self.bias_range_v
        if span is not None and (span[0] == span[1] or not np.isfinite(span).all()):
            raise TableError("the bias range needs two different, finite voltages")

    @property
    def bias_v(self) -> NDArray[np.float64] | None:
        """The bias of each code."""
        return None if self.bias_range_v is None else np.linspace(*self.bias_range_v, self.levels)


def within(wanted: NDArray[np.float64], low: float, high: float) -> NDArray[np.bool_]:
    slack = _ROUNDING * abs(high - low)
    return (wanted >= low - slack) & (wanted <= high + slack)


def interpolate_response(
    measured_at: NDArray[np.float64], response: NDArray[np.complex128], wanted: NDArray[np.float64]
) -> NDArray[np.complex128]:
    """One curve's response between its readings, which are in rising order.

    Amplitude and unwrapped phase each follow a modified Akima cubic. Straight lines cut the
    bends of a varactor's S-curve, PCHIP flattens the dip in its amplitude, and an ordinary spline
    rings where noisy readings lie close together.
    """
    from scipy.interpolate import Akima1DInterpolator, make_interp_spline

    if len(measured_at) < 2 or not within(wanted, measured_at[0], measured_at[-1]).all():
        raise TableError("a response can only be interpolated between two or more readings")
    curves = np.column_stack([np.abs(response), unwrapped_phase(response)])
    if len(measured_at) == 2:
        between = make_interp_spline(measured_at, curves, k=1)
    else:
        between = Akima1DInterpolator(measured_at, curves, method="makima")
    amplitude, phase = between(np.clip(wanted, measured_at[0], measured_at[-1])).T
    return np.asarray(np.maximum(amplitude, 0) * np.exp(1j * phase))


def unwrapped_phase(response: NDArray[np.complex128]) -> NDArray[np.float64]:
    """Phase in radians along one curve. A zero has no phase, and takes its neighbours'."""
    radiating = np.flatnonzero(response)
    if not radiating.size:
        return np.zeros(len(response))
    return np.interp(np.arange(len(response)), radiating, np.unwrap(np.angle(response[radiating])))
