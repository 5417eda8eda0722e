"""A run of `focus`: power against readings."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from dmactl.errors import InvalidError
from dmactl.plots.common import new_figure

_DYNAMIC_RANGE_DB = 45


def focusing(powers_dbm: ArrayLike) -> Figure:
    """Each reading of a `focus`, in order, and the highest so far."""
    powers = np.asarray(powers_dbm, dtype=np.float64)
    if powers.ndim != 1 or not powers.size or not np.isfinite(powers).all():
        raise InvalidError("powers_dbm: must be a list of finite powers, one for each reading")
    readings = np.arange(1, len(powers) + 1)
    figure = new_figure(7, 3.8)
    axes = figure.add_subplot()
    axes.plot(readings, powers, ".", markersize=4, alpha=0.6, label="Each reading")
    highest = np.maximum.accumulate(powers)
    axes.step(readings, highest, where="post", label=f"Highest so far: {highest[-1]:.1f} dBm")
    axes.set(xlabel="Readings", ylabel="Measured power (dBm)", xlim=(0, len(powers) * 1.02 + 1))
    axes.set_ylim(max(powers.min() - 1, highest[-1] - _DYNAMIC_RANGE_DB), highest[-1] + 2)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    return figure
