"""Direct search over the table's own states."""

import numpy as np

from dmactl.beamforming.kernels.sweep import Pattern, Scene, evaluate, sweep
from dmactl.beamforming.task import Design, Task


def search(task: Task) -> Design | None:
    problem, palette = task.problem, task.prepared.palette
    links = np.ascontiguousarray((problem.channels * problem.guide).transpose(1, 2, 0))
    prices = problem.radiation_price * np.abs(problem.guide) ** 2
    scene = Scene(links, prices, problem.drive_prices, problem.targets)
    table, users, strips = task.prepared.table, problem.user_count, problem.shape[0]
    states = np.random.default_rng(task.options.seed).integers(
        table.state_count, size=problem.shape
    )
    pattern = Pattern(
        states, np.array(table.weights(states)), np.zeros((strips, users), complex), np.zeros(strips),
        np.zeros(users), np.zeros((users, users), complex), np.zeros(users),
    )  # fmt: skip
    history = [evaluate(scene, pattern)]
    for _ in range(40):
        sweep(scene, palette, pattern, palette.states.shape[1], 2)
        history.append(evaluate(scene, pattern))
    weights = table.weights(states)
    precoders = task.precoders(weights)
    return None if precoders is None else Design(precoders, weights, states, history)
