"""Learning each receiver's channel from its readings, and saying how far to trust it."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl.learning.fits import fits_to_gains, fits_to_powers
from dmactl.learning.paths import Estimate, strongest_path
from dmactl.learning.readings import Readings
from dmactl.learning.sounding import pattern_count
from dmactl.model.antenna import AntennaModel
from dmactl.model.schema import Complexes
from dmactl.model.wording import counted

_POOR_DB = -10
UNRELATED_DB = -1.5  # readings that are predicted no better do not follow the patterns
_BETWEEN_TONES_DB = -30
_LEAST_DB = -100
_UNEVEN_OUTLETS = 0.05


@dataclass(frozen=True, eq=False)
class LearntChannel:
    """`channel`, `leak` and `offsets_hz` are as a `User` takes them.

    `error_db` is the error in predicting patterns that were held out, against what patterns
    change. Without a shared clock, or from power, the channel's common phase is arbitrary.
    """

    name: str
    channel: Complexes  # [strip][element], or [tone][strip][element]
    leak: Complexes  # [feed], or [tone][feed]
    offsets_hz: tuple[float, ...] | None
    error_db: float
    patterns: int  # those with a reading
    missing: int  # values that were NaN
    estimate: Estimate | None
    warnings: list[str]

    @property
    def supported_sinr_db(self) -> float:
        """Roughly the target that users served together reach before any trim."""
        return max(-self.error_db, 0.0)

    def report(self) -> dict[str, Any]:
        """Everything but the arrays, as plain JSON."""
        return {
            "name": self.name,
            "patterns": self.patterns,
            "missing": self.missing,
            "error_db": self.error_db,
            "supported_sinr_db": self.supported_sinr_db,
            "estimate": self.estimate and asdict(self.estimate),
            "warnings": self.warnings,
        }


def learn_channels(
    model: AntennaModel, readings: Readings, names: Sequence[str]
) -> list[LearntChannel]:
    """Learn each receiver of `checked_readings` through the table in `model`."""
    aperture, offsets_hz = model.aperture, readings.offsets_hz
    values: NDArray[Any]
    if readings.received is None:
        assert readings.power_dbm is not None
        fits, values = fits_to_powers(model, readings), readings.power_dbm.T
    else:
        fits, values = fits_to_gains(model, readings), np.moveaxis(readings.received, 2, 0)
    learnt = []
    for name, (channel, leak, error), own in zip(names, fits, values, strict=True):
        channel = channel.reshape(-1, *aperture.shape)
        gaps = np.isnan(own).reshape(len(own), -1)
        error_db, patterns = _decibels(error), int((~gaps.all(axis=1)).sum())
        nearest = channel[np.abs(offsets_hz or [0]).argmin()]
        # Powers give a path's direction well before they give each reading.
        is_telling = error_db < (0 if readings.received is None else UNRELATED_DB)
        learnt.append(
            LearntChannel(
                name=name,
                channel=channel if offsets_hz else channel[0],
                leak=leak if offsets_hz else leak[0],
                offsets_hz=offsets_hz,
                error_db=error_db,
                patterns=patterns,
                missing=int(gaps.sum()),
                estimate=_estimate(model, nearest) if is_telling else None,
                warnings=_fit_warnings(model, readings, error_db, patterns)
                + _feed_warnings(own)
                + _tone_warnings(channel, offsets_hz, error_db),
            )
        )
    return learnt


def _estimate(model: AntennaModel, channel: Complexes) -> Estimate | None:
    """A table fitted in a room has its probe's echoes in its outlets, and so skews each channel.

    Outlets that are far from equal are therefore also tried as part of the channel.
    """
    channels = [channel]
    if (network := model.table.network) is not None:
        outlets = network.outlets.reshape(channel.shape)
        if outlets.var() > _UNEVEN_OUTLETS * np.mean(np.abs(outlets) ** 2):
            channels.append(channel * outlets)
    found = filter(None, (strongest_path(model.aperture, each) for each in channels))
    return max(found, key=lambda estimate: estimate.share, default=None)


def _decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 10 ** (_LEAST_DB / 10)))


def enough_patterns(model: AntennaModel, readings: Readings) -> int:
    """With this many, a poor fit is not for lack of readings."""
    if readings.received is None:
        return 6 * math.prod(model.aperture.shape)
    return pattern_count(model, readings.shared_clock)


def _fit_warnings(
    model: AntennaModel, readings: Readings, error_db: float, patterns: int
) -> list[str]:
    if error_db < _POOR_DB:
        return []
    enough = enough_patterns(model, readings)
    remedies = [f"take about {enough} patterns, not {patterns}"] * (patterns < enough)
    remedies += ["check that the readings share a clock"] * readings.shared_clock
    remedies += ["raise the drive", "calibrate the antenna"]
    remedies += ["check that each reading is beside its own pattern"]
    remedies += ["check the sign of the phases"] * (readings.received is not None)
    verdict = "do not follow the patterns" if error_db >= UNRELATED_DB else "are poorly predicted"
    return [f"the readings {verdict} (held-out error {error_db:.1f} dB): {', or '.join(remedies)}"]


def _feed_warnings(heard: NDArray[Any]) -> list[str]:
    """`heard` is `[pattern][tone][feed]`, or `[pattern]` for powers."""
    if heard.ndim == 1:
        return []
    spreads = np.nanstd(np.abs(heard), axis=0).max(axis=0)
    silent = np.flatnonzero(spreads < 1e-3 * spreads.max())
    listed = ", ".join(map(str, silent[:8])) + "…" * (len(silent) > 8)
    return [f"nothing is heard of the elements on feed {listed}; is it connected?"] * bool(
        len(silent)
    )


def _tone_warnings(
    channel: Complexes, offsets_hz: tuple[float, ...] | None, error_db: float
) -> list[str]:
    """Predict each tone from its neighbours. Half as far from them, the error is 12 dB less."""
    if offsets_hz is None or len(offsets_hz) < 2:
        return []
    tones = channel.reshape(len(channel), -1)[np.argsort(offsets_hz)]
    tones = tones / np.linalg.norm(tones, axis=1, keepdims=True).clip(1e-150)
    # A delay that all paths share only turns each tone, and costs nothing.
    tones[1:] *= np.exp(-1j * np.cumsum(np.angle(np.vecdot(tones[:-1], tones[1:]))))[:, None]
    gaps_hz = np.diff(np.sort(offsets_hz))
    if len(tones) == 2:
        misses = tones[1:] - tones[:1]
    else:
        share = (gaps_hz[:-1] / (gaps_hz[:-1] + gaps_hz[1:]))[:, None]
        misses = tones[1:-1] - (1 - share) * tones[:-2] - share * tones[2:]
    between_db = _decibels(float((np.abs(misses) ** 2).sum(axis=1).mean()) / 16)
    if between_db < max(_BETWEEN_TONES_DB, error_db - 6):
        return []
    return [
        f"{counted(len(tones), 'tone')} up to {gaps_hz.max() / 1e6:.3g} MHz apart are too few for "
        f"the room's delays: between them the channel is wrong by {between_db:.0f} dB or more; "
        "sound with tones closer together"
    ]
