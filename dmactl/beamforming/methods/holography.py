"""The paper's methods: Algorithm 1 with each Lorentzian mapping, and with none."""

import numpy as np

from dmactl.beamforming import mappings
from dmactl.beamforming.methods.alternation import alternate, mapped_step
from dmactl.beamforming.task import Design, Task


def arlch(task: Task) -> Design | None:
    return alternate(task, mapped_step(task, mappings.arlch), quantize=task.options.quantize)


def fixed_center(task: Task) -> Design | None:
    options = task.options
    center = complex(*options.center) if options.center else mappings.CENTERS[str(options.method)]
    step = mapped_step(task, lambda ideal: mappings.gmlch(ideal, center))
    return alternate(task, step, quantize=options.quantize)


def unrestricted(task: Task) -> Design | None:
    """Any complex weights. Scaling the largest to 1 changes only the drive power."""
    step = mapped_step(task, lambda ideal: ideal / np.abs(ideal).max())
    return alternate(task, step, quantize=False)
