"""Channels from complex readings, in which they are linear.

Arrays of readings are `[system][pattern][feed][tone]`, with NaN where one is missing. One
factorisation serves every tone, and every receiver that was heard under the same patterns.
"""

import numpy as np
from numpy.typing import NDArray

from dmactl.learning.prior import Prior
from dmactl.model.aperture import Aperture
from dmactl.model.schema import Complexes, Reals

_RIDGES = np.logspace(-9, 2, 34)  # against the mean eigenvalue
_FILLING_ROUNDS = 40
_PHASE_ROUNDS = 200
_SPARSE_ROUNDS = 6


class Regression:
    """Ridge regression on `gain_equations`, using only the rows `[system][pattern][feed]` given.

    Unknowns are `[system][element, then leak][tone]`.
    """

    def __init__(self, equations: Complexes, used: NDArray[np.bool_]) -> None:
        systems, patterns, feeds, elements = equations.shape
        # A leak is expected to be about as strong as all the elements together.
        self._leak_scale = np.sqrt(np.mean(np.abs(equations) ** 2) * elements)
        leaks = np.broadcast_to(self._leak_scale * np.eye(feeds), (systems, patterns, feeds, feeds))
        rows = np.concatenate([equations, leaks], axis=-1) * used[..., None]
        rows = rows.reshape(systems, patterns * feeds, -1)
        strengths, self._directions = np.linalg.eigh(_adjoint(rows) @ rows)
        self._strengths = strengths.clip(0)
        self._basis = rows @ self._directions
        self._adjoint = _adjoint(self._basis)
        self._used, self._elements = used, elements

    def fit(self, readings: Complexes) -> Complexes:
        """The unknowns."""
        filled, ridge = self._filled(readings)
        unknowns: Complexes = self._directions @ self._coordinates(filled, ridge)
        unknowns[:, self._elements :] *= self._leak_scale
        return unknowns

    def held_out_errors(self, readings: Complexes) -> Complexes:
        """Each reading's error when its whole pattern is left out of the fit, without refitting."""
        filled, ridge = self._filled(readings)
        by_pattern = self._basis.reshape(*self._used.shape, -1)
        leverage = (by_pattern / (self._strengths + ridge)[:, None, None]) @ _adjoint(by_pattern)
        errors = filled - (self._basis @ self._coordinates(filled, ridge)).reshape(filled.shape)
        held_out = np.linalg.solve(np.eye(leverage.shape[-1]) - leverage, errors)
        return np.where(np.isnan(readings), np.nan, held_out)

    def phases(self, readings: Complexes) -> Complexes:
        """A turn for each pattern, with which readings without a shared clock fit one channel.

        The misfit is a Hermitian form in the turns, so its least eigenvector nearly gives them.
        """
        known = np.nan_to_num(readings) * self._used[..., None]
        turns = self._least_misfit(known)
        for _ in range(4 if (np.isnan(readings) & self._used[..., None]).any() else 0):
            known = self._filled(readings * turns[:, None, None])[0] / turns[:, None, None]
            turns = self._least_misfit(known)
        return turns

    def _least_misfit(self, known: Complexes) -> Complexes:
        patterns = known.shape[1]
        weights = 1 / np.sqrt(self._strengths + 1e-6 * self._strengths.mean())[:, None]
        by_pattern = self._basis.reshape(*self._used.shape, -1)
        explained = np.zeros((patterns, patterns), dtype=np.complex128)
        for tone in np.moveaxis(known, -1, 0):
            parts = (tone[:, :, None].conj() @ by_pattern)[:, :, 0] * weights
            parts = parts.swapaxes(0, 1).reshape(patterns, -1)
            explained += parts @ parts.conj().T
        sizes = np.sqrt((np.abs(known) ** 2).sum(axis=(0, 2, 3))).clip(1e-150)
        turns = np.linalg.eigh(explained / sizes / sizes[:, None])[1][:, -1]
        np.fill_diagonal(explained, 0)
        turns = np.exp(1j * np.angle(turns))
        for _ in range(_PHASE_ROUNDS):
            pull = explained @ turns
            previous, turns = turns, np.exp(1j * np.angle(pull + 0.3 * np.abs(pull) * turns))
            if np.abs(turns - previous).max() < 1e-5:
                break
        return np.asarray(turns)

    def _filled(self, readings: Complexes) -> tuple[Complexes, float]:
        """Readings with predictions for the odd missing tone, and the ridge that suits them."""
        gaps = np.isnan(readings) & self._used[..., None]
        filled = np.nan_to_num(readings) * self._used[..., None]
        ridge = self._likeliest_ridge(filled)
        for _ in range(_FILLING_ROUNDS if gaps.any() else 0):
            expected = (self._basis @ self._coordinates(filled, ridge)).reshape(filled.shape)
            filled = np.where(gaps, filled + 1.6 * (expected - filled), filled)  # over-relaxed
            ridge = self._likeliest_ridge(filled)
        return filled, ridge

    def _likeliest_ridge(self, filled: Complexes) -> float:
        """Noise over the channel's variance, by the readings' marginal likelihood."""
        energy: Reals = (np.abs(self._project(filled)) ** 2).sum(axis=-1).ravel()
        strengths, total = self._strengths.ravel(), np.vdot(filled, filled).real
        ridges = _RIDGES[:, None] * strengths.mean()
        left = (total - (energy / (strengths + ridges)).sum(axis=1)).clip(1e-14 * total)
        cost = self._used.sum() * np.log(left) + np.log1p(strengths / ridges).sum(axis=1)
        return float(ridges[cost.argmin(), 0])

    def _coordinates(self, filled: Complexes, ridge: float) -> Complexes:
        return np.asarray(self._project(filled) / (self._strengths + ridge)[..., None])

    def _project(self, filled: Complexes) -> Complexes:
        return self._adjoint @ filled.reshape(len(filled), -1, filled.shape[-1])


def sparse_fit(aperture: Aperture, equations: Complexes, readings: Complexes) -> Complexes:
    """The unknowns from fewer readings than there are of them, for a channel of a few paths.

    The paths' directions are learnt on the tone with most readings, and serve every tone.
    """
    systems, patterns, feeds, elements = equations.shape
    rows = np.zeros((systems, patterns, feeds, systems * (elements + feeds)), dtype=np.complex128)
    for system, own in enumerate(equations):
        rows[system, ..., system * elements : (system + 1) * elements] = own
        rows[system, ..., systems * elements + system * feeds :][..., :feeds] = np.eye(feeds)
    rows, heard = rows.reshape(-1, rows.shape[-1]), readings.reshape(-1, readings.shape[-1])
    used = ~np.isnan(heard).all(axis=1)
    rows, heard, gaps = rows[used], np.nan_to_num(heard[used]), np.isnan(heard[used])
    energy = float(np.mean(np.abs(heard) ** 2))
    variance = energy / (np.mean(np.abs(equations) ** 2) * elements)
    flat = np.ones(aperture.shape, dtype=np.complex128)
    prior = Prior.around(np.zeros(rows.shape[1], np.complex128), flat, variance, 0.1 * energy)
    normal, noise, tone = _adjoint(rows) @ rows, 0.01 * energy, gaps.sum(axis=0).argmin()
    for _ in range(_SPARSE_ROUNDS):
        precision = prior.precision()
        covariance: Complexes = np.asarray(np.linalg.inv(precision + normal / noise))
        unknowns: Complexes = covariance @ (_adjoint(rows) @ heard) / noise
        heard = np.where(gaps, rows @ unknowns, heard)
        left = heard[:, tone] - rows @ unknowns[:, tone]
        spare = len(rows) - np.vdot(normal, covariance).real / noise
        noise = max(np.vdot(left, left).real / max(spare, 1e-3), 1e-6 * energy)
        prior = prior.likelier(precision, covariance, unknowns[:, tone], step=1)
    channel, leak = np.split(unknowns, [systems * elements])
    return np.concatenate(
        [channel.reshape(systems, elements, -1), leak.reshape(systems, feeds, -1)], 1
    )


def predicted(equations: Complexes, unknowns: Complexes) -> Complexes:
    """The readings that `Regression.fit`'s unknowns give under these equations."""
    elements = equations.shape[-1]
    return equations @ unknowns[:, None, :elements] + unknowns[:, None, elements:]


def _adjoint(matrices: Complexes) -> Complexes:
    return np.asarray(matrices.conj().swapaxes(-1, -2))
