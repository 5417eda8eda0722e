"""The model that is fitted: what a probe reads from one feed, and how that varies.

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

from dmactl_calibration.fitting.least_squares import Estimate, Group, Unknowns
from dmactl_calibration.fitting.observations import DRIFT_KNOTS, Complex, Mask, Observations, Real

# These unknowns are stored as their real parts, then their imaginary parts.
_COMPLEX = (
    "curve",
    "kappa",
    "air",
    "step",
    "probe",
    "gain_drift",
    "chain",
    "branch",
    "background",
    "held",
)

_BY_ELEMENT = ("strength", "loss", "detuning", "outlet_gain", "outlet_phase", "held")


@dataclass(frozen=True)
class _Waves:
    """The steps of one prediction, kept for the derivatives.

    Arrays are `[reading][strip][element]`, over one feed's strips.
    """

    patterns: NDArray[np.int64]  # [reading]
    probes: NDArray[np.int64]  # [reading]
    curve: Complex
    pull: Complex  # polarisability / (strength · curve)
    moments: Complex
    returned: Complex  # the moments that `to_probe` would drive
    to_probe: Complex  # without the chain
    drift: Complex  # [reading]
    reading: Complex  # [reading]


class StripModel:
    """A least-squares problem whose blocks are feeds.

    `tunable` and `stuck` are `[feed][strip of that feed][element]`. A feed's readings are listed
    pattern by pattern, and within a pattern probe by probe.
    """

    def __init__(self, seen: Observations) -> None:
        self.seen, self.nominal, self._spline = seen, seen.curve, seen.spline
        strips, elements = seen.strips_per_feed, seen.strips_per_feed * seen.elements
        shape = seen.feeds, strips, seen.elements
        self._paths = seen.paths.reshape(-1, *shape)
        self._probe_basis = seen.probe_basis.reshape(*shape, -1)
        self._states = seen.states.reshape(-1, *shape)
        self.tunable = np.ones(shape, dtype=bool)
        self.stuck = ~self.tunable  # An element that is neither is dead.
        self.count = float(seen.fitted.sum() * seen.probes * seen.readings.known_share)
        self.index = np.arange(seen.elements)
        self._apart = np.abs(self.index[:, None] - self.index)
        self._air = _side_by_side(seen.wavenumber_rad_per_m * seen.pitch_m[1], self._apart)
        self.shared = Unknowns(
            curve=Group(2 * self._spline.shape[1], 0.1),
            kappa=Group(2, 0.1, learnt=False),
            air=Group(2, 0.1),
            # Elements that only ever move together say nothing about the guide between them.
            step=Group(2, 1e-4 if seen.readings.plan.kind == "together" else 0.1, learnt=False),
            probe=Group(2 * (seen.probes - 1) * self._probe_basis.shape[-1], 10.0, learnt=False),
            gain_drift=Group(2 * DRIFT_KNOTS, 0.03),
            detuning_drift=Group(DRIFT_KNOTS, 0.03),
        )
        self.local = Unknowns(
            chain=Group(2, 100.0, learnt=False),
            branch=Group(2 * strips * (strips > 1), 0.2),
            background=Group(2 * seen.probes, 3.0),
            strength=Group(elements, 0.3),
            loss=Group(elements, 0.1),
            detuning=Group(elements, 0.5),
            outlet_gain=Group(elements, 0.05),
            outlet_phase=Group(elements, 0.2),
            held=Group(2 * elements, 0.5, learnt=False),
        )

    def residuals(self, estimate: Estimate) -> list[Complex]:
        seen = self.seen
        predicted = self.predict(estimate, seen.fitted)
        misses = seen.misses(predicted, np.arange(len(predicted)), seen.fitted)
        return [misses[rows, :, block].ravel() for block, rows in enumerate(seen.fitted.T)]

    def predict(self, estimate: Estimate, which: Mask) -> Complex:
        """`[pattern][probe][feed]`, and zero where `which[pattern][feed]` is false."""
        predicted = np.zeros_like(self.seen.gains)
        self._latest = [
            self._waves(block, which[:, block], estimate.shared, local)
            for block, local in enumerate(estimate.local)
        ]
        for block, waves in enumerate(self._latest):
            predicted[which[:, block], :, block] = waves.reading.reshape(-1, self.seen.probes)
        return predicted

    def probes(self, shared: Real) -> Complex:
        """How each probe but the first differs from it, in amounts of the probe basis."""
        return _named(self.shared, shared)["probe"].reshape(-1, self._probe_basis.shape[-1])

    def slopes(self, block: int, shared: Real, local: Real) -> tuple[Complex, Complex]:
        waves = self._latest[block]
        common, own = self._unpack(shared, local)
        feed, guide, exchange = self.guide(shared)
        level = waves.drift[:, None, None] * own["chain"]
        outward, adjoint = level * waves.to_probe, level * waves.returned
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
        drift_basis = self.seen.drift_basis[waves.patterns, block]
        curve_slopes = self._curve_slopes(common)[self._states[waves.patterns, block]]
        is_probe = np.eye(self.seen.probes)[waves.probes]
        by_view = np.tensordot(by_outlet, self._probe_basis[block])
        by_shared = [
            np.einsum("pse,pseb->pb", by_curve, curve_slopes),
            _both(by_exchange(guide)),
            _both(by_exchange(self._air)),
            _both(by_step),
            _both(is_probe[:, 1:, None] * by_view[:, None]),
            _both(waves.reading[:, None] * drift_basis),
            -1j * by_mistuning.sum(axis=(1, 2))[:, None] * drift_basis,
        ]
        by_local = [
            _both(waves.drift * (waves.moments * waves.to_probe).sum(axis=(1, 2))),
            _both(by_outlet.sum(axis=2)[:, : len(own["branch"])]),
            _both(waves.drift[:, None] * is_probe),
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
        feed = np.exp(-(self.seen.step + common["step"]) * self.index)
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

    def _waves(self, block: int, rows: Mask, shared: Real, local: Real) -> _Waves:
        common, own = self._unpack(shared, local)
        feed, _, exchange = self.guide(shared)
        patterns, probes = np.nonzero(np.repeat(rows[:, None], self.seen.probes, axis=1))
        drift_basis = self.seen.drift_basis[patterns, block]
        curve = self._curve(common)[self._states[patterns, block]]
        drifted = (drift_basis @ common["detuning_drift"])[:, None, None]
        pull, polarisability = self._respond(block, curve, drifted, own)
        system = np.eye(len(feed)) + polarisability[..., None] * exchange
        amounts = np.pad(self.probes(shared), ((1, 0), (0, 0)))
        views = np.exp(np.tensordot(amounts, self._probe_basis[block], (1, 2)))
        to_probe = (self._paths[:, block] * views * _outlet(own))[probes]
        # By reciprocity, a second drive, from the probe, gives every derivative.
        drives = np.stack([polarisability * feed, polarisability * to_probe], axis=-1)
        moments, returned = np.moveaxis(np.linalg.solve(system, drives), -1, 0)
        drift = np.exp(drift_basis @ common["gain_drift"])
        heard = own["chain"] * (moments * to_probe).sum(axis=(1, 2))
        reading = drift * (own["background"][probes] + heard)
        return _Waves(patterns, probes, curve, pull, moments, returned, to_probe, drift, reading)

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
        own |= {name: own[name].reshape(self.tunable.shape[1:]) for name in _BY_ELEMENT}
        return _named(self.shared, shared), own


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


def _side_by_side(spacing_rad: float, apart: NDArray[np.int64]) -> Complex:
    """Coupling through the air between parallel slots: the broadside field of a dipole."""
    distance_rad = spacing_rad * np.maximum(apart, 1)
    field = (1j + 1 / distance_rad - 1j / distance_rad**2) * np.exp(-1j * distance_rad)
    return np.where(apart == 0, 0, 1.5 * field / distance_rad)
