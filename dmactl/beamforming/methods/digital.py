"""The fully digital array, with an RF chain on every element: the bound for all the rest."""

import numpy as np

from dmactl.beamforming.task import Design, Task


def fully_digital(task: Task) -> Design | None:
    problem = task.problem
    gains = problem.channels.reshape(problem.user_count, -1)
    precoders = task.precoder_solver(gains, np.ones(gains.shape[1]), problem.targets)
    if precoders is None:
        return None
    return Design(precoders, convergence_mw=[float(np.linalg.norm(precoders) ** 2)])
