"""What receivers heard under known patterns, and the checks and limits on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmactl.errors import InvalidError, LimitError
from dmactl.model.antenna import AntennaModel
from dmactl.model.schema import Complexes, Integers, Reals, with_shape
from dmactl.model.tones import MOST_TONES
from dmactl.model.wording import counted

FEWEST_PATTERNS = 8
MOST_PATTERNS = 8192
MOST_RECEIVERS = 64
MOST_JOINT_ELEMENTS = 1024  # solved as one system, whose time grows as the cube of this
MOST_VALUES = 2**24  # in any one array: 256 MB of complex numbers
_MOST_DBM = 300
_FEWEST_DISTINCT = 4


@dataclass(frozen=True, eq=False)
class Readings:
    """Made by `checked_readings`. It has `received` or `power_dbm`. NaN marks a missing value."""

    states: Integers  # [pattern][strip][element]
    received: Complexes | None = None  # [pattern][tone][receiver][feed], for unit precoders
    power_dbm: Reals | None = None  # [pattern][receiver]
    precoders: Complexes | None = None  # [pattern][feed], with `power_dbm`
    offsets_hz: tuple[float, ...] | None = None  # without, `received` has one tone: the carrier
    shared_clock: bool = True

    def of_receiver(self, index: int) -> "Readings":
        """One receiver's part, which is all that is needed to learn it again."""
        if self.received is not None:
            return replace(self, received=self.received[:, :, index : index + 1])
        assert self.power_dbm is not None
        return replace(self, power_dbm=self.power_dbm[:, index : index + 1])


def checked_readings(
    model: AntennaModel,
    names: Sequence[str],
    states: ArrayLike,
    *,
    received: ArrayLike | None = None,
    power_dbm: ArrayLike | None = None,
    precoders: ArrayLike | None = None,
    offsets_hz: Sequence[float] | None = None,
    shared_clock: bool = True,
) -> Readings:
    """Take the arguments of `learn`, or raise `InvalidError` or `LimitError`. It is quick.

    `received` is `[pattern][receiver][feed]`, or `[pattern][tone][receiver][feed]` with
    `offsets_hz`. Axes of length one may be left out. A power of -inf dBm counts as missing.
    """
    if (received is None) == (power_dbm is None):
        raise InvalidError("give exactly one of received and power_dbm")
    if not names or len(set(names)) < len(names):
        raise InvalidError("names: give each receiver a name of its own", field="names")
    patterns = _checked_states(model, np.asarray(states))
    tones = None if offsets_hz is None else tuple(map(float, offsets_hz))
    check_size(model, len(patterns), len(names), tones, shared_clock, power_dbm is not None)
    if received is not None:
        if precoders is not None:
            raise InvalidError("precoders: go only with power_dbm; received is for unit precoders")
        shape = (len(patterns), len(tones or "."), len(names), model.aperture.feeds)
        gains = _checked_gains(np.array(received, dtype=np.complex128), shape, tones is not None)
        readings = Readings(patterns, gains, offsets_hz=tones, shared_clock=shared_clock)
        heard = np.moveaxis(gains if shared_clock else np.abs(gains), 2, 0)
    else:
        if tones is not None:
            raise InvalidError("offsets_hz: tones need complex readings, not power_dbm")
        powers = _checked_powers(np.asarray(power_dbm), (len(patterns), len(names)))
        driven = _checked_precoders(precoders, (len(patterns), model.aperture.feeds))
        readings = Readings(patterns, power_dbm=powers, precoders=driven, shared_clock=False)
        heard = powers.T[:, :, None, None]
    for name, values in zip(names, heard, strict=True):
        _check_varies(name, values)
        read = patterns[~np.isnan(values).all(axis=(1, 2))]
        if (distinct := len({pattern.tobytes() for pattern in read})) < _FEWEST_DISTINCT:
            raise InvalidError(
                f"{name}: was read under only {counted(distinct, 'different pattern')}; at least "
                f"{_FEWEST_DISTINCT} are needed"
            )
    return readings


def check_size(
    model: AntennaModel,
    patterns: int,
    receivers: int = 1,
    offsets_hz: Sequence[float] | None = None,
    shared_clock: bool = True,
    power_only: bool = False,
) -> None:
    """Refuse what could not be learnt, before any reading is taken."""
    aperture, tones = model.aperture, 1 if offsets_hz is None else len(offsets_hz)
    elements = math.prod(aperture.shape)
    if patterns < FEWEST_PATTERNS:
        raise InvalidError(
            f"{counted(patterns, 'pattern')} cannot be both learnt from and checked; "
            f"at least {FEWEST_PATTERNS} are needed"
        )
    if offsets_hz is not None and not (
        tones and len(set(offsets_hz)) == tones and np.isfinite(offsets_hz).all()
    ):
        raise InvalidError("offsets_hz: must be finite, and all different", field="offsets_hz")
    power_only |= aperture.feeds == 1 and not shared_clock
    joint = elements if power_only or model.is_coupled else elements // aperture.feeds
    by_pattern = elements * (aperture.feeds if model.is_coupled and not power_only else 1)
    where = "from power alone" if power_only else "on one feed"
    for what, count, most in (
        ("patterns", patterns, MOST_PATTERNS if shared_clock or power_only else MOST_PATTERNS // 4),
        ("receivers", receivers, MOST_RECEIVERS),
        ("tones", tones, MOST_TONES),
        (f"elements {where}", joint, MOST_JOINT_ELEMENTS),
        ("moments over all patterns", patterns * by_pattern, MOST_VALUES),
        ("products of elements that share a feed", joint * elements, MOST_VALUES),
        ("readings", patterns * tones * receivers * aperture.feeds, MOST_VALUES),
        ("channel values", tones * receivers * elements, MOST_VALUES),
    ):
        if count > most:
            raise LimitError(f"learning takes at most {most} {what}, not {count}", limit=what)


def _checked_states(model: AntennaModel, states: NDArray[Any]) -> Integers:
    shape, count = model.aperture.shape, model.table.state_count
    patterns = max(states.size // math.prod(shape), 1)
    states = with_shape(states, (patterns, *shape), "states", "[pattern][strip][element]")
    if states.dtype.kind not in "biuf":
        raise InvalidError("states: must hold whole numbers", field="states")
    outside = ~((states >= 0) & (states < count) & (states == np.floor(states)))
    if outside.any():
        place = tuple(np.argwhere(outside)[0])
        raise InvalidError(
            f"states{_indexed(place)}: {states[place]} is not a state of the table, which has 0 "
            f"to {count - 1}",
            field="states",
        )
    return np.ascontiguousarray(states, dtype=np.int64)


def _checked_gains(gains: Complexes, shape: tuple[int, ...], has_tones: bool) -> Complexes:
    if has_tones or gains.shape == shape:
        gains = with_shape(gains, shape, "received", "[pattern][tone][receiver][feed]")
    else:
        gains = with_shape(gains, (shape[0], *shape[2:]), "received", "[pattern][receiver][feed]")
    gains[np.isnan(gains)] = np.nan
    if (wild := np.abs(gains) > 10 ** (_MOST_DBM / 20)).any():
        place = tuple(np.argwhere(wild)[0])
        raise InvalidError(
            f"received{_indexed(place)}: {gains[place]:g} is no reading; write a missing one as NaN"
        )
    return gains.reshape(shape)


def _checked_powers(given: NDArray[Any], shape: tuple[int, int]) -> Reals:
    if given.dtype.kind == "c":
        raise InvalidError("power_dbm: must be real; give complex readings as received")
    powers = with_shape(given.astype(np.float64), shape, "power_dbm", "[pattern][receiver]")
    powers[powers == -np.inf] = np.nan
    if (wild := np.abs(powers) > _MOST_DBM).any():
        place = tuple(np.argwhere(wild)[0])
        raise InvalidError(
            f"power_dbm{_indexed(place)}: {powers[place]:g} is no power in dBm; write a missing "
            "one as NaN"
        )
    return powers


def _checked_precoders(given: ArrayLike | None, shape: tuple[int, int]) -> Complexes:
    if given is None and shape[1] > 1:
        raise InvalidError(
            f"precoders: with {shape[1]} feeds, powers need the precoder of each pattern, "
            "[pattern][feed]",
            field="precoders",
        )
    precoders = np.array(np.ones(shape) if given is None else given, dtype=np.complex128)
    precoders = with_shape(precoders, shape, "precoders", "[pattern][feed]")
    if not (np.isfinite(precoders).all() and precoders.any(axis=1).all()):
        raise InvalidError("precoders: each must be finite, and drive a feed", field="precoders")
    if len(idle := np.flatnonzero(~precoders.any(axis=0))):
        raise InvalidError(f"precoders: feed {idle[0]} is never driven, so it cannot be learnt")
    return precoders


def _check_varies(name: str, values: NDArray[Any]) -> None:
    """`values` is `[pattern][tone][feed]`."""
    present = ~np.isnan(values)
    if not present.any():
        raise InvalidError(f"{name}: every reading is missing (NaN)")
    counts = present.sum(axis=0)
    if counts.min() < FEWEST_PATTERNS:
        tone, feed = np.unravel_index(counts.argmin(), counts.shape)
        where = f" on tone {tone}" * (counts.shape[0] > 1) + f" of feed {feed}" * (
            counts.shape[1] > 1
        )
        raise InvalidError(
            f"{name}: has only {counted(counts.min(), 'reading')}{where} that are not missing "
            f"(NaN); at least {FEWEST_PATTERNS} are needed"
        )
    change = np.nanmax(np.abs(values - np.nanmean(values, axis=0)))
    if change <= 1e-9 * np.nanmax(np.abs(values)):
        raise InvalidError(
            f"{name}: the reading is constant, whatever the pattern; is the receiver on, in "
            "front of the antenna, and reporting fresh values?"
        )
    if values[0].size == 1 and values.dtype.kind == "f":
        above = int(np.sum(values > np.nanmin(values)))
        if above < _FEWEST_DISTINCT:
            raise InvalidError(
                f"{name}: all but {counted(above, 'reading')} are constant, at the receiver's "
                "floor; raise the drive"
            )


def _indexed(place: tuple[int, ...]) -> str:
    return "".join(f"[{index}]" for index in place)
