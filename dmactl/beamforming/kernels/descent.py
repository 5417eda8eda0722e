"""A run of sweeps, with the precoder solved after each and the best pattern kept."""

import numpy as np

from dmactl.beamforming.kernels.compiler import kernel
from dmactl.beamforming.kernels.palette import Palette
from dmactl.beamforming.kernels.sweep import Pattern, Scene, evaluate, sweep
from dmactl.model.schema import Integers, Reals

# In a schedule, this stands for a sweep among the states between the palette's slots.
FINE = -1.0
# With `max_changes`, an element is unlocked if it saves this share of the power, and then less.
FIRST_UNLOCK_SHARE, UNLOCK_DECAY = 0.25, 0.6


@kernel
def descend(
    scene: Scene,
    palette: Palette,
    states: Integers,
    best_states: Integers,
    schedule: Reals,
    max_changes: int,
) -> Reals:
    """Sweep from `states` once for each overshoot in `schedule`, leaving the last pattern there.

    Returns the power at the start and after each sweep; the pattern with the least goes to
    `best_states`. With `max_changes` of 0 or more, the changes that save most are made first.
    """
    strips, elements, users = scene.links.shape
    pattern = Pattern(
        states,
        np.empty((strips, elements), dtype=np.complex128),
        np.empty((strips, users), dtype=np.complex128),
        np.empty(strips),
        np.zeros(users),
        np.empty((users, users), dtype=np.complex128),
        np.empty(users),
        np.empty((strips, elements), dtype=np.bool_),
    )
    for strip in range(strips):
        for element in range(elements):
            curve = strip * elements + element if len(palette.responses) > 1 else 0
            pattern.weights[strip, element] = palette.responses[curve, states[strip, element]]
            pattern.locked[strip, element] = max_changes >= 0
    powers = np.empty(len(schedule) + 1)
    least, unlock_share = np.inf, FIRST_UNLOCK_SHARE
    for index in range(len(powers)):
        powers[index] = evaluate(scene, pattern)
        if powers[index] <= least:
            least = powers[index]
            for strip in range(strips):
                for element in range(elements):
                    best_states[strip, element] = states[strip, element]
        if index < len(schedule):
            overshoot, fine = max(schedule[index], 0.0), schedule[index] == FINE
            unlock_gain = unlock_share * pattern.uplink.sum()
            max_changes = sweep(scene, palette, pattern, overshoot, fine, unlock_gain, max_changes)
            unlock_share *= UNLOCK_DECAY
    return powers
