"""The model that is fitted: what the probe reads from one feed, and how that varies.

    reading = drift · (background + chain · Σ path · branch · outlet · moment)
    moment  = polarisability · (feed wave − exchange · moment)
    polarisability = strength · curve / (1 + mistuning · curve)

The sum is over the feed's strips, each of which has its own branch of the divider and exchanges
nothing with the others. The curve is the starting table's plus a spline, so no tuning law is
assumed. Mistuning is loss minus j times detuning: what an error in a resonator's damping or
frequency does to any curve.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline

from dmactl_calibration.fitting.least_squares import Complex, Estimate, Group, Real, Unknowns
from dmactl_calibration.plans import FIT, state_positions, typical_curve
from dmactl_calibration.readings import Readings

_LIGHT_M_PER_S = 299_792_458.0
_SPLINE_SIZE = 24
_DRIFT_KNOTS = 4
# These unknowns are stored as their real parts, then their imaginary parts.
_COMPLEX = ("curve", "kappa", "air", "step", "gain_drift", "chain", "branch", "background", "held")

_BY_ELEMENT = ("strength", "loss", "detuning", "outlet_gain", "outlet_phase", "held")


@dataclass(frozen=True)
class _Waves:
    """The steps of one prediction, kept for the derivatives.

    Arrays are `[pattern][strip][element]`, over one feed's strips.
    """

    curve: Complex
    pull: Complex  # polarisability / (strength · curve)
    polarisability: Complex
    system: Complex
    moments: Complex
    to_probe: Complex  # [strip][element], without the chain
    drift: Complex  # [pattern]
    reading: Complex  # [pattern]


class StripModel:
    """A least-squares problem whose blocks are feeds. Gains and paths should be of order 1.

    `paths`, `tunable` and `stuck` are `[feed][strip of that feed][element]`.
    """

    def __init__(
        self, readings: Readings, gains: Complex, paths: Complex, fitted: NDArray[np.bool_]
    ) -> None:
        aperture = readings.aperture
        self.gains, self.fitted = gains, fitted
        self.paths = paths.reshape(gains.shape[1], -1, paths.shape[1])
        self.states = readings.plan.states.reshape(-1, *self.paths.shape)
        self.tunable = np.ones(self.paths.shape, dtype=bool)
        self.stuck = ~self.tunable  # An element that is neither is dead.
        self.nominal = _as_resonator(typical_curve(readings.table))
        visited = len(np.unique(self.states[readings.plan.roles == FIT]))
        self._spline = _spline_basis(state_positions(readings.table), min(visited, _SPLINE_SIZE))
        self._drift_basis = _drift_basis(readings.time_s)
        _, strips, per_strip = self.paths.shape
        elements = strips * per_strip
        self.index = np.arange(per_strip)
        self._apart = np.abs(self.index[:, None] - self.index)
        spacing_m = aperture["element_spacing_m"]
        self.nominal_step = spacing_m * complex(
            aperture["attenuation_per_m"], aperture["propagation_rad_per_m"]
        )
        spacing_rad = 2 * np.pi * aperture["frequency_hz"] / _LIGHT_M_PER_S * spacing_m
        self._air = _side_by_side(spacing_rad, self._apart)
        self.shared = Unknowns(
            curve=Group(2 * self._spline.shape[1], 0.1),
            kappa=Group(2, 0.1, learnt=False),
            air=Group(2, 0.1),
            # Elements that only ever move together say nothing about the guide between them.
            step=Group(2, 1e-4 if readings.plan.kind == "together" else 0.1, learnt=False),
            gain_drift=Group(2 * _DRIFT_KNOTS, 0.03),
            detuning_drift=Group(_DRIFT_KNOTS, 0.03),
        )
        self.local = Unknowns(
            chain=Group(2, 100.0, learnt=False),
            branch=Group(2 * strips * (strips > 1), 0.2),
            background=Group(2, 3.0),
            strength=Group(elements, 0.3),
            loss=Group(elements, 0.1),
            detuning=Group(elements, 0.5),
            outlet_gain=Group(elements, 0.05),
            outlet_phase=Group(elements, 0.2),
            held=Group(2 * elements, 0.5, learnt=False),
        )

    def residual(self, block: int, shared: Real, local: Real) -> Complex:
        return self.miss(block, self.fitted[:, block], shared, local)

    def miss(self, block: int, rows: NDArray[np.bool_], shared: Real, local: Real) -> Complex:
        return self.gains[rows, block] - self._waves(block, rows, shared, local).reading

    def slopes(self, block: int, shared: Real, local: Real) -> tuple[Complex, Complex]:
        rows = self.fitted[:, block]
        waves = self._waves(block, rows, shared, local)
        common, own = self._unpack(shared, local)
        feed, guide, exchange = self.guide(shared)
        outward = waves.drift[:, None, None] * own["chain"] * waves.to_probe
        # By reciprocity, one more solve, driven from the probe, gives every derivative.
        adjoint = _solve(waves.system, waves.polarisability * outward)
        by_polarisability = (outward - adjoint @ exchange) * (feed - waves.moments @ exchange)
        tuned = by_polarisability * self.tunable[block]
        by_strength = tuned * waves.curve * waves.pull
        by_mistuning = -by_strength * (1 + own["strength"]) * waves.curve * waves.pull
        by_curve = tuned * (1 + own["strength"]) * waves.pull**2
        by_outlet = outward * waves.moments

        def by_exchange(change: Complex) -> Complex:
            return np.asarray(-((adjoint @ change) * waves.moments).sum(axis=(1, 2)))

        by_step = by_exchange(-common["kappa"] * self._apart * guide)
        by_step -= adjoint.sum(axis=1) @ (self.index * feed)
        drift_basis = self._drift_basis[rows, block]
        curve_slopes = self._curve_slopes(common)[self.states[rows, block]]
        by_shared = [
            np.einsum("pse,pseb->pb", by_curve, curve_slopes),
            _both(by_exchange(guide)),
            _both(by_exchange(self._air)),
            _both(by_step),
            _both(waves.reading[:, None] * drift_basis),
            -1j * by_mistuning.sum(axis=(1, 2))[:, None] * drift_basis,
        ]
        by_local = [
            _both(waves.drift * np.tensordot(waves.moments, waves.to_probe)),
            _both(by_outlet.sum(axis=2)[:, : len(own["branch"])]),
            _both(waves.drift),
            by_strength,
            by_mistuning,
            -1j * by_mistuning,
            by_outlet,
            1j * by_outlet,
            _both(by_polarisability * self.stuck[block]),
        ]
        by_local = [slope.reshape(len(waves.drift), -1) for slope in by_local]
        return np.hstack(by_shared), np.hstack(by_local)

    def guide(self, shared: Real) -> tuple[Complex, Complex, Complex]:
        """The feed's wave, the guide's path between elements, and all that they exchange."""
        common = _named(self.shared, shared)
        feed = np.exp(-(self.nominal_step + common["step"]) * self.index)
        guide = np.where(self._apart == 0, 0, feed[self._apart])
        return feed, guide, common["kappa"] * guide + common["air"] * self._air

    def elements(self, estimate: Estimate) -> tuple[Complex, Complex]:
        """Polarisabilities `[strip][element][state]` as of the last reading, and what multiplies
        each element's moment on its way out, `[strip][element]`.
        """
        polarisabilities, outlets = [], []
        for block, local in enumerate(estimate.local):
            common, own = self._unpack(estimate.shared, local)
            curve = self._curve(common)[:, None, None]
            polarisabilities.append(np.moveaxis(self._respond(block, curve, 0.0, own)[1], 0, -1))
            outlets.append(own["chain"] * _outlet(own))
        return np.concatenate(polarisabilities), np.concatenate(outlets)

    def _waves(self, block: int, rows: NDArray[np.bool_], shared: Real, local: Real) -> _Waves:
        common, own = self._unpack(shared, local)
        feed, _, exchange = self.guide(shared)
        drift_basis = self._drift_basis[rows, block]
        curve = self._curve(common)[self.states[rows, block]]
        drifted = (drift_basis @ common["detuning_drift"])[:, None, None]
        pull, polarisability = self._respond(block, curve, drifted, own)
        system = np.eye(len(feed)) + polarisability[..., None] * exchange
        moments = _solve(system, polarisability * feed)
        to_probe = self.paths[block] * _outlet(own)
        drift = np.exp(drift_basis @ common["gain_drift"])
        reading = drift * (own["background"] + own["chain"] * np.tensordot(moments, to_probe))
        return _Waves(curve, pull, polarisability, system, moments, to_probe, drift, reading)

    def _curve(self, common: dict[str, Complex]) -> Complex:
        # Its swing is held. Otherwise the fit inflates the curve, to shrink the elements' errors.
        raw = self.nominal + self._spline @ common["curve"]
        return np.asarray(raw * (self.nominal.std() / raw.std()))

    def _curve_slopes(self, common: dict[str, Complex]) -> Complex:
        raw, steps = self.nominal + self._spline @ common["curve"], _both(self._spline)
        growth = ((raw - raw.mean()).conj() @ steps).real / (len(raw) * raw.var())
        return np.asarray((steps - np.outer(raw, growth)) * (self.nominal.std() / raw.std()))

    def _respond(
        self, block: int, curve: Complex, drifted: Complex | float, own: dict[str, Complex]
    ) -> tuple[Complex, Complex]:
        pull = 1 / (1 + (own["loss"] - 1j * (own["detuning"] + drifted)) * curve)
        tuned = (1 + own["strength"]) * curve * pull
        return pull, np.where(self.tunable[block], tuned, own["held"] * self.stuck[block])

    def _unpack(self, shared: Real, local: Real) -> tuple[dict[str, Complex], dict[str, Complex]]:
        own = _named(self.local, local)
        own |= {name: own[name].reshape(self.paths.shape[1:]) for name in _BY_ELEMENT}
        return _named(self.shared, shared), own


def _solve(systems: Complex, drives: Complex) -> Complex:
    return np.asarray(np.linalg.solve(systems, drives[..., None])[..., 0], dtype=np.complex128)


def _complex(parts: Real) -> Complex:
    half = len(parts) // 2
    return np.asarray(parts[:half] + 1j * parts[half:])


def _named(unknowns: Unknowns, values: Real) -> dict[str, Complex]:
    return {
        name: _complex(values[where]) if name in _COMPLEX else values[where].astype(np.complex128)
        for name, where in unknowns.where.items()
    }


def _both(slope: Complex | Real) -> Complex:
    """Derivatives by the real and by the imaginary part of complex unknowns."""
    columns = slope.reshape(len(slope), -1)
    return np.hstack([columns, 1j * columns])


def _outlet(own: dict[str, Complex]) -> Complex:
    branch = own["branch"][:, None] if len(own["branch"]) else 0
    return np.exp(branch + own["outlet_gain"] + 1j * own["outlet_phase"])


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
    knots_s = np.nanquantile(time_s, np.linspace(0, 1, _DRIFT_KNOTS + 1))
    elapsed_s = time_s[..., None] - knots_s[1:]
    return np.asarray(np.clip(elapsed_s / np.maximum(np.diff(knots_s), 1e-9), -1, 0))


def _side_by_side(spacing_rad: float, apart: NDArray[np.int64]) -> Complex:
    """Coupling through the air between parallel slots: the broadside field of a dipole."""
    distance_rad = spacing_rad * np.maximum(apart, 1)
    field = (1j + 1 / distance_rad - 1j / distance_rad**2) * np.exp(-1j * distance_rad)
    return np.where(apart == 0, 0, 1.5 * field / distance_rad)
