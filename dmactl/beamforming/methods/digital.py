"""The fully digital array, with an RF chain on every element: the bound for all the rest."""

from dmactl.beamforming.task import Design, Task
from dmactl.model.metrics import feed_powers


def fully_digital(task: Task) -> Design | None:
    basis = task.antenna.digital_basis
    x = task.problem.digital_precoders(basis, task.engine)
    if x is None:
        return None
    return Design(x if basis is None else basis @ x, convergence_mw=[float(feed_powers(x).sum())])
