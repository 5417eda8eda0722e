"""The model of a whole aperture: what the probes read when every element excites every other.

    reading = drift · (background + Σ outlet · moment)
    moment  = polarisability · (feed wave − exchange · moment)
    polarisability = strength · curve / (1 + mistuning · curve)
    exchange = through the air + along each guide, with echoes from its ends

Readings cannot fix a free exchange matrix, so it is built from few unknowns. All are complex and
enter analytically, so the fit runs in complex arithmetic.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import cgesv

from dmactl_calibration.fitting.least_squares import Group, Unknowns
from dmactl_calibration.fitting.observations import DRIFT_KNOTS, Complex, Observations, Real

Single = NDArray[np.complex64]
Tick = Callable[[int], None]  # is told how many more patterns were solved, and may raise to give up
_PATHS = 4  # along a guide: direct, off the near end, off the far end, and off both
_NUDGE_RAD = 1e-4
_SHIFT = 0.2  # how far a curve of two states is likely to be out


@dataclass(frozen=True)
class Circuit:
    """The antenna that one set of unknowns describes. Elements are numbered strip by strip."""

    named: dict[str, Complex]
    curve: Complex  # [state]
    curve_slopes: Complex  # [state][unknown], by `common_mistuning` and then by `curve`
    taps: Complex  # [strip][element]: how strongly each element couples to its guide
    paths: Complex  # [path][element][element] of an unloaded guide
    amounts: Complex  # [strip][path]
    waves: Complex  # [outward or back][element] of a feed's wave
    exchange: Complex  # [element][element]
    feeds: Complex  # [feed][element]
    outlets: Complex  # [probe][element]


@dataclass(frozen=True)
class Solved:
    """A circuit under some patterns. Waves are what excites each element."""

    circuit: Circuit
    patterns: NDArray[np.int64]
    from_feeds: Single  # [pattern][feed][element]
    from_probes: Single  # [pattern][probe][element]
    drift: Single  # [pattern][1][feed]
    readings: Single  # [pattern][probe][feed]


class ApertureModel:
    """`tunable` and `stuck` are `[element]`; an element that is neither is dead."""

    def __init__(self, seen: Observations) -> None:
        self.seen = seen
        strips, elements, probes = seen.strips, seen.elements, seen.probes
        count = strips * elements
        self.tunable, self.stuck = np.ones(count, dtype=bool), np.zeros(count, dtype=bool)
        self.on_feed = np.eye(seen.feeds).repeat(count // seen.feeds, axis=1)
        index, last = np.arange(elements), elements - 1
        apart, both = np.abs(index[:, None] - index), index[:, None] + index
        self.path_lengths = np.array([apart, both, 2 * last - both, 2 * last - apart])
        self.wave_lengths = np.array([index, 2 * last - index])
        places = np.indices((strips, elements)).reshape(2, -1)
        self._offsets = places[:, :, None] - places[:, None, :]
        self._separation = np.abs(self._offsets[0]) * elements + np.abs(self._offsets[1])
        self._separation_rad = places * (seen.wavenumber_rad_per_m * seen.pitch_m[:, None])
        self.air = _outgoing_waves(self._separation_rad)
        self.air_slopes = np.zeros((2, count, count), dtype=np.complex64)
        distance = np.hypot(*self._separation_rad)[1:]
        self.nearness = np.append(0, distance.min(initial=np.inf) / distance)
        # In the order in which the fit sets them free. Widths are for a curve whose strongest is 1.
        self.unknowns = Unknowns(
            chain=Group(strips, 30.0, learnt=False),
            background=Group(probes * seen.feeds, 100.0, learnt=False),
            probe=Group((probes - 1) * seen.probe_basis.shape[-1], 10.0, learnt=False),
            step=Group(1, 0.1, learnt=False),  # the guide's loss and phase for each pitch
            guide=Group(_PATHS, 0.1, learnt=False),
            back=Group(1, 0.5, learnt=False),  # the feed's wave, off the far end
            air=Group(self.air.shape[1], 0.5, learnt=False),
            common_mistuning=Group(1, 1.0, learnt=False),
            curve=Group(seen.spline.shape[1], 0.05),
            gain_drift=Group(DRIFT_KNOTS, 0.05),
            mistuning_drift=Group(DRIFT_KNOTS, 0.05),
            mistuning=Group(count, 0.5),
            strength=Group(count, 0.1),
            tap=Group(count, 0.1),
            strip_back=Group(strips, 0.1),
            strip_guide=Group(strips * _PATHS, 0.005),
            outlet=Group(count, 0.05),
            separation=Group(count, 0.02),  # what `air` misses, by strips and elements apart
            place=Group(2 * count, 0.02),  # in radians, across the strips and along them
            probe_outlet=Group((probes - 1) * count, 0.03),
        )

    @property
    def mean_share(self) -> Real:
        """The elements' mean mistuning is left to the shared curve, whose swing is held."""
        return np.asarray(self.tunable / self.tunable.sum())

    def let_elements_move(self, values: Complex) -> None:
        """From now on, `place` moves elements in the air's field as these values have it."""
        amounts = values[self.unknowns.where["air"]]
        for axis, nudge in enumerate(_NUDGE_RAD * np.eye(2)[..., None]):
            ahead, behind = (_outgoing_waves(self._separation_rad + s * nudge) for s in (1, -1))
            slope = (ahead - behind) @ amounts / (2 * _NUDGE_RAD)
            slope[0] = 0
            self.air_slopes[axis] = slope[self._separation] * np.sign(self._offsets[axis])

    def circuit(self, values: Complex) -> Circuit:
        seen = self.seen
        named = {name: values[where] for name, where in self.unknowns.where.items()}
        step, shape = seen.step + named["step"], (seen.strips, seen.elements)
        taps = 1 + named["tap"].reshape(shape)
        paths = np.exp(-step * self.path_lengths) * ~np.eye(seen.elements, dtype=bool)
        amounts = named["guide"] + named["strip_guide"].reshape(-1, _PATHS)
        waves = np.exp(-step * self.wave_lengths)
        by_separation = self.air @ named["air"] + self.nearness * named["separation"]
        exchange = by_separation[self._separation]
        for slopes, moved in zip(self.air_slopes, named["place"].reshape(2, -1), strict=True):
            exchange += slopes * (moved[:, None] - moved)
        own = np.arange(seen.strips)
        guided = np.tensordot(amounts, paths, 1) * taps[:, :, None] * taps[:, None]
        exchange.reshape(*shape, *shape)[own, :, own] += guided
        feeds = self.on_feed * (taps * named["chain"][:, None] * self.fed(named, waves)).ravel()
        outlets = seen.paths.reshape(seen.probes, -1) * self.views(named)
        return Circuit(
            named, *_curve(seen, named), taps, paths, amounts, waves, exchange, feeds, outlets
        )

    def views(self, named: dict[str, Complex]) -> Complex:
        """Each probe's outlets over those of free space, `[probe][element]`."""
        basis = self.seen.probe_basis.reshape(len(self.tunable), -1)
        others = self.probes(named) @ basis.T
        others += named["probe_outlet"].reshape(others.shape)
        return np.asarray(np.exp(named["outlet"] + np.vstack([np.zeros(len(basis)), others])))

    def probes(self, named: dict[str, Complex]) -> Complex:
        """How each probe but the first differs from it, in amounts of the probe basis."""
        return named["probe"].reshape(-1, self.seen.probe_basis.shape[-1])

    def respond(
        self, circuit: Circuit, curve: Complex, drifted: Complex | float = 0.0
    ) -> tuple[Complex, Complex]:
        """Polarisabilities `[...][element]`, and their ratio to strength · curve."""
        named = circuit.named
        mistuning = named["mistuning"] - named["mistuning"] @ self.mean_share
        pull = 1 / (1 + (mistuning + drifted) * curve)
        # A stuck element has no use for its mistuning, which holds its polarisability instead.
        held = named["mistuning"] * self.stuck
        return np.where(self.tunable, (1 + named["strength"]) * curve * pull, held), pull

    def solve(self, values: Complex, patterns: NDArray[np.int64], tick: Tick) -> Solved:
        """Single precision halves the time, and errs at about -110 dB."""
        seen, circuit = self.seen, self.circuit(values)
        polarisabilities = self.tuned(circuit, patterns)[1].astype(np.complex64)
        exchange = np.asfortranarray(circuit.exchange, dtype=np.complex64)
        sources = np.vstack([circuit.feeds, circuit.outlets]).astype(np.complex64)
        waves = np.empty((len(patterns), *sources.shape), dtype=np.complex64)
        system, diagonal = np.empty_like(exchange), np.diag_indices(len(exchange))
        for row, polarisability in enumerate(polarisabilities):
            tick(1)
            np.multiply(exchange, polarisability, out=system)
            system[diagonal] = 1
            waves[row] = cgesv(system, sources.T, overwrite_a=True)[2].T
        from_feeds, from_probes = waves[:, : seen.feeds], waves[:, seen.feeds :]
        heard = (polarisabilities[:, None] * sources[seen.feeds :]) @ from_feeds.swapaxes(1, 2)
        drift = np.exp(seen.drift_basis[patterns] @ circuit.named["gain_drift"])[:, None]
        readings = drift * (heard + circuit.named["background"].reshape(seen.probes, -1))
        return Solved(circuit, patterns, from_feeds, from_probes, single(drift), single(readings))

    def tuned(
        self, circuit: Circuit, patterns: NDArray[np.int64]
    ) -> tuple[Complex, Complex, Complex]:
        """The curve, polarisability and pull of each `[pattern][element]`."""
        curve = circuit.curve[self.seen.states[patterns].reshape(len(patterns), -1)]
        drifted = self.pattern_drift(patterns) @ circuit.named["mistuning_drift"]
        return curve, *self.respond(circuit, curve, drifted[:, None])

    def pattern_drift(self, patterns: NDArray[np.int64]) -> Real:
        """One solve serves all of a pattern's feeds, so the elements drift to their mean time."""
        return np.asarray(self.seen.drift_basis[patterns].mean(axis=1))

    @staticmethod
    def fed(named: dict[str, Complex], waves: Complex) -> Complex:
        return np.asarray(waves[0] + np.outer(named["back"] + named["strip_back"], waves[1]))


def single(values: NDArray[np.generic]) -> Single:
    return np.asarray(values, dtype=np.complex64)


def _curve(seen: Observations, named: dict[str, Complex]) -> tuple[Complex, Complex]:
    """The curve that all elements share, and its derivatives.

    Its swing is held. Otherwise the fit inflates the curve, to shrink the other unknowns.
    """
    if len(seen.curve) == 2:  # Only what both states share is left to find.
        return seen.curve + _SHIFT * named["common_mistuning"], np.full((2, 1), _SHIFT + 0j)
    raw = seen.curve + seen.spline @ named["curve"]
    pull = 1 / (1 + named["common_mistuning"] * raw)
    curve = raw * pull
    slopes = np.column_stack([-(curve**2), seen.spline * pull[:, None] ** 2])
    varying = seen.curve - seen.curve.mean()
    swing = varying.conj() / np.vdot(varying, varying)
    curve, slopes = curve / (swing @ curve), slopes / (swing @ curve)
    return curve, slopes - np.outer(curve, swing @ slopes)


def _outgoing_waves(separation_rad: Real) -> Complex:
    """`[separation][6]`: the terms of which any small dipole's field in its plane is a sum.

    Each is scaled to about 0.5 at half a wavelength.
    """
    distance = np.hypot(*separation_rad)
    distance[0] = 1.0
    shares = (separation_rad / distance) ** 2
    waves = np.exp(-1j * distance) / distance ** np.array([[1], [2], [3]])
    terms = (shares[:, None] * waves).reshape(6, -1).T * np.tile([1.5, 5, 15], 2)
    terms[0] = 0
    return np.asarray(terms)
