"""How good a fit is: against the table it started from, against the noise, and between probes."""

from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.fitting.observations import Complex, Observations, spread_over
from dmactl_calibration.fitting.outcome import Outcome
from dmactl_calibration.network import Network
from dmactl_calibration.readings import Readings, ratio_db, turn_onto, varying_power

_GOOD_ENOUGH, _POOR = 1e-5, 1e-3
_FAR_MORE = 10.0
_MOST_USED_SHARE = 0.5
_ALIGNING_PATTERNS = 32
_ALIGNING_ROUNDS = 20
# Across the aperture, root mean square. It alone would hold nulls to -32 dB.
_PROBES_AGREE_RAD = 0.025


def judge(seen: Observations, outcome: Outcome, aperture_refusal: str | None) -> dict[str, Any]:
    """The notes that say how far a fitted table can be trusted."""
    patterns, checked = seen.check_patterns, seen.checked[seen.check_patterns, None]
    read = np.where(checked, seen.in_phase_with(outcome.checks, patterns), np.nan)
    signal = float(varying_power(read).mean())

    def error(predicted: Complex) -> float:
        misses = seen.misses(predicted, patterns, seen.checked)
        count = checked.sum() * seen.probes * seen.readings.known_share
        return float(np.vdot(misses, misses).real / count)

    drift_db = seen.readings.drift_db()
    limit, advice = _limit(seen, outcome, error(outcome.checks), drift_db, aperture_refusal)
    return {
        "model": "aperture" if isinstance(outcome.model, Network) else "strips",
        "fit_error_db": ratio_db(error(outcome.checks), signal),
        "starting_error_db": ratio_db(error(_starting_checks(seen)), signal),
        "noise_floor_db": None if seen.noise is None else ratio_db(seen.noise, signal),
        "drift_db": drift_db,
        "limited_by": limit,
        "advice": advice,
        "probe_scatter_db": outcome.probe_scatter and ratio_db(outcome.probe_scatter, 1),
        "polarity": outcome.polarity,
        "unused_readings": int(seen.fitted.sum()) - outcome.fitted_readings,
        "unfed_strips": list(outcome.unfed_strips),
        **_compare_probes(seen, outcome),
    }


def _limit(
    seen: Observations, outcome: Outcome, error: float, drift_db: float | None, refusal: str | None
) -> tuple[str, str]:
    """What holds the error up, in a word, and what to do about it."""
    misfit, floor = outcome.misfit, seen.near_noise
    if error > _POOR and _is_phase_noise(seen.readings):
        return "clock", "The phase jumps between readings. Measure with shared_clock false."
    if error < max(floor, _GOOD_ENOUGH):
        return "noise", "To do better, lower the IF bandwidth, average more, or raise the power."
    if seen.readings.plan.kind == "together":
        return "plan", "The plan together shows only the common curve. Measure with random."
    if misfit.unexplained < floor or misfit.used_share > _MOST_USED_SHARE:
        return "readings", "Measure again with three times the readings for each element."
    if not isinstance(outcome.model, Network) and refusal:
        return "model", f"The strip model lacks coupling between strips, and {refusal}."
    if drift_db is not None and drift_db > ratio_db(max(error, _FAR_MORE * floor), 1):
        return "drift", "The antenna or the cables changed meanwhile. Let them warm up, and repeat."
    causes = "Check the wiring, settle_s, the [aperture] keys and the starting table."
    echoes = "Echoes that differ between the probes" if seen.probes > 1 else "Echoes from the room"
    causes = f"{echoes} can do this. {causes}"
    if isinstance(outcome.model, Network):
        return "model", causes
    return "model", f"The strip model lacks coupling between strips: try the model auto. {causes}"


def _is_phase_noise(readings: Readings) -> bool:
    """Whether the reference repeats far better once each reading may have a phase of its own."""
    unclocked = copy(readings)
    unclocked.shared_clock = False
    noise, without_phase = readings.noise(), unclocked.noise()
    if noise is None or without_phase is None:
        return False
    return bool(noise.sum() > _FAR_MORE * without_phase.sum())


def _starting_checks(seen: Observations) -> Complex:
    """The starting table's predictions, given the gain of each probe and the backgrounds."""
    complete = np.flatnonzero(seen.fitted.all(axis=1))
    patterns = np.union1d(spread_over(seen.fit_patterns, _ALIGNING_PATTERNS), complete[:1])
    known, predicted = seen.fitted[patterns, None], _starting_gains(seen, patterns)
    shares = known / np.maximum(known.sum(axis=0), 1)
    steady = (shares * predicted).sum(axis=0)
    varying, read, fitted = known * (predicted - steady), seen.gains[patterns], predicted
    for _ in range(1 if seen.readings.shared_clock else _ALIGNING_ROUNDS):
        if not seen.readings.shared_clock:
            read = read * turn_onto(read, fitted)
        power = np.maximum((np.abs(varying) ** 2).sum(axis=(0, 2)), 1e-30)
        gain = ((read * varying.conj()).sum(axis=(0, 2)) / power)[:, None]
        background = (shares * read).sum(axis=0) - gain * steady
        fitted = background + gain * predicted
    return np.asarray(background + gain * _starting_gains(seen, seen.check_patterns))


def _starting_gains(seen: Observations, patterns: NDArray[np.int64]) -> Complex:
    table, paths = seen.readings.table, seen.paths.reshape(seen.probes, -1)
    if table.network is not None:
        responses = map(table.responses_for, seen.states[patterns])
        return np.array([paths @ table.network.moments(each) for each in responses])
    guide = np.exp(-seen.step * np.arange(seen.elements))
    moments = np.array([table.weights(states) for states in seen.states[patterns]]) * guide
    by_feed = moments.reshape(len(patterns), 1, seen.feeds, -1)
    return np.asarray((by_feed * paths.reshape(seen.probes, seen.feeds, -1)).sum(axis=-1))


def _compare_probes(seen: Observations, outcome: Outcome) -> dict[str, Any]:
    """How far, across its line of sight, each probe is from where the table has the others.

    A probe that is not where it is said to be sees a slope of phase across the aperture.
    """
    if seen.probes == 1:
        return {"probe_offsets_m": None, "probes_agree": None}
    slopes = seen.disagreement(outcome.probes)
    phases_rad = (seen.probe_basis[..., 1:] @ slopes.T).imag.reshape(-1, seen.probes)
    worst_rad = np.std(phases_rad[:, :, None] - phases_rad[:, None], axis=0).max()
    sines = np.linalg.norm(slopes[:, :2] / (seen.wavenumber_rad_per_m * seen.pitch_m), axis=1)
    offsets_m = sines * np.linalg.norm(seen.readings.probes_m, axis=1)
    # A poor fit knows each element's phase only roughly, and so their slope too.
    doubt_rad = 3 * np.sqrt(outcome.misfit.expected * seen.feeds / seen.fitted.sum())
    agree = worst_rad < max(_PROBES_AGREE_RAD, doubt_rad)
    return {"probe_offsets_m": offsets_m.tolist(), "probes_agree": bool(agree)}
