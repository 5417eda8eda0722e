"""Fit the aperture model in stages, find the faulty elements, and state it as a `Network`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.fitting.aperture_model import ApertureModel, Circuit, Tick
from dmactl_calibration.fitting.dense_least_squares import Descent
from dmactl_calibration.fitting.first_guess import first_guess
from dmactl_calibration.fitting.observations import Complex, Mask, Observations, spread_over
from dmactl_calibration.fitting.outcome import DEAD_LEVEL, DEAD_STRIP, UNRESPONSIVE_SWING, Outcome
from dmactl_calibration.fitting.polarity import Loading, is_reversed, polarity
from dmactl_calibration.network import MOST_ELEMENTS, Network

_FEWEST_READINGS = 3  # for each element
_ENOUGH_READINGS = 12
_MOST_SLOPES = 2 * 10**8  # derivatives held at once, of 8 bytes each
_MOST_WORK = 24 * 32 * MOST_ELEMENTS**3  # patterns times elements cubed: one solve of each
_SMALLEST_SAMPLE = 400  # readings
_ROUGHLY_RIGHT = 0.01  # of the signal, unexplained by the largest effects
_FAULTS_SHOW = 0.03  # a poorer fit could take a sound element for a faulty one
_OUTLYING, _SUSPECT_SWING = 4, 0.22  # standard deviations; against a good element
_AT_NOISE, _SETTLED_AT_NOISE = 1.5, 0.12  # little is left to gain there
_USUAL_REACH = 3.0  # half linewidths


@dataclass(frozen=True)
class _Stage:
    last_group: str  # of the unknowns that move
    readings_per_element: float
    rounds: int
    settled: float  # the share by which a round must lower the cost for another to follow


# First what all elements share, then their largest errors, each on a sample of the readings.
_SHARED = _Stage("common_mistuning", 2, 8, 0.05)
_LARGEST = _Stage("strip_back", 6, 10, 0.1)
_ALL = _Stage("probe_outlet", np.inf, 20, 0.02)
_TYPICAL_PASSES = 8  # through all the patterns


def aperture_refusal(seen: Observations) -> str | None:
    """Why the aperture model cannot be fitted to these readings, if it cannot."""
    count = seen.strips * seen.elements
    if count > MOST_ELEMENTS:
        return f"the aperture model takes at most {MOST_ELEMENTS} elements, not {count}"
    if seen.readings.plan.kind != "random":
        return "the aperture model needs readings of the plan random"
    if seen.fitted.sum() * seen.probes < _FEWEST_READINGS * count:
        return f"the aperture model needs {_FEWEST_READINGS} fitted readings for each element"
    if _most_patterns(seen) * seen.feeds * seen.probes < _ENOUGH_READINGS * count:
        return f"the aperture model of {count} elements needs more feeds or fewer probes"
    return None


def fit_aperture(seen: Observations, progress: Callable[[float], None]) -> Outcome:
    """`progress` is called many times a second, and may raise to give up."""
    patterns, solved = spread_over(seen.fit_patterns, _most_patterns(seen)), 0

    def tick(more_solved: int) -> None:
        nonlocal solved
        solved += more_solved
        progress(1 - np.exp(-solved / len(patterns) / _TYPICAL_PASSES))

    descent = _best_start(seen, patterns, tick)
    model = descent.model
    model.let_elements_move(descent.values)
    while True:
        if not _new_faults(descent).any():
            _run(descent, _ALL, patterns)
        if not (faulty := _new_faults(descent)).any():
            break
        _mark(descent, faulty)
        _run(descent, _LARGEST, patterns)
    checks = model.solve(descent.values, seen.check_patterns, tick)
    chains = np.abs(checks.circuit.named["chain"])
    alone = checks.circuit.named["probe_outlet"]
    unfed = chains < DEAD_STRIP * chains.max()
    return Outcome(
        *_restate(model, checks.circuit, unfed),
        dead=(~model.tunable & ~model.stuck).reshape(seen.shape),
        stuck=model.stuck.reshape(seen.shape),
        misfit=descent.misfit,
        checks=checks.readings.astype(np.complex128),
        probes=model.probes(checks.circuit.named),
        fitted_readings=int(seen.fitted[patterns].sum()),
        polarity=polarity(seen.curve, _loading(descent)),
        probe_scatter=float(np.mean(np.abs(alone) ** 2)) if alone.size else None,
        unfed_strips=tuple(np.flatnonzero(unfed).tolist()),
    )


def _most_patterns(seen: Observations) -> int:
    count = seen.strips * seen.elements
    slopes = seen.feeds * seen.probes * (6 + seen.probes) * count
    return int(min(_MOST_SLOPES // slopes, _MOST_WORK // count**3))


def _best_start(seen: Observations, patterns: NDArray[np.int64], tick: Tick) -> Descent:
    """Fit the largest effects, from other curves too if the table's may be far from the truth."""

    def rough_fit(curve: Complex) -> Descent:
        model = ApertureModel(seen.starting_from(curve))
        descent = Descent(model, _start(model), tick)
        _run(descent, _SHARED, patterns)
        _run(descent, _LARGEST, patterns)
        return descent

    best = rough_fit(seen.curve)
    if len(seen.curve) == 2:
        other = rough_fit(seen.curve[::-1])
        return other if is_reversed(*map(_loading, (best, other))) else best
    # A resonator that the states tune upwards, then one that they tune downwards.
    resonator = np.reciprocal(
        1 - 1j * np.linspace(-_USUAL_REACH, _USUAL_REACH, len(seen.curve)), dtype=complex
    )
    for curve in (resonator, resonator[::-1]):
        if best.misfit.unexplained > max(_ROUGHLY_RIGHT, 2 * seen.near_noise):
            best = min(best, rough_fit(curve), key=lambda descent: descent.misfit.unexplained)
    return best


def _loading(descent: Descent) -> Loading:
    circuit, readings = descent.model.circuit(descent.values), descent.model.seen.fitted.sum()
    return Loading(circuit.named["guide"][0], circuit.curve, descent.misfit, int(readings))


def _start(model: ApertureModel) -> Complex:
    seen, where = model.seen, model.unknowns.where
    guess = first_guess(seen, model.tunable.reshape(seen.shape))
    values = np.zeros(model.unknowns.size, dtype=np.complex128)
    values[where["chain"]] = guess.chains.repeat(seen.strips_per_feed)
    values[where["background"]] = guess.backgrounds.ravel()
    values[where["probe"]] = guess.probes.ravel()
    values[where["step"]] = 1j * guess.turn_rad
    return values


def _run(descent: Descent, stage: _Stage, patterns: NDArray[np.int64]) -> None:
    seen = descent.model.seen
    readings = max(stage.readings_per_element * seen.strips * seen.elements, _SMALLEST_SAMPLE)
    sample = spread_over(patterns, readings / seen.feeds / seen.readings.known_share)
    descent.begin(stage.last_group, sample)
    for done in range(stage.rounds):
        gained = descent.step()
        is_at_noise = descent.misfit.unexplained < _AT_NOISE * (seen.noise or 0)
        if done and gained < (_SETTLED_AT_NOISE if is_at_noise else stage.settled):
            break
        if stage is _ALL:
            if _new_faults(descent).any():
                break
            descent.learn()


def _new_faults(descent: Descent) -> Mask:
    """Tunable elements that do not respond, and stuck ones that do not radiate."""
    model = descent.model
    if descent.misfit.unexplained > max(_FAULTS_SHOW, 2 * model.seen.near_noise):
        return np.zeros_like(model.stuck)
    circuit = model.circuit(descent.values)
    polarisability = model.respond(circuit, circuit.curve[:, None])[0]
    gain = np.abs(circuit.taps.ravel() * model.views(circuit.named)[0])
    swing, strongest = gain * polarisability.std(axis=0), np.abs(polarisability).max(axis=0)
    low, middle, good = np.quantile(swing[model.tunable], [0.16, 0.5, 0.9])
    # The priors keep a faulty element's swing from reaching zero, but it is far out of the spread.
    far_out = middle / good * (low / middle) ** _OUTLYING
    stuck = model.tunable & (swing < good * np.clip(far_out, UNRESPONSIVE_SWING, _SUSPECT_SWING))
    dead = model.stuck & (strongest < DEAD_LEVEL * np.median(strongest[model.tunable]))
    return np.asarray(stuck | dead)


def _mark(descent: Descent, faulty: Mask) -> None:
    """A tunable element becomes stuck, and a stuck one dead. What it distorted starts afresh."""
    model, where = descent.model, descent.model.unknowns.where
    model.tunable, model.stuck = model.tunable & ~faulty, model.stuck ^ faulty
    descent.values[where["mistuning"]][faulty] = 0
    descent.values[where[_LARGEST.last_group].stop :] = 0
    descent.variances = model.unknowns.first_variances()
    # Readings hardly show these of an element whose moment is nearly constant.
    for name in ("strength", "tap", "outlet"):
        descent.pin(where[name].start + np.flatnonzero(~model.tunable))


def _restate(model: ApertureModel, circuit: Circuit, unfed: Mask) -> tuple[Complex, Network]:
    """Scale each element so that its response is its weight when alone, the strongest being 1."""
    seen = model.seen
    guide = np.exp(-seen.step * np.arange(seen.elements))
    # What one probe alone sees, such as an echo in the room, is averaged over them all.
    alone = circuit.named["probe_outlet"].reshape(-1, len(model.tunable)).sum(axis=0) / seen.probes
    outlets = np.exp(circuit.named["outlet"] + alone)
    outlets *= seen.agreed_view(model.probes(circuit.named)).ravel()
    silent = unfed.repeat(seen.elements)
    weights = outlets * circuit.feeds.sum(axis=0) / np.tile(guide, seen.strips)
    # The elements of a strip that is not fed still scatter, so they keep a response.
    weights[silent] = np.median(np.abs(weights[~silent]))
    response = weights[:, None] * model.respond(circuit, circuit.curve[:, None])[0].T
    strongest = np.abs(response).max()
    root = np.sqrt(weights / strongest)
    level = seen.level / np.sqrt(seen.strips_per_feed)
    feeds = circuit.feeds * ~silent / root
    balance = np.sqrt(np.mean(np.abs(outlets / root) ** 2))  # so that outlets are about 1
    exchange = circuit.exchange / np.outer(root, root)
    network = Network(exchange, feeds.T * level * balance, outlets / root / balance, guide)
    return (response / strongest).reshape(*seen.shape, -1), network
