"""Where both fits start: equal, uncoupled elements, on the guide that explains the most."""

from dataclasses import dataclass

import numpy as np

from dmactl_calibration.fitting.observations import Complex, Mask, Observations, Real
from dmactl_calibration.readings import turn_onto

_TURNS_FOR_EACH_ELEMENT = 16
_SLOPES_FOR_EACH_ELEMENT = 8
_PHASE_ROUNDS = 10
_TINY = 1e-30


@dataclass(frozen=True)
class FirstGuess:
    turn_rad: float  # the guide's phase for each pitch, beyond the configured one
    chains: Complex  # [feed]
    backgrounds: Complex  # [probe][feed]
    probes: Complex  # [probe - 1][4], amounts of `Observations.probe_basis`


def first_guess(seen: Observations, tunable: Mask) -> FirstGuess:
    """`tunable` is `[strip][element]`."""
    responses = seen.curve[seen.states] * tunable
    turns_rad = np.linspace(-np.pi, np.pi, _TURNS_FOR_EACH_ELEMENT * seen.elements, endpoint=False)
    turns_rad = turns_rad[np.abs(turns_rad).argsort()]
    guides = np.exp(-np.outer(np.arange(seen.elements), seen.step + 1j * turns_rad))

    def predict(paths: Complex, guides: Complex) -> Complex:
        """`[pattern][feed][guide]`."""
        by_feed = (responses * paths).reshape(len(responses), seen.feeds, -1, seen.elements)
        return np.asarray(by_feed.sum(axis=2) @ guides)

    gains = seen.gains.copy()
    if not seen.readings.shared_clock:
        for probe, paths in enumerate(seen.paths):
            gains[:, probe] = _with_phases(gains[:, probe], predict(paths, guides), seen.fitted)
    chains, backgrounds, explained = _regress(
        gains[:, 0], predict(seen.paths[0], guides), seen.fitted
    )
    # The configured guide stands unless another is clearly better; some plans cannot tell.
    best = int(explained.argmax()) if explained.max() > 1.1 * explained[0] else 0
    chains, all_backgrounds = chains[:, best], [backgrounds[:, best]]
    probes = _slopes(seen, gains, responses)
    for probe, amounts in enumerate(probes, start=1):
        paths = seen.paths[probe] * np.exp(seen.probe_basis @ amounts)
        own, backgrounds, _ = _regress(
            gains[:, probe], predict(paths, guides[:, [best]]), seen.fitted
        )
        amounts[0] = np.log(np.vdot(chains, own[:, 0]) / np.vdot(chains, chains) + _TINY)
        all_backgrounds.append(backgrounds[:, 0])
    return FirstGuess(turns_rad[best], chains, np.array(all_backgrounds), probes)


def _mean(values: Complex, fitted: Mask) -> Complex:
    """Over the fitted patterns of each feed. `values` is `[pattern][feed][...]`."""
    return np.asarray(np.einsum("pf,pf...->f...", fitted / fitted.sum(axis=0), values))


def _regress(gains: Complex, predicted: Complex, fitted: Mask) -> tuple[Complex, Complex, Real]:
    """Each feed's chain and background for each guide, and the power that each guide explains."""
    steady = _mean(predicted, fitted)
    varying = predicted - steady
    power = np.maximum(_mean(varying * varying.conj(), fitted).real, _TINY)
    chains = _mean(gains[..., None] * varying.conj(), fitted) / power
    backgrounds = _mean(gains, fitted)[:, None] - chains * steady
    return chains, backgrounds, fitted.sum(axis=0) @ (np.abs(chains) ** 2 * power)


def _with_phases(gains: Complex, predicted: Complex, fitted: Mask) -> Complex:
    """Give one probe's readings the phases under which some guide explains them best."""
    rows = fitted.all(axis=1)
    # The product of two feeds' readings has no unknown phase, and follows that of their chains.
    products = gains[rows, :, None] * gains[rows, None, :].conj()
    products -= products.mean(axis=0)
    agreement = [
        np.einsum("pfg,pf,pg->fg", products, each.conj(), each) / np.mean(np.abs(each) ** 2)
        for each in np.moveaxis(predicted[rows], -1, 0)
    ]
    strengths, chains = np.linalg.eigh(agreement)
    best = strengths[:, -1].argmax()
    likeliest = predicted[..., [best]]
    # Where a background outweighs the elements, it is the better clock.
    candidates = []
    for target in (chains[best, :, -1] * likeliest[..., 0], gains[rows][:1]):
        for _ in range(_PHASE_ROUNDS):
            turned = gains * turn_onto(gains, target)
            chain, background, _ = _regress(turned, likeliest, fitted)
            target = (background + chain * likeliest)[..., 0]
        candidates.append((np.linalg.norm((turned - target)[rows]), turned))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def _slopes(seen: Observations, gains: Complex, responses: Complex) -> Complex:
    """The phase slopes by which each probe's view of the elements differs from the first's."""
    amounts = np.zeros((seen.probes - 1, seen.probe_basis.shape[-1]), dtype=np.complex128)
    if seen.readings.plan.kind == "together":
        return amounts
    varying = (gains - _mean(gains.swapaxes(1, 2), seen.fitted).T) * seen.fitted[:, None]
    by_strip = varying.repeat(seen.strips_per_feed, axis=2)
    views = np.einsum("prs,pse->rse", by_strip, responses.conj()) * seen.paths.conj()
    size = _SLOPES_FOR_EACH_ELEMENT * np.array(views.shape[1:])
    for probe, view in enumerate(views[1:]):
        spectrum = np.abs(np.fft.fft2(view * views[0].conj(), size.tolist()))
        turns = np.array(np.unravel_index(spectrum.argmax(), spectrum.shape)) / size
        amounts[probe, 1:3] = 2 * np.pi * (turns - np.rint(turns))
    return amounts
