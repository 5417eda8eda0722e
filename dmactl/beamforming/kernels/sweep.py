"""One sweep of the direct search: improve each strip in turn, one element at a time.

With the uplink powers λ held, power changes to first order as tr(MB), where
B = (diag(1/λ) + Σ g gᴴ/z)⁻¹ and M holds the beams' powers. Take strip i out of B, and its best
pattern is the one that maximises gᴴBMBg / (z + gᴴBg): for one element, a ratio of two quadratics.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmactl.beamforming.kernels.compiler import inlined, kernel, power
from dmactl.beamforming.kernels.duality import (
    error_covariance,
    gram_matrix,
    solve_beams,
)
from dmactl.beamforming.kernels.palette import Palette, best_neighbour, best_slot, scan_width
from dmactl.model.schema import Complexes, Integers, Reals


class Scene(NamedTuple):
    links: Complexes  # [strip][element][user]: channel · guide / noise amplitude
    link_parts: Reals  # the same as [strip][re, im][user][element], for loops that vectorise
    element_prices: Reals  # [element]: cost of |q|²
    drive_prices: Reals  # [strip]: cost of a strip whatever its pattern
    targets: Reals  # [user]
    leaks: Complexes  # [strip][user]: the part of g that no pattern changes


class Pattern(NamedTuple):
    states: Integers  # [strip][element]
    weights: Complexes  # [strip][element]
    gains: Complexes  # [strip][user]: g
    costs: Reals  # [strip]: z
    uplink: Reals  # [user]: λ
    inverse: Complexes  # [user][user]: B
    beam_powers: Reals  # [user]: the diagonal of M
    locked: NDArray[np.bool_]  # [strip][element]: may change only by being unlocked


@kernel
def evaluate(scene: Scene, pattern: Pattern) -> float:
    """Solve the precoder and set B and M. Returns the power; infinite if there is no precoder."""
    links, weights, gains, targets = scene.links, pattern.weights, pattern.gains, scene.targets
    uplink, inverse = pattern.uplink, pattern.inverse
    strips, elements, users = links.shape
    for strip in range(strips):
        cost = scene.drive_prices[strip]
        for user in range(users):
            gains[strip, user] = scene.leaks[strip, user]
        for element in range(elements):
            weight = weights[strip, element]
            cost += scene.element_prices[element] * power(weight)
            for user in range(users):
                gains[strip, user] += links[strip, element, user] * weight
        pattern.costs[strip] = cost
    gram = np.empty((users, users), dtype=np.complex128)
    gram_matrix(gains, pattern.costs, gram)
    feasible = solve_beams(gram, targets, uplink, inverse, pattern.beam_powers)
    if not feasible:  # head for a pattern that would serve each user alone
        for user in range(users):
            strength = 0.0
            for strip in range(strips):
                for element in range(elements):
                    strength += power(links[strip, element, user])
            unit_cost = scene.element_prices[0] + scene.drive_prices[0] / elements
            uplink[user] = targets[user] * unit_cost / strength
            pattern.beam_powers[user] = targets[user]
        error_covariance(gram, uplink, inverse)
    total = 0.0
    for row in range(users):
        total += uplink[row]
        for column in range(users):
            inverse[row, column] *= np.sqrt(uplink[row] * uplink[column])
    return total if feasible else np.inf


@inlined
def update_inverse(
    inverse: Complexes, gains: Complexes, strip: int, cost: float, image: Complexes
) -> None:
    """Sherman-Morrison: add a strip to B, or take it out if `cost` is negated."""
    users = len(image)
    denominator = cost
    for row in range(users):
        total = 0j
        for column in range(users):
            total += inverse[row, column] * gains[strip, column]
        image[row] = total
        denominator += (gains[strip, row].conjugate() * total).real
    if denominator * cost > 0:
        for row in range(users):
            scaled = image[row] * (1 / denominator)
            for column in range(users):
                inverse[row, column] -= scaled * image[column].conjugate()


@inlined
def project(
    scene: Scene, pattern: Pattern, strip: int, images: Reals, benefits: Reals, burdens: Reals
) -> None:
    """Set B a for each element, as `images[re, im][user][element]`, and its quadratic terms."""
    parts, inverse, beam_powers = scene.link_parts, pattern.inverse, pattern.beam_powers
    _, users, elements = images.shape
    for element in range(elements):
        benefits[element], burdens[element] = 0, scene.element_prices[element]
    for row in range(users):
        for element in range(elements):
            images[0, row, element] = images[1, row, element] = 0
        for column in range(users):
            real, imaginary = inverse[row, column].real, inverse[row, column].imag
            for element in range(elements):
                along, across = parts[strip, 0, column, element], parts[strip, 1, column, element]
                images[0, row, element] += real * along - imaginary * across
                images[1, row, element] += real * across + imaginary * along
        for element in range(elements):
            along, across = images[0, row, element], images[1, row, element]
            benefits[element] += beam_powers[row] * (along * along + across * across)
            burdens[element] += along * parts[strip, 0, row, element]
            burdens[element] += across * parts[strip, 1, row, element]


@inlined
def strip_ratio(
    scene: Scene, pattern: Pattern, strip: int, image: Complexes
) -> tuple[float, float]:
    """Set `image` to B g, and return the numerator and denominator of the strip's ratio."""
    gains, inverse = pattern.gains, pattern.inverse
    numerator, denominator = 0.0, pattern.costs[strip] + 1e-12 * scene.element_prices[0]
    for row in range(len(image)):
        total = 0j
        for column in range(len(image)):
            total += inverse[row, column] * gains[strip, column]
        image[row] = total
        numerator += pattern.beam_powers[row] * power(total)
        denominator += (gains[strip, row].conjugate() * total).real
    return numerator, denominator


@kernel
def sweep(
    scene: Scene,
    palette: Palette,
    pattern: Pattern,
    overshoot: float,
    fine: bool,
    unlock_gain: float,
    unlocks: int,
) -> int:
    """Visit each element once. `evaluate` must have run on the pattern.

    `overshoot` pushes each element past its best state: by a factor 1/(1 - overshoot) on a
    circle. Near 0.5 this shakes the pattern out of poor optima and speeds up slow drifts. `fine`
    searches near the present state instead of the palette's slots. Up to `unlocks` locked
    elements are unlocked, if changing them saves `unlock_gain`. Returns the unlocks left.
    """
    links, prices = scene.links, scene.element_prices
    states, weights, gains, costs, _, inverse, beam_powers, locked = pattern
    responses, slot_states, features, centers, curvatures = palette
    strips, elements, users = links.shape
    width = scan_width(palette, overshoot)
    images = np.empty((2, users, elements))
    image = np.empty(users, dtype=np.complex128)  # B g
    benefits, burdens = np.empty(elements), np.empty(elements)
    for strip in range(strips):
        update_inverse(inverse, gains, strip, -costs[strip], image)
        project(scene, pattern, strip, images, benefits, burdens)
        numerator, denominator = strip_ratio(scene, pattern, strip, image)
        first_numerator, first_denominator = numerator, denominator
        for element in range(elements):
            curve = strip * elements + element if len(responses) > 1 else 0
            weight, benefit, burden = weights[strip, element], benefits[element], burdens[element]
            rise, fall = 0j, prices[element] * weight.conjugate()
            for row in range(users):
                conjugate = image[row].conjugate()
                own = complex(images[0, row, element], images[1, row, element])
                rise += conjugate * own * beam_powers[row]
                fall += conjugate * links[strip, element, row]
            # A change Δ raises the ratio exactly when Re(slope·Δ) + bend·|Δ|² is positive.
            scale = 1 / (benefit * first_denominator + burden * first_numerator + 1e-300)
            bend = (benefit * denominator - burden * numerator) * scale
            slope = (rise * denominator - fall * numerator) * (2 * scale)
            pull = slope + 2 * bend * (centers[curve] - weight).conjugate()
            bend += overshoot * curvatures[curve] * np.sqrt(power(pull))
            slope -= 2 * bend * weight.conjugate()
            state = states[strip, element]
            if fine:
                state = best_neighbour(responses, curve, state, slope, bend)
            else:
                slot = best_slot(features, curve, width, weight, slope, bend)
                state = slot_states[curve, slot] if slot >= 0 else state
            change = responses[curve, state] - weight
            if change == 0:
                continue
            new_numerator = numerator + 2 * (rise * change).real + benefit * power(change)
            new_denominator = denominator + 2 * (fall * change).real + burden * power(change)
            if not (new_numerator > 1e-9 * numerator and new_denominator > 0):
                continue  # never switch a strip off
            if locked[strip, element]:
                gain = new_numerator / new_denominator - numerator / denominator
                if unlocks == 0 or gain < unlock_gain:
                    continue
                locked[strip, element] = False
                unlocks -= 1
            numerator, denominator = new_numerator, new_denominator
            states[strip, element], weights[strip, element] = state, responses[curve, state]
            costs[strip] += prices[element] * (power(responses[curve, state]) - power(weight))
            for row in range(users):
                image[row] += complex(images[0, row, element], images[1, row, element]) * change
                gains[strip, row] += links[strip, element, row] * change
        update_inverse(inverse, gains, strip, costs[strip], image)
    return unlocks
