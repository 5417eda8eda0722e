"""The global optimum for one user, by branch and bound in one complex variable.

The strips separate, and each maximises |g|²/z = max over t of 2 Re(t̄g) - |t|²z. For a fixed t the
elements separate too. On a square of t, replacing |t|² by its tangent at the centre gives an upper
bound that is convex, and so greatest at a corner.
"""

import numpy as np

from dmactl.beamforming.kernels.compiler import kernel, power
from dmactl.beamforming.kernels.palette import Palette, best_slot
from dmactl.beamforming.kernels.sweep import Scene
from dmactl.model.schema import Integers

TOLERANCE = 1e-4
_DEPTH = 60


@kernel
def optimise_strip(
    scene: Scene, palette: Palette, states: Integers, strip: int, max_squares: int
) -> bool:
    """Improve one strip of `states` in place. True once nothing in the palette can beat it."""
    links, prices = scene.links, scene.element_prices
    responses, slot_states, features, _, _ = palette
    elements = links.shape[1]
    first_curve, stride = (strip * elements, 1) if len(responses) > 1 else (0, 0)
    leak = scene.leaks[strip, 0]
    gain, cost, ceiling, least_cost = leak, scene.drive_prices[strip], abs(leak), np.inf
    for element in range(elements):
        curve = first_curve + stride * element
        gain += links[strip, element, 0] * responses[curve, states[strip, element]]
        cost += prices[element] * power(responses[curve, states[strip, element]])
        for energy in features[curve, 2]:
            if energy * prices[element] > 0:
                least_cost = min(least_cost, energy * prices[element])
        ceiling += np.sqrt(power(links[strip, element, 0]) * features[curve, 2, 0])
    best = power(gain) / cost if cost > 0 else 0.0
    trial = np.empty(elements, dtype=np.int64)
    centers, halves = np.zeros(4 * _DEPTH, dtype=np.complex128), np.empty(4 * _DEPTH)
    halves[0] = ceiling / (scene.drive_prices[strip] or least_cost)  # t = g/z at the optimum
    waiting = 1
    for _ in range(max_squares):
        if waiting == 0 or waiting > len(halves) - 4:
            break
        waiting -= 1
        center, half = centers[waiting], halves[waiting]
        bound = 0.0
        for corner in (1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j):
            point = center + half * corner
            tangent = power(point) - 2 * half * half
            gain, cost = leak, scene.drive_prices[strip]
            for element in range(elements):
                curve, state = first_curve + stride * element, states[strip, element]
                slope = 2 * point.conjugate() * links[strip, element, 0]
                bend = -tangent * prices[element]
                scale = 1 / (abs(slope.real) + abs(slope.imag) + abs(bend) + 1e-300)
                slot = best_slot(
                    features,
                    curve,
                    features.shape[2],
                    responses[curve, state],
                    slope * scale,
                    bend * scale,
                )
                trial[element] = slot_states[curve, slot] if slot >= 0 else state
                gain += links[strip, element, 0] * responses[curve, trial[element]]
                cost += prices[element] * power(responses[curve, trial[element]])
            bound = max(bound, 2 * (point.conjugate() * gain).real - tangent * cost)
            if power(gain) > best * cost * (1 + 1e-9):
                best = power(gain) / cost
                for element in range(elements):
                    states[strip, element] = trial[element]
        if bound > best * (1 + TOLERANCE):
            for corner in (1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j):
                centers[waiting], halves[waiting] = center + half / 2 * corner, half / 2
                waiting += 1
    return waiting == 0
