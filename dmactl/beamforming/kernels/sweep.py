"""One sweep of the direct search: improve each strip in turn, one element at a time.

With the uplink powers λ held, power changes to first order as tr(MB), where
B = (diag(1/λ) + Σ g gᴴ/z)⁻¹ and M holds the beams' powers. Take strip i out of B, and its best
pattern is the one that maximises gᴴBMBg / (z + gᴴBg): for one element, a ratio of two quadratics.
"""

from typing import NamedTuple

import numpy as np

from dmactl.beamforming.kernels.compiler import inlined, kernel, power
from dmactl.beamforming.kernels.duality import (
    error_covariance,
    gram_matrix,
    solve_m_matrix,
    solve_uplink,
)
from dmactl.beamforming.kernels.palette import Palette, best_slot
from dmactl.model.schema import Complexes, Integers, Reals


class Scene(NamedTuple):
    links: Complexes  # [strip][element][user]: channel · guide / noise amplitude
    element_prices: Reals  # [element]: cost of |q|²
    drive_prices: Reals  # [strip]: cost of a strip whatever its pattern
    targets: Reals  # [user]


class Pattern(NamedTuple):
    states: Integers  # [strip][element]
    weights: Complexes  # [strip][element]
    gains: Complexes  # [strip][user]: g
    costs: Reals  # [strip]: z
    uplink: Reals  # [user]: λ
    inverse: Complexes  # [user][user]: B
    beam_powers: Reals  # [user]: the diagonal of M


@kernel
def evaluate(scene: Scene, pattern: Pattern) -> float:
    """Solve the precoder and set B and M. Returns the power; infinite if there is no precoder."""
    links, weights, gains, targets = scene.links, pattern.weights, pattern.gains, scene.targets
    uplink, inverse = pattern.uplink, pattern.inverse
    strips, elements, users = links.shape
    for strip in range(strips):
        cost = scene.drive_prices[strip]
        gains[strip] = 0
        for element in range(elements):
            weight = weights[strip, element]
            cost += scene.element_prices[element] * power(weight)
            for user in range(users):
                gains[strip, user] += links[strip, element, user] * weight
        pattern.costs[strip] = cost
    gram = np.empty((users, users), dtype=np.complex128)
    gram_matrix(gains, pattern.costs, gram)
    feasible = solve_uplink(gram, targets, uplink, inverse, 1e-6)
    if feasible:
        balance = np.empty((users, users))
        for row in range(users):
            for column in range(users):
                balance[row, column] = -power(inverse[row, column]) * uplink[column] / uplink[row]
            balance[row, row] = (1 - inverse[row, row].real) ** 2 / targets[row]
            pattern.beam_powers[row] = 1
        feasible = solve_m_matrix(balance, pattern.beam_powers)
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
def _update_inverse(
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


@kernel
def sweep(scene: Scene, palette: Palette, pattern: Pattern, width: int, passes: int) -> None:
    """Choose among the palette's first `width` slots. `evaluate` must have run on the pattern."""
    links, prices = scene.links, scene.element_prices
    states, weights, gains, costs, _, inverse, beam_powers = pattern
    responses, slot_states, features = palette
    strips, elements, users = links.shape
    images = np.empty((elements, users), dtype=np.complex128)  # B a
    image = np.empty(users, dtype=np.complex128)  # B g
    benefits, burdens = np.empty(elements), np.empty(elements)
    for strip in range(strips):
        _update_inverse(inverse, gains, strip, -costs[strip], image)
        image[:] = 0
        for element in range(elements):
            benefit, burden = 0.0, prices[element]
            for row in range(users):
                total = 0j
                for column in range(users):
                    total += inverse[row, column] * links[strip, element, column]
                images[element, row] = total
                image[row] += total * weights[strip, element]
                benefit += beam_powers[row] * power(total)
                burden += (links[strip, element, row].conjugate() * total).real
            benefits[element], burdens[element] = benefit, burden
        numerator, denominator = 0.0, costs[strip] + 1e-12 * prices[0]
        for row in range(users):
            numerator += beam_powers[row] * power(image[row])
            denominator += (gains[strip, row].conjugate() * image[row]).real
        for _ in range(passes):
            for element in range(elements):
                curve = strip * elements + element if len(responses) > 1 else 0
                weight = weights[strip, element]
                rise, fall = 0j, prices[element] * weight.conjugate()
                for row in range(users):
                    conjugate = image[row].conjugate()
                    rise += beam_powers[row] * conjugate * images[element, row]
                    fall += conjugate * links[strip, element, row]
                scale = 1 / (benefits[element] * denominator + burdens[element] * numerator)
                bend = (benefits[element] * denominator - burdens[element] * numerator) * scale
                slope = 2 * ((rise * denominator - fall * numerator) * scale)
                slope -= 2 * bend * weight.conjugate()
                floor = (slope * weight).real + bend * power(weight)
                slot = best_slot(features, curve, width, slope, bend, floor)
                if slot < 0:
                    continue
                state = slot_states[curve, slot]
                change = responses[curve, state] - weight
                new_numerator = numerator + 2 * (rise * change).real
                new_numerator += benefits[element] * power(change)
                new_denominator = denominator + 2 * (fall * change).real
                new_denominator += burdens[element] * power(change)
                if not new_numerator * denominator > numerator * new_denominator * (1 + 1e-10):
                    continue
                numerator, denominator = new_numerator, new_denominator
                states[strip, element], weights[strip, element] = state, responses[curve, state]
                costs[strip] += prices[element] * (power(responses[curve, state]) - power(weight))
                for row in range(users):
                    image[row] += images[element, row] * change
                    gains[strip, row] += links[strip, element, row] * change
        _update_inverse(inverse, gains, strip, costs[strip], image)
