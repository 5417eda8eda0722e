"""Fit the strip model, find the faulty elements, and state the result as a table's fields."""

from collections.abc import Callable

import numpy as np

from dmactl_calibration.coupling import Coupling
from dmactl_calibration.fitting.first_guess import first_guess
from dmactl_calibration.fitting.least_squares import Estimate, solve
from dmactl_calibration.fitting.observations import Complex, Mask, Observations
from dmactl_calibration.fitting.outcome import (
    DEAD_LEVEL,
    DEAD_STRIP,
    UNRESPONSIVE_SWING,
    Misfit,
    Outcome,
)
from dmactl_calibration.fitting.polarity import Loading, is_reversed, polarity
from dmactl_calibration.fitting.strip_model import StripModel

# A feed's strips are one dense problem, whose time grows as the cube of this.
_MOST_SHARING_ELEMENTS = 1024


def strip_refusal(seen: Observations) -> str | None:
    """Why the strip model cannot be fitted to these readings, if it cannot."""
    count = seen.strips_per_feed * seen.elements
    if seen.strips_per_feed > 1 and count > _MOST_SHARING_ELEMENTS:
        return f"strips that share a feed can hold {_MOST_SHARING_ELEMENTS} elements, not {count}"
    return None


def fit_strips(seen: Observations, on_round: Callable[[float], None]) -> Outcome:
    """`on_round` is told the power that is still unexplained, and may raise to give up."""
    model = StripModel(seen)
    estimate, misfit = solve(model, _start(model), on_round)
    stated = _loading(model, estimate, misfit)
    if len(seen.curve) == 2 and stated.sign <= 0:
        other = StripModel(seen.starting_from(seen.curve[::-1]))
        solved = solve(other, _start(other), on_round)
        if is_reversed(stated, _loading(other, *solved)):
            model, (estimate, misfit) = other, solved
    unresponsive = _unresponsive(model, estimate)
    if unresponsive.any():
        model.tunable, model.stuck = ~unresponsive, unresponsive
        estimate, misfit = solve(model, _start(model), on_round)
    # Each element known to be dead makes those that remain easier to judge.
    while (dead := model.stuck & _dead(model, estimate)).any():
        model.stuck = model.stuck & ~dead
        estimate, misfit = solve(model, estimate, on_round)
    probes = model.probes(estimate.shared)
    return Outcome(
        *_restate(model, estimate, seen.agreed_view(probes)),
        dead=(unresponsive & ~model.stuck).reshape(seen.shape),
        stuck=model.stuck.reshape(seen.shape),
        misfit=misfit,
        checks=model.predict(estimate, seen.checked)[seen.check_patterns],
        probes=probes,
        fitted_readings=int(seen.fitted.sum()),
        polarity=polarity(seen.curve, _loading(model, estimate, misfit)),
    )


def _loading(model: StripModel, estimate: Estimate, misfit: Misfit) -> Loading:
    kappa = complex(*estimate.shared[model.shared.where["kappa"]])
    return Loading(kappa, model.nominal, misfit, int(model.seen.fitted.sum()))


def _start(model: StripModel) -> Estimate:
    guess = first_guess(model.seen, model.tunable.reshape(model.seen.shape))
    shared, local = np.zeros(model.shared.size), np.zeros((model.seen.feeds, model.local.size))
    shared[model.shared.where["step"]] = 0, guess.turn_rad
    shared[model.shared.where["probe"]] = np.ravel([guess.probes.real, guess.probes.imag])
    for name, values in (("chain", guess.chains), ("background", guess.backgrounds.T)):
        local[:, model.local.where[name]] = np.column_stack([values.real, values.imag])
    return Estimate(shared, local)


def _unresponsive(model: StripModel, estimate: Estimate) -> Mask:
    polarisability, outlets = model.elements(estimate)
    swing = polarisability.std(axis=-1) * np.abs(outlets)
    # Each strip is its own yardstick, since cables and switches make some much weaker than others.
    best = swing.max(axis=1, keepdims=True)
    weak = (swing < UNRESPONSIVE_SWING * best) | (best < DEAD_STRIP * best.max())
    return np.asarray(weak.reshape(model.tunable.shape))


def _dead(model: StripModel, estimate: Estimate) -> Mask:
    """Find the elements that radiate nothing. A strip that never responds is dead throughout."""
    polarisability, _ = model.elements(estimate)
    strongest = np.abs(polarisability).max(axis=-1).reshape(model.tunable.shape)
    weak = strongest < DEAD_LEVEL * np.median(strongest[model.tunable])
    return np.asarray(~model.tunable & (weak | ~model.tunable.any(axis=-1, keepdims=True)))


def _restate(model: StripModel, estimate: Estimate, view: Complex) -> tuple[Complex, Coupling]:
    """The model against the configured guide, with the strongest response at 1."""
    polarisability, outlets = model.elements(estimate)
    feed, _, exchange = model.guide(estimate.shared)
    nominal = np.exp(-model.seen.step * model.index)
    gain = np.where(outlets == 0, 1, outlets) * view * feed / nominal
    response = gain[..., None] * polarisability
    strongest = np.abs(response).max()
    matrix = exchange * feed / feed[:, None]
    return response / strongest, Coupling(matrix, gain / strongest, strongest * model.seen.level)
