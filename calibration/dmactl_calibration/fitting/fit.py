"""From raw readings and the probe's paths to a table that predicts the antenna."""

import itertools
from collections.abc import Callable
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.coupling import Coupling
from dmactl_calibration.errors import TableError
from dmactl_calibration.fitting.least_squares import Complex, Estimate, solve
from dmactl_calibration.fitting.strip_model import StripModel
from dmactl_calibration.plans import CHECK
from dmactl_calibration.readings import Readings, ratio_db, varying_power
from dmactl_calibration.table import CalibrationTable

FITTED_ORIGIN = "fit"
# An element that tuning moves less than this, against the best of its strip, does not respond.
_UNRESPONSIVE_SWING = 0.12
_DEAD_STRIP = 0.02  # against the best strip
# One that is held weaker than this, against a healthy one's strongest state, is dead.
_DEAD_LEVEL = 0.15
_FEWEST_FITTED = 3
_TYPICAL_ROUNDS = 20


def fit_table(
    readings: Readings,
    probe_paths: Complex,
    progress: Callable[[float], None] = lambda fraction: None,
) -> CalibrationTable:
    """Fit every element's response, and their coupling. `progress` may raise to give up.

    `probe_paths[strip][element]` is the gain from each element to the probe. Check patterns take
    no part in the fit; `notes["fit_error_db"]` is the error on them.
    """
    is_check = (readings.plan.roles == CHECK)[:, None]
    fitted, checked = readings.taken & ~is_check, readings.taken & is_check
    _check_enough(readings, fitted, checked, probe_paths)
    probe_paths = probe_paths * np.sqrt(readings.feeds / len(probe_paths))  # through the divider
    path_level = np.sqrt(np.mean(np.abs(probe_paths) ** 2))
    gain_level = np.sqrt(varying_power(np.where(fitted, readings.gains, np.nan)))
    model = StripModel(readings, readings.gains / gain_level, probe_paths / path_level, fitted)
    rounds = itertools.count(1)

    def on_round() -> None:
        progress(1 - np.exp(-next(rounds) / _TYPICAL_ROUNDS))

    estimate = solve(model, _first_guess(model), on_round)
    unresponsive = _unresponsive(model, estimate)
    if unresponsive.any():
        model.tunable, model.stuck = ~unresponsive, unresponsive
        estimate = solve(model, _first_guess(model), on_round)
    # Each element known to be dead makes those that remain easier to judge.
    while (dead := model.stuck & _dead(model, estimate)).any():
        model.stuck = model.stuck & ~dead
        estimate = solve(model, estimate, on_round)
    stuck = model.stuck.reshape(probe_paths.shape)
    notes = {
        "fit_error_db": _held_out_error_db(model, estimate, checked),
        "dead_elements": np.argwhere(unresponsive.reshape(stuck.shape) & ~stuck).tolist(),
        "stuck_elements": np.argwhere(stuck).tolist(),
        "drift_db": readings.drift_db(),
        "plan": readings.plan.kind,
        "readings": int(readings.taken.sum()),
        "probe_position_m": readings.probe_position_m,
        "instrument": readings.instrument,
        "started_from": readings.table.notes.get("started_from", readings.table.origin),
    }
    response, coupling = _responses(model, estimate, gain_level / path_level)
    return CalibrationTable(
        response,
        readings.table.codes,
        readings.table.bias_v,
        frequency_hz=readings.aperture["frequency_hz"],
        aperture=readings.aperture,
        origin=FITTED_ORIGIN,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        notes=notes,
        coupling=coupling,
    )


def _check_enough(
    readings: Readings, fitted: NDArray[np.bool_], checked: NDArray[np.bool_], paths: Complex
) -> None:
    if paths.shape != readings.plan.states.shape[1:] or not np.isfinite(paths).all():
        raise TableError("the probe's paths must be finite, one for each [strip][element]")
    if not paths.all():
        raise TableError("the probe cannot see the antenna; it must be in front of it, at z > 0")
    if not np.diff(readings.table.response).any():
        raise TableError("the table that was measured with has no two states that differ")
    short = (fitted.sum(axis=0) < _FEWEST_FITTED) | (checked.sum(axis=0) < 2)
    if short.any():
        raise TableError(
            f"feed {short.argmax()} has too few readings to fit and to check; "
            "resume the measurement"
        )
    if varying_power(readings.gains) <= 1e-20 * np.nanmean(np.abs(readings.gains) ** 2):
        raise TableError(
            "the readings are the same for every pattern; check the bias supply and the cables"
        )


def _first_guess(model: StripModel) -> Estimate:
    """Uncoupled, equal elements on the starting curve, on the guide that explains the most."""
    blocks, _, elements = model.paths.shape
    turns_rad = np.linspace(-np.pi, np.pi, 16 * elements, endpoint=False)
    turns_rad = turns_rad[np.abs(turns_rad).argsort()]
    feeds = np.exp(-np.outer(model.index, model.nominal_step + 1j * turns_rad))
    chains, backgrounds = np.zeros((2, blocks, len(turns_rad)), dtype=np.complex128)
    explained = np.zeros(len(turns_rad))
    for block, rows in enumerate(model.fitted.T):
        gains = model.gains[rows, block]
        paths = model.paths[block] * model.tunable[block]
        predicted = (model.nominal[model.states[rows, block]] * paths).sum(axis=1) @ feeds
        varying = predicted - predicted.mean(axis=0)
        power = np.maximum((np.abs(varying) ** 2).sum(axis=0), 1e-30)
        chains[block] = gains @ varying.conj() / power
        backgrounds[block] = gains.mean() - chains[block] * predicted.mean(axis=0)
        explained += np.abs(chains[block]) ** 2 * power
    # The configured guide stands unless another is clearly better; some plans cannot tell.
    best = explained.argmax() if explained.max() > 1.1 * explained[0] else 0
    shared, local = np.zeros(model.shared.size), np.zeros((blocks, model.local.size))
    shared[model.shared.where["step"]] = 0, turns_rad[best]
    for name, values in (("chain", chains[:, best]), ("background", backgrounds[:, best])):
        local[:, model.local.where[name]] = np.column_stack([values.real, values.imag])
    return Estimate(shared, local)


def _unresponsive(model: StripModel, estimate: Estimate) -> NDArray[np.bool_]:
    polarisability, outlets = model.elements(estimate)
    swing = polarisability.std(axis=-1) * np.abs(outlets)
    # Each strip is its own yardstick, since cables and switches make some much weaker than others.
    best = swing.max(axis=1, keepdims=True)
    weak = (swing < _UNRESPONSIVE_SWING * best) | (best < _DEAD_STRIP * best.max())
    return np.asarray(weak.reshape(model.paths.shape))


def _dead(model: StripModel, estimate: Estimate) -> NDArray[np.bool_]:
    """Find the elements that radiate nothing. A strip that never responds is dead throughout."""
    polarisability, _ = model.elements(estimate)
    strongest = np.abs(polarisability).max(axis=-1).reshape(model.paths.shape)
    weak = strongest < _DEAD_LEVEL * np.median(strongest[model.tunable])
    return np.asarray(~model.tunable & (weak | ~model.tunable.any(axis=-1, keepdims=True)))


def _held_out_error_db(model: StripModel, estimate: Estimate, checked: NDArray[np.bool_]) -> float:
    misses = [
        model.miss(block, rows, estimate.shared, estimate.local[block])
        for block, rows in enumerate(checked.T)
    ]
    error = float(np.mean(np.abs(np.concatenate(misses)) ** 2))
    return ratio_db(error, varying_power(np.where(checked, model.gains, np.nan)))


def _responses(model: StripModel, estimate: Estimate, level: float) -> tuple[Complex, Coupling]:
    """Restate the model against the configured guide, with the strongest response at 1."""
    polarisability, outlets = model.elements(estimate)
    feed, _, exchange = model.guide(estimate.shared)
    gain = np.where(outlets == 0, 1, outlets) * feed / np.exp(-model.nominal_step * model.index)
    response = gain[..., None] * polarisability
    strongest = np.abs(response).max()
    matrix = exchange * feed / feed[:, None]
    return response / strongest, Coupling(matrix, gain / strongest, strongest * level)
