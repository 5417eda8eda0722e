"""From weights on the Lorentzian circle to the nearest states of a table."""

import numpy as np
from scipy.spatial import KDTree

from dmactl.beamforming.mappings import on_circle
from dmactl.model.schema import Complexes, Integers
from dmactl_calibration import CalibrationTable

_LORENTZIAN_MISFIT = 0.3  # beyond this, a curve is no arc of a circle through the origin
_SAMPLED_STATES = 32


class Quantizer:
    """A measured table has an arbitrary gain and phase, so it is first aligned to the circle."""

    def __init__(self, table: CalibrationTable, feeds: int) -> None:
        response = table.response
        if table.is_shared:
            self._aligned = response * alignment(response[None])
            self._tree = KDTree(_points(self._aligned))
        else:  # a feed's precoder absorbs any gain that its elements share
            by_feed = response.reshape(feeds, -1, table.state_count)
            self._aligned = np.array([curves * alignment(curves) for curves in by_feed])

    def nearest_states(self, weights: Complexes) -> Integers:
        """Both are `[feed][element]`."""
        if self._aligned.ndim == 1:
            return np.asarray(self._tree.query(_points(weights))[1], dtype=np.int64)
        feeds = zip(self._aligned, weights, strict=True)
        return np.array([_nearest(curves, wanted) for curves, wanted in feeds])


def alignment(curves: Complexes) -> complex:
    """The gain that lays `curves[element][state]` on the Lorentzian circle."""
    responses = curves.ravel()
    energy = np.abs(responses) ** 2
    if not energy.any():
        return 1
    # c·q is on the circle when |q|² = Im(q c/|c|²), which is linear in c/|c|².
    design = np.column_stack([responses.imag, responses.real])
    fit = np.linalg.lstsq(design, energy, rcond=1e-9)[0]
    if np.linalg.norm(design @ fit - energy) < _LORENTZIAN_MISFIT * np.linalg.norm(energy):
        return 1 / complex(fit[0], -fit[1])
    strongest = curves[np.abs(curves).std(axis=1).argmax()] if len(curves) > 1 else curves[0]
    curve = strongest[:: max(1, len(strongest) // _SAMPLED_STATES)]
    gains = np.exp(2j * np.pi * np.arange(72) / 72) / np.sqrt(energy.max())
    return complex(max(gains, key=lambda gain: _fidelity(gain * curve)))


def _fidelity(curve: Complexes) -> float:
    """How well rounding to this curve keeps the part of a weight that steers the beam."""
    turn = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    rounded = curve[_nearest(curve[None], on_circle(turn))]
    return float(np.vdot(np.exp(1j * turn), rounded).real / (np.linalg.norm(rounded) or 1))


def _nearest(curves: Complexes, weights: Complexes) -> Integers:
    return np.asarray(np.abs(curves - weights[:, None]).argmin(axis=1), dtype=np.int64)


def _points(values: Complexes) -> np.ndarray:
    return np.stack([values.real, values.imag], axis=-1)
