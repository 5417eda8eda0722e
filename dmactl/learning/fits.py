"""Fitting each receiver by the method that its readings allow, with a check on patterns held out.

A pattern that was read several times is held out with all its repeats.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmactl.learning import power
from dmactl.learning.readings import MOST_JOINT_ELEMENTS, Readings
from dmactl.learning.regression import Regression, predicted, sparse_fit
from dmactl.learning.sounding import gain_equations, power_equation
from dmactl.model.antenna import AntennaModel
from dmactl.model.aperture import Aperture
from dmactl.model.schema import Complexes, Integers, Reals

Mask = NDArray[np.bool_]
_FOLDS = 8
_ENOUGH_HELD_OUT = 16  # readings, for an error that is good to a decibel or two


class Fit(NamedTuple):
    channel: Complexes  # [tone][element]
    leak: Complexes  # [tone][feed]
    error: float  # on patterns held out, over the variance of the readings


def fits_to_gains(model: AntennaModel, readings: Readings) -> Iterator[Fit]:
    assert readings.received is not None
    aperture, received, states = model.aperture, readings.received, readings.states
    kinds, firsts = _kinds(states)
    if readings.shared_clock and len(firsts) < len(kinds):
        received, states, kinds = _averaged(received, kinds), states[firsts], kinds[firsts]
    equations = gain_equations(model, states)
    systems, patterns, feeds, elements = equations.shape

    @lru_cache(maxsize=2)
    def factorised(used: bytes) -> Regression:
        return Regression(equations, np.frombuffer(used, bool).reshape(systems, patterns, feeds))

    def regression(used: Mask) -> Regression:
        return factorised(used.tobytes())

    for own in np.moveaxis(received, 2, 0):
        heard = own.reshape(patterns, -1, systems, feeds).transpose(2, 0, 3, 1)
        used = ~np.isnan(heard).all(axis=-1)
        if not readings.shared_clock and aperture.feeds == 1:
            turns, error = _turns_from_power(aperture, equations[0, :, 0], heard[0, :, 0], kinds)
            heard = heard * turns[:, None, None]
            unknowns = regression(~np.isnan(heard).all(axis=-1)).fit(heard)
        elif not readings.shared_clock:
            fit = partial(_without_clock, regression, equations, kinds=kinds)
            unknowns, error = _together_or_by_tone(fit, heard)
        elif used.sum() <= systems * (elements + feeds) * 1.05 and (
            systems * elements <= MOST_JOINT_ELEMENTS
        ):
            unknowns, error = _from_few(aperture, equations, heard)
        else:
            unknowns = regression(used).fit(heard)
            error = _relative(regression(used).held_out_errors(heard), heard)
        channel, leak = np.split(np.moveaxis(unknowns, -1, 0), [elements], axis=-1)
        yield Fit(channel.reshape(len(channel), -1), leak.reshape(len(leak), -1), error)


def fits_to_powers(model: AntennaModel, readings: Readings) -> Iterator[Fit]:
    assert readings.power_dbm is not None and readings.precoders is not None
    pairs = zip(readings.states, readings.precoders, strict=True)
    equations = np.array([power_equation(model, *pair) for pair in pairs])
    kinds, feeds = _kinds(equations)[0], model.aperture.feeds
    for powers_dbm in readings.power_dbm.T:
        amplitudes = power.amplitudes_of(powers_dbm)
        unknowns, error = _from_amplitudes(model.aperture, equations, amplitudes, kinds)
        yield Fit(unknowns[None, :-feeds], unknowns[None, -feeds:], error)


def _together_or_by_tone(
    fit: Callable[[Complexes], tuple[Complexes, float]], heard: Complexes
) -> tuple[Complexes, float]:
    """One phase for all of a reading's tones bears most noise.

    But a radio with its own sample clock also times each reading differently, which turns each
    tone by itself. The first and last tones show whether that is so.
    """
    together, tones = fit(heard), heard.shape[-1]
    if tones == 1 or not sum(fit(heard[..., [tone]])[1] for tone in (0, -1)) < together[1]:
        return together
    unknowns, errors = zip(*(fit(heard[..., [tone]]) for tone in range(tones)), strict=True)
    if not (error := float(np.mean(errors))) < together[1]:
        return together
    return np.concatenate(unknowns, axis=-1), error


def _without_clock(
    regression: Callable[[Mask], Regression],
    equations: Complexes,
    heard: Complexes,
    kinds: Integers,
) -> tuple[Complexes, float]:
    used = np.asarray(~np.isnan(heard).all(axis=-1))
    systems, patterns, feeds, elements = equations.shape
    # Holding out more patterns than can be spared would judge a far worse fit than the last.
    spare = (used.sum() - systems * (elements + feeds) - patterns / 2) / (systems * feeds)
    held = _held_out(kinds, np.asarray(used.any(axis=(0, 2))), 0, most=max(int(spare / 3), 1))
    rest = regression(used & ~held[:, None])
    expected = predicted(equations[:, held], rest.fit(heard * rest.phases(heard)[:, None, None]))
    turns = np.nansum(expected * heard[:, held].conj(), axis=(0, 2, 3), keepdims=True)
    errors = heard[:, held] * np.exp(1j * np.angle(turns)) - expected
    turns = regression(used).phases(heard)
    aligned: Complexes = np.einsum("spft,p->spft", heard, turns)
    return regression(used).fit(aligned), _relative(errors, aligned)


def _from_few(
    aperture: Aperture, equations: Complexes, heard: Complexes
) -> tuple[Complexes, float]:
    present = np.asarray(~np.isnan(heard).all(axis=(0, 2, 3)))
    held = _held_out(np.arange(len(present)), present, 0)
    unknowns = sparse_fit(aperture, equations[:, ~held], heard[:, ~held])
    errors = heard[:, held] - predicted(equations[:, held], unknowns)
    return sparse_fit(aperture, equations, heard), _relative(errors, heard)


def _turns_from_power(
    aperture: Aperture, moments: Complexes, heard: Complexes, kinds: Integers
) -> tuple[Complexes, float]:
    """On one feed, a reading's phase says nothing. So learn one tone from power, and follow it."""
    tone = heard[:, np.nansum(np.abs(heard) ** 2, axis=0).argmax()]
    equations = np.c_[moments, np.ones(len(moments))]
    unknowns, error = _from_amplitudes(aperture, equations, np.abs(tone), kinds)
    return np.exp(1j * np.angle(equations @ unknowns * tone.conj())), error


def _from_amplitudes(
    aperture: Aperture, equations: Complexes, amplitudes: Reals, kinds: Integers
) -> tuple[Complexes, float]:
    present, scale = ~np.isnan(amplitudes), math.sqrt(np.nanmean(amplitudes**2))
    amplitudes, errors = amplitudes / scale, np.empty(0)
    for fold in range(_FOLDS // 2):
        held = _held_out(kinds, present, 2 * fold)
        belief = power.fitted(aperture, equations[present & ~held], amplitudes[present & ~held])
        expected = np.sqrt(np.abs(equations[held] @ belief.unknowns) ** 2 + belief.floor)
        if len(errors := np.r_[errors, expected - amplitudes[held]]) >= _ENOUGH_HELD_OUT:
            break
    if fold == 0 and present.sum() >= 3 * equations.shape[1]:  # it is sure enough to go on from
        order = np.r_[np.flatnonzero(present & ~held), np.flatnonzero(held)]
        belief = power.settled(belief, equations[order], amplitudes[order])
    else:
        belief = power.fitted(aperture, equations[present], amplitudes[present])
    return scale * belief.unknowns, float(np.mean(errors**2) / np.nanvar(amplitudes))


def _kinds(patterns: Integers | Complexes) -> tuple[Integers, Integers]:
    """A number for each pattern, which its repeats share, and where each number first comes."""
    numbers: dict[bytes, int] = {}
    kinds = np.array([numbers.setdefault(pattern.tobytes(), len(numbers)) for pattern in patterns])
    return kinds, np.unique(kinds, return_index=True)[1]


def _averaged(received: Complexes, kinds: Integers) -> Complexes:
    sums = np.zeros((kinds.max() + 1, *received.shape[1:]), dtype=np.complex128)
    counts = np.zeros(sums.shape)
    np.add.at(sums, kinds, np.nan_to_num(received))
    np.add.at(counts, kinds, ~np.isnan(received))
    return np.where(counts > 0, sums / counts.clip(1), np.nan)


def _held_out(kinds: Integers, present: Mask, fold: int, most: int | None = None) -> Mask:
    """Every eighth of the patterns that have a reading."""
    return np.asarray(present & np.isin(kinds, np.unique(kinds[present])[fold::_FOLDS][:most]))


def _relative(errors: Complexes, heard: Complexes) -> float:
    changes = heard - np.nanmean(heard, axis=1, keepdims=True)
    return float(np.nanmean(np.abs(errors) ** 2) / np.nanmean(np.abs(changes) ** 2))
