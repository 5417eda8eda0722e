"""From raw readings and the probes' paths to a table that predicts the antenna."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Literal, get_args

import numpy as np

from dmactl_calibration.coupling import Coupling
from dmactl_calibration.errors import TableError
from dmactl_calibration.fitting.aperture_fit import aperture_refusal, fit_aperture
from dmactl_calibration.fitting.observations import Complex, Observations
from dmactl_calibration.fitting.outcome import Outcome
from dmactl_calibration.fitting.strip_fit import fit_strips, strip_refusal
from dmactl_calibration.fitting.verdict import judge
from dmactl_calibration.network import Network
from dmactl_calibration.readings import Readings
from dmactl_calibration.table import CalibrationTable

Model = Literal["auto", "strips", "aperture"]
Progress = Callable[[float], None]
FITTED_ORIGIN = "fit"

_TYPICAL_ROUNDS = 20
_LOWEST_FLOOR = 1e-5  # a strip model that errs less than this leaves no doubt
_TRIAL_READINGS = 5  # for each element
_TRIAL_ROUNDS = 4
_STALLED = 0.9  # of the round before
_FAR_ABOVE_THE_NOISE = 10.0
_CLEARLY_BETTER, _FAR_BETTER = 0.8, 0.5


class _TrialOverError(Exception):
    """Ends a trial of the strip model."""


def fit_table(
    readings: Readings,
    probe_paths: Complex,
    progress: Progress = lambda fraction: None,
    model: Model = "auto",
) -> CalibrationTable:
    """Fit every element's response, and their coupling. `progress` may raise to give up.

    `probe_paths[probe][strip][element]` is the gain from each element to each probe. Check
    patterns take no part in the fit or in the choice of model; the notes give the error on them.
    """
    if model not in get_args(Model):
        raise TableError(f"model must be auto, strips or aperture, not {model!r:.40}")
    seen = Observations(readings, probe_paths)
    refusal = aperture_refusal(seen)
    if model == "aperture" and refusal:
        raise TableError(f"{refusal}; the strip model, strips, has no such limit")
    if too_large := strip_refusal(seen):
        raise TableError(too_large)
    if model == "aperture":
        outcome = fit_aperture(seen, progress)
    elif model == "strips" or refusal:
        outcome = fit_strips(seen, _StripRounds(progress))
    else:
        outcome = _fit_the_better(seen, progress)
    notes = judge(seen, outcome, refusal) | {
        "dead_elements": np.argwhere(outcome.dead).tolist(),
        "stuck_elements": np.argwhere(outcome.stuck).tolist(),
        "plan": readings.plan.kind,
        "readings": int(readings.taken.sum()),
        "probe_position_m": readings.probes_m[0],
        "probes_m": readings.probes_m,
        "shared_clock": readings.shared_clock,
        "instrument": readings.instrument,
        "started_from": readings.table.notes.get("started_from", readings.table.origin),
    }
    return CalibrationTable(
        outcome.response,
        readings.table.codes,
        readings.table.bias_v,
        frequency_hz=readings.aperture["frequency_hz"],
        aperture=readings.aperture,
        origin=FITTED_ORIGIN,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        notes=notes,
        coupling=outcome.model if isinstance(outcome.model, Coupling) else None,
        network=outcome.model if isinstance(outcome.model, Network) else None,
    )


def _fit_the_better(seen: Observations, progress: Progress) -> Outcome:
    """The strip model is quicker to fit and to steer, so it stands if it leaves only noise."""
    floor, rounds = max(seen.near_noise, _LOWEST_FLOOR), _StripRounds(progress)
    hopeless = _FAR_ABOVE_THE_NOISE * floor
    unexplained = _try_strips(seen.thinned(_TRIAL_READINGS), hopeless, rounds)
    strips = fit_strips(seen, rounds) if unexplained < hopeless else None
    if strips and strips.misfit.unexplained < floor:
        return strips

    def what_remains(fraction: float) -> None:
        progress(rounds.fraction + (1 - rounds.fraction) * fraction)

    whole = fit_aperture(seen, what_remains)
    if strips is None and whole.misfit.expected < _FAR_BETTER * unexplained:
        return whole
    strips = strips or fit_strips(seen, lambda unexplained: what_remains(1.0))
    return whole if whole.misfit.expected < _CLEARLY_BETTER * strips.misfit.expected else strips


def _try_strips(seen: Observations, enough: float, rounds: "_StripRounds") -> float:
    """What the strip model leaves unexplained, once that is low enough or stops falling."""
    history: list[float] = []

    def on_round(unexplained: float) -> None:
        rounds(unexplained)
        history.append(unexplained)
        is_stalled = len(history) > _TRIAL_ROUNDS and unexplained > _STALLED * history[-2]
        if unexplained < enough or is_stalled:
            raise _TrialOverError

    with suppress(_TrialOverError):
        fit_strips(seen, on_round)
    return history[-1]


class _StripRounds:
    """Reports progress from the number of the strip fit's rounds."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self.fraction = progress, 0.0

    def __call__(self, unexplained: float) -> None:
        self.fraction += (1 - self.fraction) / _TYPICAL_ROUNDS
        self._progress(self.fraction)
