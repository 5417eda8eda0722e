"""Readings as every model sees them: scaled, split into fit and check, with the starting curve."""

from copy import copy

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline

from dmactl_calibration.errors import TableError
from dmactl_calibration.plans import CHECK, FIT, REFERENCE, state_positions, typical_curve
from dmactl_calibration.readings import Readings, turn_onto, varying_power

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Mask = NDArray[np.bool_]

DRIFT_KNOTS = 4
_LIGHT_M_PER_S = 299_792_458.0
_SPLINE_SIZE = 24
_FEWEST_FITTED = 3
_FEWEST_CHECKED = 2
_NEAR_THE_NOISE = 1.6  # as a ratio of powers
_MOST_NOISE = 0.5  # of the power that varies


class Observations:
    """`gains[pattern][probe][feed]` and `paths[probe][strip][element]`, each of order 1.

    `fitted` and `checked` are `[pattern][feed]`. `paths` include the dividers, and `level` takes
    a model of the first probe's gains back to what was measured.
    """

    def __init__(self, readings: Readings, paths: Complex) -> None:
        self.readings, self.states, aperture = readings, readings.plan.states, readings.aperture
        is_check = (readings.plan.roles == CHECK)[:, None]
        self.fitted, self.checked = readings.taken & ~is_check, readings.taken & is_check
        self._check_enough(paths)
        self.probes, self.strips, self.elements = paths.shape
        self.shape, self.feeds = (self.strips, self.elements), readings.feeds
        self.fit_patterns = np.flatnonzero(self.fitted.any(axis=1))
        self.check_patterns = np.flatnonzero(self.checked.any(axis=1))
        self.strips_per_feed = self.strips // self.feeds
        paths = paths / np.sqrt(self.strips_per_feed)
        path_levels = np.sqrt(np.mean(np.abs(paths) ** 2, axis=(1, 2)))
        fitted_gains = np.where(self.fitted[:, None], readings.gains, np.nan)
        gain_levels = np.sqrt(varying_power(fitted_gains, readings.shared_clock))
        self.gains = np.nan_to_num(readings.gains) / gain_levels[:, None]
        noise = readings.noise()
        self.noise = None if noise is None else float(np.mean(noise / gain_levels**2))
        # What may still be noise alone, given that few repeats measure it only roughly.
        repeats = readings.taken[readings.plan.roles == REFERENCE].sum() - 2 * self.feeds
        margin = _NEAR_THE_NOISE * np.exp(2 / np.sqrt(max(repeats, 1)))
        self.near_noise = float(margin * (self.noise or 0))
        self.paths = paths / path_levels[:, None, None]
        self.level = float(gain_levels[0] / path_levels[0])
        self.curve = _as_resonator(typical_curve(readings.table))
        visited = len(np.unique(self.states[readings.plan.roles == FIT]))
        self.spline = _spline_basis(state_positions(readings.table), min(visited, _SPLINE_SIZE))
        self.drift_basis = _drift_basis(readings.time_s)
        self.wavenumber_rad_per_m = 2 * np.pi * aperture["frequency_hz"] / _LIGHT_M_PER_S
        self.pitch_m = np.array([aperture["strip_spacing_m"], aperture["element_spacing_m"]])
        self.step = aperture["element_spacing_m"] * complex(
            aperture["attenuation_per_m"], aperture["propagation_rad_per_m"]
        )
        self.probe_basis = _probe_basis(self.strips, self.elements)

    def starting_from(self, curve: Complex) -> "Observations":
        """The same readings, with another curve than the starting table's."""
        other = copy(self)
        other.curve = curve
        return other

    def thinned(self, readings_per_element: int) -> "Observations":
        """The same, with at most about this many of the readings to be fitted."""
        other = copy(self)
        most = readings_per_element * self.strips_per_feed * self.elements
        other.fit_patterns = spread_over(self.fit_patterns, most)
        other.fitted = self.fitted & np.isin(range(len(self.fitted)), other.fit_patterns)[:, None]
        return other

    def misses(self, predicted: Complex, patterns: NDArray[np.int64], which: Mask) -> Complex:
        """Readings minus their predictions, and zero where `which[pattern][feed]` is false."""
        read = self.in_phase_with(predicted, patterns)
        return np.asarray((read - predicted) * which[patterns, None])

    def in_phase_with(self, predicted: Complex, patterns: NDArray[np.int64]) -> Complex:
        """These patterns' readings. One whose phase is unknown takes that of its prediction."""
        gains = self.gains[patterns]
        return gains if self.readings.shared_clock else gains * turn_onto(gains, predicted)

    def disagreement(self, probes: Complex) -> Real:
        """Each probe's slopes and curvature, against the median, which outvotes one of three."""
        slopes = np.vstack([np.zeros(3), probes[:, 1:].real])
        return np.asarray(slopes - np.median(slopes, axis=0))

    def agreed_view(self, probes: Complex) -> Complex:
        """What takes the first probe's outlets to those of the median, `[strip][element]`."""
        return np.asarray(np.exp(self.probe_basis[..., 1:] @ -self.disagreement(probes)[0]))

    def _check_enough(self, paths: Complex) -> None:
        readings = self.readings
        if paths.shape != (len(readings.probes_m), *self.states.shape[1:]):
            raise TableError("the probes' paths must be [probe][strip][element]")
        if not np.isfinite(paths).all():
            raise TableError("the probes' paths must be finite")
        if (hidden := ~paths.all(axis=(1, 2))).any():
            raise TableError(
                f"{_name(readings, hidden)} cannot see the antenna; it must be in front of it, "
                "at z > 0"
            )
        if not np.diff(readings.table.response).any():
            raise TableError("the table that was measured with has no two states that differ")
        fitted, checked = self.fitted.sum(axis=0), self.checked.sum(axis=0)
        if (short := (fitted < _FEWEST_FITTED) | (checked < _FEWEST_CHECKED)).any():
            raise TableError(
                f"feed {short.argmax()} has too few readings to fit and to check; "
                "resume the measurement"
            )
        count = self.states[0].size
        if readings.plan.kind == "random" and fitted.sum() * len(paths) < count:
            raise TableError(
                f"{fitted.sum() * len(paths)} readings are too few to fit {count} elements; resume "
                "the measurement, or measure with more readings for each element"
            )
        power = np.nanmean(np.abs(readings.gains) ** 2, axis=(0, 2))
        varying = varying_power(readings.gains, readings.shared_clock)
        if (steady := varying <= 1e-20 * power).any():
            raise TableError(
                f"the readings of {_name(readings, steady)} are the same for every pattern; "
                "check the bias supply and the cables"
            )
        noise = readings.noise()
        if noise is not None and (deaf := noise > _MOST_NOISE * varying).any():
            clock = " If it shares no clock with the transmitter, measure with shared_clock false."
            raise TableError(
                f"{_name(readings, deaf)} sees nothing of the antenna: a repeated pattern's "
                "readings vary as much as those of different ones. Check its cable and aim, and "
                f"the bias supply.{clock * readings.shared_clock}"
            )


def spread_over(patterns: NDArray[np.int64], most: float) -> NDArray[np.int64]:
    """A sample of patterns from the whole measurement, so that drift shows in it."""
    places = np.linspace(0, len(patterns) - 1, int(min(most, len(patterns))))
    return np.asarray(patterns[places.round().astype(int)])


def _name(readings: Readings, probes: Mask | np.bool_) -> str:
    return "the probe" if len(readings.probes_m) == 1 else f"probe {probes.argmax()}"


def _as_resonator(curve: Complex) -> Complex:
    """Turn a curve so that its inverse has the steadiest real part, as a resonator's does."""
    parts = np.column_stack([curve.real, curve.imag])
    diameter = np.linalg.lstsq(parts, np.abs(curve) ** 2)[0]
    return np.asarray(curve * np.exp(-1j * np.arctan2(diameter[1], diameter[0])))


def _spline_basis(position: Real, size: int) -> Real:
    if len(position) == 2 or size < 2:
        # Readings show only the difference of two states, which each element's gain can explain.
        return np.zeros((len(position), 0))
    if len(position) == size:
        return np.eye(size)
    degree = min(3, size - 1)
    knots = np.pad(np.linspace(0, 1, size - degree + 1), degree, mode="edge")
    return np.asarray(BSpline.design_matrix(position, knots, degree).toarray())


def _drift_basis(time_s: Real) -> Real:
    """Ramps, `[pattern][feed][knot]`, that are all zero at the last reading."""
    knots_s = np.nanquantile(time_s, np.linspace(0, 1, DRIFT_KNOTS + 1))
    elapsed_s = np.nan_to_num(time_s[..., None] - knots_s[1:])
    return np.asarray(np.clip(elapsed_s / np.maximum(np.diff(knots_s), 1e-9), -1, 0))


def _probe_basis(strips: int, elements: int) -> Complex:
    """How a probe's paths may differ from what its position says, as `[strip][element][4]`.

    The exponents are a gain; a phase slope across the strips and one along them, in radians for
    each pitch; and a curvature.
    """
    across, along = (
        np.indices((strips, elements)) - np.array([[[strips - 1]], [[elements - 1]]]) / 2
    )
    bowl = across**2 + along**2
    bowl = (bowl - bowl.mean()) / max(strips, elements)
    return np.stack([np.ones_like(bowl), 1j * across, 1j * along, 1j * bowl], axis=-1)
