"""The pattern and precoder that send most power along one channel, for `Focus`.

This is plain numpy, so that it runs between two readings without loading the compiled search.
"""

import math

import numpy as np

from dmactl.model.antenna import AntennaModel
from dmactl.model.schema import Complexes, Integers

_MOST_STATES = 64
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
        if self._exchange is None:
            gains = leaks + outlets * self._responses[self._each, rows] @ self._feeds
        else:
            tried = [rows] if start is None else [rows, np.searchsorted(self._states, start)]
            climbed = [self._climb(each, outlets, leaks, levels) for each in tried]
            rows, gains = max(climbed, key=lambda each: float(np.abs(each[1]) @ np.abs(levels)))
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
    ) -> tuple[Integers, Complexes]:
        """Move the elements that gain most, fewer at a time whenever together they lose."""
        assert self._exchange is not None
        best, best_gains, most, share = rows, leaks, -1.0, 0.5
        for _ in range(10):
            own = self._responses[self._each, rows]
            inverse = np.linalg.inv(np.eye(len(own)) + self._exchange * own)
            incident = inverse @ self._feeds
            gains = leaks + outlets * own @ incident
            if (heard := float(np.abs(gains) @ np.abs(levels))) > most:
                best, best_gains, most = rows, gains, heard
                # What each change would do alone, exactly, by Sherman and Morrison's formula.
                outward = outlets - outlets * own @ inverse @ self._exchange
                echo = np.einsum("nm,mn->n", inverse, self._exchange)
                change = self._responses - own[:, None]
                through = outward * (incident @ _matched(gains, levels))
                worth = np.abs(heard + through[:, None] * change / (1 + echo[:, None] * change))
                order = np.argsort(-worth.max(axis=1))
                order = order[worth.max(axis=1)[order] > heard * (1 + 1e-5)]
            else:
                share /= 3
            if not len(order):
                break
            moved, rows = order[: math.ceil(share * len(order))], best.copy()
            rows[moved] = worth[moved].argmax(axis=1)
        return best, best_gains


def _matched(gains: Complexes, levels: Complexes) -> Complexes:
    return np.asarray(np.abs(levels) * np.exp(-1j * np.angle(gains)))
