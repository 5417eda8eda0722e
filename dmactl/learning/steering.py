"""The pattern and precoder that send most power along one channel, for `Focus`.

This is plain numpy, so that it runs between two readings without loading the compiled search.
"""

import math

import numpy as np

from dmactl.model.antenna import AntennaModel
from dmactl.model.schema import Complexes, Integers, Reals

_MOST_STATES = 64
_CLIMBS = 8
_TURNS = np.exp(2j * np.pi * np.arange(16) / 16)


class Steering:
    """Any table, written as moments = outlets · (I + αX)⁻¹ α · feeds. Patterns are flat here."""

    def __init__(self, model: AntennaModel) -> None:
        aperture, table = model.aperture, model.table
        elements = math.prod(aperture.shape)
        spread = np.linspace(0, table.state_count - 1, _MOST_STATES)
        self._states: Integers = np.unique(spread.round().astype(np.int64))
        responses = table.response[..., self._states]
        self._responses = np.broadcast_to(responses, (*aperture.shape, len(self._states)))
        self._feeds = np.eye(aperture.feeds).repeat(elements // aperture.feeds, axis=0) + 0j
        self._outlets = np.tile(model.wave, aperture.feeds)
        self._exchange: Complexes | None = None
        if (network := table.network) is not None:
            self._exchange, self._feeds = network.exchange, network.feeds
            self._outlets = network.outlets
        elif (coupling := table.coupling) is not None:
            self._exchange = np.asarray(np.kron(np.eye(aperture.strips), coupling.matrix))
            self._responses = self._responses / coupling.gain[..., None]
            self._outlets = self._outlets * coupling.scale * coupling.gain.ravel()
        self._responses = self._responses.reshape(elements, -1)
        self._each = np.arange(elements)

    def best(
        self, unknowns: Complexes, levels: Complexes, start: Integers | None = None
    ) -> tuple[Integers, Complexes]:
        """For a channel followed by its leaks. The precoder has the sizes of `levels`."""
        outlets, leaks = unknowns[: len(self._each)] * self._outlets, unknowns[len(self._each) :]
        rows = self._uncoupled_best(outlets, leaks, levels)
        tried = [rows]
        if start is not None and self._exchange is not None:
            tried.append(np.searchsorted(self._states, start))
        climbed = [self._climb(each, outlets, leaks, levels) for each in tried]
        rows, gains, _ = max(climbed, key=lambda each: _heard(each[1], levels))
        return self._states[rows], _matched(gains, levels)

    def _uncoupled_best(self, outlets: Complexes, leaks: Complexes, levels: Complexes) -> Integers:
        """For each feed, try each phase of its gain: every element then chooses by itself."""
        feeds = len(levels)
        own = self._feeds[self._each, self._each // (len(self._each) // feeds)]
        terms = (outlets * own)[:, None] * self._responses
        rows = np.array([(terms * turn).real.argmax(axis=1) for turn in _TURNS])
        gains = terms[self._each, rows].reshape(len(rows), feeds, -1).sum(axis=-1) + leaks
        by_feed = rows.reshape(len(rows), feeds, -1)
        return np.asarray(by_feed[np.abs(gains).argmax(axis=0), np.arange(feeds)].ravel())

    def _climb(
        self, rows: Integers, outlets: Complexes, leaks: Complexes, levels: Complexes
    ) -> tuple[Integers, Complexes, Reals]:
        """Move the elements that gain most, fewer at a time whenever together they lose."""
        best, share = (rows, *self._assessed(rows, outlets, leaks, levels)), 0.5
        for _ in range(0 if self._exchange is None else _CLIMBS):
            rows, gains, losses = best
            order = np.argsort(losses.min(axis=1))[: np.sum(losses.min(axis=1) < -1e-5)]
            if not len(order):
                break
            moved, rows = order[: math.ceil(share * len(order))], rows.copy()
            rows[moved] = losses[moved].argmin(axis=1)
            tried = (rows, *self._assessed(rows, outlets, leaks, levels))
            if _heard(tried[1], levels) > _heard(gains, levels):
                best = tried
            else:
                share /= 3
        return best

    def _assessed(
        self, rows: Integers, outlets: Complexes, leaks: Complexes, levels: Complexes
    ) -> tuple[Complexes, Reals]:
        """A pattern's gains, and what each change alone would lose (Sherman and Morrison)."""
        own = self._responses[self._each, rows]
        incident, outward, change = self._feeds, outlets, self._responses - own[:, None]
        if self._exchange is not None:
            inverse = np.linalg.inv(np.eye(len(own)) + self._exchange * own)
            incident = inverse @ self._feeds
            outward = outlets - outlets * own @ inverse @ self._exchange
            change = change / (1 + np.einsum("nm,mn->n", inverse, self._exchange)[:, None] * change)
        gains = leaks + outlets * own @ incident
        through = outward * (incident @ _matched(gains, levels)) / (_heard(gains, levels) + 1e-300)
        return gains, 1 - np.abs(1 + through[:, None] * change)


def _heard(gains: Complexes, levels: Complexes) -> float:
    return float(np.abs(gains) @ np.abs(levels))


def _matched(gains: Complexes, levels: Complexes) -> Complexes:
    return np.asarray(np.abs(levels) * np.exp(-1j * np.angle(gains)))
