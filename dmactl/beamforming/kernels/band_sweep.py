"""The sweep of `sweep` for several tones, which share one pattern but not their precoders.

Each tone has its own ratio for a strip, and their sum is to be raised. To first order that is a sum
of the tones' slopes and bends, each over the square of its denominator.

The arrays of `Scene` and `Pattern` that differ from tone to tone have a leading axis of tones.
"""

import numpy as np

from dmactl.beamforming.kernels.compiler import inlined, kernel, power
from dmactl.beamforming.kernels.palette import Palette, best_slot, scan_width
from dmactl.beamforming.kernels.sweep import (
    Pattern,
    Scene,
    evaluate,
    project,
    strip_ratio,
    update_inverse,
)


@inlined
def _scene_at(band: Scene, tone: int) -> Scene:
    links, parts, element_prices, drive_prices, targets, leaks = band
    return Scene(links[tone], parts[tone], element_prices, drive_prices, targets, leaks[tone])


@inlined
def _pattern_at(band: Pattern, tone: int) -> Pattern:
    states, weights, gains, costs, uplink, inverse, beam_powers, locked = band
    return Pattern(
        states, weights, gains[tone], costs, uplink[tone], inverse[tone], beam_powers[tone], locked
    )


@kernel
def evaluate_band(scene: Scene, pattern: Pattern) -> float:
    """The mean of `evaluate` over the tones."""
    total = 0.0
    for tone in range(len(scene.links)):
        total += evaluate(_scene_at(scene, tone), _pattern_at(pattern, tone))
    return total / len(scene.links)


@kernel
def sweep_band(
    scene: Scene,
    palette: Palette,
    pattern: Pattern,
    overshoot: float,
    unlock_gain: float,
    unlocks: int,
) -> int:
    links, prices = scene.links, scene.element_prices
    states, weights, gains, costs, _, inverse, beam_powers, locked = pattern
    responses, slot_states, features, centers, curvatures = palette
    tones, strips, elements, users = links.shape
    width = scan_width(palette, overshoot)
    images = np.empty((tones, 2, users, elements))
    image = np.empty((tones, users), dtype=np.complex128)
    benefits, burdens = np.empty((tones, elements)), np.empty((tones, elements))
    ratios, trial = np.empty((tones, 2)), np.empty((tones, 2))  # numerator and denominator
    rises, falls = np.empty(tones, dtype=np.complex128), np.empty(tones, dtype=np.complex128)
    for strip in range(strips):
        for tone in range(tones):
            one_scene, one = _scene_at(scene, tone), _pattern_at(pattern, tone)
            update_inverse(one.inverse, one.gains, strip, -costs[strip], image[tone])
            project(one_scene, one, strip, images[tone], benefits[tone], burdens[tone])
            ratios[tone, 0], ratios[tone, 1] = strip_ratio(one_scene, one, strip, image[tone])
        for element in range(elements):
            curve = strip * elements + element if len(responses) > 1 else 0
            weight, slope, bend = weights[strip, element], 0j, 0.0
            for tone in range(tones):
                rise, fall = 0j, prices[element] * weight.conjugate()
                for row in range(users):
                    conjugate = image[tone, row].conjugate()
                    own = complex(images[tone, 0, row, element], images[tone, 1, row, element])
                    rise += conjugate * own * beam_powers[tone, row]
                    fall += conjugate * links[tone, strip, element, row]
                rises[tone], falls[tone] = rise, fall
                share = 1 / ratios[tone, 1]
                ratio = ratios[tone, 0] * share
                slope += (rise - fall * ratio) * (2 * share)
                bend += (benefits[tone, element] - burdens[tone, element] * ratio) * share
            scale = 1 / (abs(slope.real) + abs(slope.imag) + abs(bend) + 1e-300)
            slope, bend = slope * scale, bend * scale
            pull = slope + 2 * bend * (centers[curve] - weight).conjugate()
            bend += overshoot * curvatures[curve] * np.sqrt(power(pull))
            slot = best_slot(
                features, curve, width, weight, slope - 2 * bend * weight.conjugate(), bend
            )
            state = slot_states[curve, slot] if slot >= 0 else states[strip, element]
            change = responses[curve, state] - weight
            if change == 0:
                continue
            gain, stays_on = 0.0, True
            for tone in range(tones):
                numerator = ratios[tone, 0] + 2 * (rises[tone] * change).real
                denominator = ratios[tone, 1] + 2 * (falls[tone] * change).real
                trial[tone, 0] = numerator + benefits[tone, element] * power(change)
                trial[tone, 1] = denominator + burdens[tone, element] * power(change)
                stays_on &= trial[tone, 0] > 1e-9 * ratios[tone, 0] and trial[tone, 1] > 0
                gain += trial[tone, 0] / trial[tone, 1] - ratios[tone, 0] / ratios[tone, 1]
            if not stays_on or (overshoot == 0 and gain <= 0):
                continue
            if locked[strip, element]:
                if unlocks == 0 or gain < unlock_gain * tones:
                    continue
                locked[strip, element] = False
                unlocks -= 1
            states[strip, element], weights[strip, element] = state, responses[curve, state]
            costs[strip] += prices[element] * (power(responses[curve, state]) - power(weight))
            for tone in range(tones):
                ratios[tone, 0], ratios[tone, 1] = trial[tone, 0], trial[tone, 1]
                for row in range(users):
                    own = complex(images[tone, 0, row, element], images[tone, 1, row, element])
                    image[tone, row] += own * change
                    gains[tone, strip, row] += links[tone, strip, element, row] * change
        for tone in range(tones):
            update_inverse(inverse[tone], gains[tone], strip, costs[strip], image[tone])
    return unlocks
