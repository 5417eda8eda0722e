"""Taking a swept trace's value at one frequency, by interpolation or through a time gate."""

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.notices import notice

# Analysers print frequencies rounded, so the end of a sweep can miss its nominal value.
FREQUENCY_TOLERANCE = 1e-9
_COARSE_STEP_DEG = 120.0
_KAISER_BETA = 6.0  # sidelobes near -63 dB


def value_at(
    swept_hz: NDArray[np.float64], trace: NDArray[np.complex128], frequency_hz: float, where: str
) -> complex:
    """Interpolate amplitude and phase, which a cable's delay leaves nearly straight."""
    _check_covers(swept_hz, frequency_hz, where)
    nearest = np.abs(swept_hz - frequency_hz).argmin()
    if abs(swept_hz[nearest] - frequency_hz) <= FREQUENCY_TOLERANCE * frequency_hz:
        return complex(trace[nearest])
    above = int(np.searchsorted(swept_hz, frequency_hz))
    pair_hz, pair = swept_hz[above - 1 : above + 1], trace[above - 1 : above + 1]
    phase = np.unwrap(np.angle(pair))
    if (step_deg := np.degrees(np.ptp(phase))) > _COARSE_STEP_DEG:
        notice(
            f"{where}: phase turns by {step_deg:.0f}° between the points next to "
            f"{frequency_hz / 1e9:g} GHz; sweep more finely, or choose a frequency on the grid"
        )
    amplitude = np.interp(frequency_hz, pair_hz, np.abs(pair))
    return complex(amplitude * np.exp(1j * np.interp(frequency_hz, pair_hz, phase)))


def gated_value_at(
    swept_hz: NDArray[np.float64],
    trace: NDArray[np.complex128],
    frequency_hz: float,
    gate_s: tuple[float, float],
    where: str,
) -> complex:
    """The value due to what arrives between the gate's start and stop."""
    inside, kernel, advance = _gate(swept_hz, frequency_hz, gate_s, where)
    # A table's identifier depends on the last digit, and so on the order of this arithmetic.
    return complex(kernel @ (trace[inside] * advance) / kernel.sum())


def gate_weights(
    swept_hz: NDArray[np.float64], frequency_hz: float, gate_s: tuple[float, float], where: str
) -> NDArray[np.complex128]:
    """Each point's share in the gated value."""
    inside, kernel, advance = _gate(swept_hz, frequency_hz, gate_s, where)
    weights = np.zeros(len(swept_hz), dtype=np.complex128)
    weights[inside] = kernel * advance / kernel.sum()
    return weights


def _gate(
    swept_hz: NDArray[np.float64], frequency_hz: float, gate_s: tuple[float, float], where: str
) -> tuple[NDArray[np.bool_], NDArray[np.float64], NDArray[np.complex128]]:
    """The points that count, their weights, and the phase that moves the gate's centre to 0 s.

    Gating in time is convolving with a sinc in frequency. The sinc is tapered over the widest
    band centred on the frequency, so that strong echoes outside the gate do not leak in.
    """
    _check_covers(swept_hz, frequency_hz, where)
    length_s, centre_s = gate_s[1] - gate_s[0], (gate_s[0] + gate_s[1]) / 2
    if not length_s > 0:
        raise TableError("the time gate must stop after it starts")
    offset_hz = swept_hz - frequency_hz
    reach_hz = min(-offset_hz[0], offset_hz[-1])
    if reach_hz * length_s < 1:
        raise TableError(
            f"{where}: a gate of {length_s * 1e9:g} ns needs {1e-9 / length_s:.3g} GHz of sweep on "
            f"each side of {frequency_hz / 1e9:g} GHz, but has {reach_hz / 1e9:.3g}; widen the "
            "gate or the sweep"
        )
    step_hz = np.diff(swept_hz)
    if np.ptp(step_hz) > 0.01 * step_hz.mean():
        raise TableError(f"{where}: a time gate needs evenly spaced frequencies")
    if length_s * step_hz.mean() >= 1:
        raise TableError(
            f"{where}: at this frequency step, time repeats every {1e9 / step_hz.mean():.4g} ns, "
            "so the gate would pass everything; shorten it"
        )
    # Not scikit-rf's gate, which tapers in time and so weakens a path off the gate's centre.
    inside = np.abs(offset_hz) <= reach_hz
    offset_hz = offset_hz[inside]
    taper = np.i0(_KAISER_BETA * np.sqrt(1 - (offset_hz / reach_hz) ** 2))
    advance = np.exp(2j * np.pi * offset_hz * centre_s)
    return inside, taper * np.sinc(offset_hz * length_s), advance


def _check_covers(swept_hz: NDArray[np.float64], frequency_hz: float, where: str) -> None:
    slack_hz = FREQUENCY_TOLERANCE * frequency_hz
    if not swept_hz[0] - slack_hz <= frequency_hz <= swept_hz[-1] + slack_hz:
        raise TableError(
            f"{where}: covers {swept_hz[0] / 1e9:.9g} to {swept_hz[-1] / 1e9:.9g} GHz, and "
            f"{frequency_hz / 1e9:.9g} GHz lies outside; choose a frequency, in Hz, that was swept"
        )
