"""The derivatives of the aperture model's readings by its unknowns.

They come from reciprocity, and need no further solve. With V the moments that a feed drives and U
those that a probe would, a change δX in the exchange changes a reading by −U · δX · V, and a change
δF in the feed's wave by U · δF.
"""

from functools import cached_property

import numpy as np
from scipy import fft

from dmactl_calibration.fitting.aperture_model import ApertureModel, Single, Solved, single
from dmactl_calibration.fitting.observations import Complex


class Slopes:
    """For some rows of a solved circuit.

    Each group of unknowns has a `by_` method of its name, which gives
    `[pattern][probe][feed][unknown]`. Waves are `[pattern][probe or feed][element]`.
    """

    def __init__(self, model: ApertureModel, solved: Solved, rows: slice) -> None:
        self._model, self._seen, self._circuit = model, model.seen, solved.circuit
        self._named, self._patterns = solved.circuit.named, solved.patterns[rows]
        self._readings, self._drift = solved.readings[rows], solved.drift[rows, ..., None]
        tuned = model.tuned(solved.circuit, self._patterns)
        self._curve, polarisability, self._pull = (single(part)[:, None] for part in tuned)
        self._from_feeds = solved.from_feeds[rows] * self._drift[:, 0]
        self._from_probes = solved.from_probes[rows]
        self._u, self._v = polarisability * self._from_probes, polarisability * self._from_feeds
        taps = single(solved.circuit.taps.ravel())
        self._tapped_u, self._tapped_v = taps * self._u, taps * self._v
        self._fed = model.fed(self._named, solved.circuit.waves)

    def by(self, group: str) -> Single:
        slopes: Single = getattr(self, f"by_{group}")()
        return slopes

    # The probes

    def by_background(self) -> Single:
        probes, feeds = self._readings.shape[1:]
        return single(self._drift * np.eye(probes * feeds).reshape(probes, feeds, -1))

    def by_gain_drift(self) -> Single:
        return self._readings[..., None] * single(self._seen.drift_basis[self._patterns, None])

    def by_outlet(self) -> Single:
        return _each(single(self._circuit.outlets)[None], self._v)

    def by_probe(self) -> Single:
        basis = single(self._seen.probe_basis)
        return self._for_other_probes(self.by_outlet() @ basis.reshape(-1, basis.shape[-1]))

    def by_probe_outlet(self) -> Single:
        return self._for_other_probes(self.by_outlet())

    def _for_other_probes(self, slopes: Single) -> Single:
        is_other = np.eye(self._seen.probes, dtype=np.float32)[:, None, 1:, None]
        return single(is_other * slopes[..., None, :]).reshape(*slopes.shape[:3], -1)

    # The guides

    def by_chain(self) -> Single:
        return self._by_entering(self._fed)

    def by_back(self) -> Single:
        return single(self.by_strip_back().sum(axis=-1, keepdims=True))

    def by_strip_back(self) -> Single:
        return self._by_entering(np.outer(self._named["chain"], self._circuit.waves[1]))

    def by_guide(self) -> Single:
        return single(self._by_path.sum(axis=3))

    def by_strip_guide(self) -> Single:
        return self._by_path.reshape(*self._readings.shape, -1)

    def by_step(self) -> Single:
        model, circuit = self._model, self._circuit
        guided = self._along_guides(self._tapped_u, model.path_lengths * circuit.paths)
        fed = model.fed(self._named, model.wave_lengths * circuit.waves)
        entering = self._by_entering(self._named["chain"][:, None] * fed)
        return single(_summed(guided, self._tapped_v) - entering.sum(axis=-1, keepdims=True))

    def by_tap(self) -> Single:
        entering = self._model.on_feed * (self._named["chain"][:, None] * self._fed).ravel()
        guided_u, guided_v = (
            self._along_guides(waves, self._circuit.paths)
            for waves in (self._tapped_u, self._tapped_v)
        )
        arriving = single(entering) * self._drift[:, 0] - guided_v
        return _each(self._u, arriving) - _each(guided_u, self._v)

    def _by_entering(self, change: Complex) -> Single:
        """For a change `[strip][element]` in the feeds' waves; one column for each strip."""
        by_strip = (self._by_strip(self._tapped_u) * single(change)).sum(axis=-1)
        on_feed = single(self._model.on_feed[:, :: self._seen.elements])
        return single(by_strip[:, :, None] * on_feed * self._drift)

    @cached_property
    def _by_path(self) -> Single:
        """`[pattern][probe][feed][strip][path]`."""
        carried = np.tensordot(self._by_strip(self._tapped_u), single(self._circuit.paths), (3, 1))
        from_feeds = self._by_strip(self._tapped_v).swapaxes(1, 2)[:, None]
        return single(-(from_feeds @ carried.swapaxes(3, 4)).swapaxes(2, 3))

    def _along_guides(self, waves: Single, paths: Complex) -> Single:
        """What arrives of each strip's waves, over its own amounts of these paths."""
        guides = single(np.tensordot(self._circuit.amounts, paths, 1))
        by_strip = waves.reshape(-1, *self._seen.shape).swapaxes(0, 1)
        return (by_strip @ guides).swapaxes(0, 1).reshape(waves.shape)

    def _by_strip(self, waves: Single) -> Single:
        return waves.reshape(*waves.shape[:-1], *self._seen.shape)

    # The air

    def by_air(self) -> Single:
        return self._by_separation @ single(self._model.air)

    def by_separation(self) -> Single:
        return self._by_separation * single(self._model.nearness)

    def by_place(self) -> Single:
        u, v = self._u, self._v
        by_axis = [
            _each(u, _times(v, slopes)) + _each(_times(u, slopes), v)
            for slopes in self._model.air_slopes
        ]
        return np.concatenate(by_axis, axis=-1)

    @cached_property
    def _by_separation(self) -> Single:
        """−Σ U[n] V[m] over the pairs of elements at each separation, which is a correlation."""
        strips, elements = self._seen.shape
        u, v = (
            fft.fft2(self._by_strip(waves), (2 * strips, 2 * elements))
            for waves in (-self._u.conj(), self._v)
        )
        lags = fft.ifft2(_each(u.conj(), v), overwrite_x=True)
        lags[..., 1:strips, :] += lags[..., :strips:-1, :]
        lags[..., :strips, 1:elements] += lags[..., :strips, :elements:-1]
        return single(lags[..., :strips, :elements]).reshape(*self._readings.shape, -1)

    # The elements

    def by_common_mistuning(self) -> Single:
        return self._by_shared_curve(self._circuit.curve_slopes[:, :1])

    def by_curve(self) -> Single:
        return self._by_shared_curve(self._circuit.curve_slopes[:, 1:])

    def by_mistuning_drift(self) -> Single:
        drift = single(self._model.pattern_drift(self._patterns))[:, None, None]
        return _summed(self._to_mistuning, self._from_feeds) * drift

    def by_mistuning(self) -> Single:
        to_held = self._from_probes * self._model.stuck
        by_mean = _summed(self._to_mistuning, self._from_feeds) * single(self._model.mean_share)
        return _each(self._to_mistuning + to_held, self._from_feeds) - by_mean

    def by_strength(self) -> Single:
        to_strength = self._from_probes * self._model.tunable * self._pull * self._curve
        return _each(to_strength, self._from_feeds)

    def _by_shared_curve(self, curve_slopes: Complex) -> Single:
        states = self._seen.states[self._patterns].reshape(len(self._patterns), 1, -1)
        return _each(self._to_curve, self._from_feeds) @ single(curve_slopes)[states]

    @cached_property
    def _to_curve(self) -> Single:
        strength = single(self._model.tunable * (1 + self._named["strength"]))
        return single(self._from_probes * strength * self._pull**2)

    @cached_property
    def _to_mistuning(self) -> Single:
        return single(-self._to_curve * self._curve**2)


def _each(from_probes: Single, from_feeds: Single) -> Single:
    return from_probes[:, :, None] * from_feeds[:, None]


def _summed(from_probes: Single, from_feeds: Single) -> Single:
    return (from_probes @ from_feeds.swapaxes(1, 2))[..., None]


def _times(waves: Single, matrix: Single) -> Single:
    return (waves.reshape(-1, len(matrix)) @ matrix).reshape(waves.shape)
