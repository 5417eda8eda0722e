"""What the elements are set to: their weights, and their states."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dmactl.errors import InvalidError
from dmactl.plots.common import new_figure
from dmactl.solution import Solution


def weights(solution: Solution) -> Figure:
    """Each element's complex response, against the Lorentzian circle (eq. 2)."""
    if solution.weights is None:
        raise InvalidError("this solution has no weights to draw")
    figure = new_figure(5.6, 4.8)
    axes = figure.add_subplot(aspect="equal")
    circle = 0.5j + 0.5 * np.exp(2j * np.pi * np.linspace(0, 1, 361))
    axes.plot(circle.real, circle.imag, color="0.55", linewidth=1, zorder=1)
    values, strip = solution.weights.ravel(), np.indices(solution.weights.shape)[0].ravel()
    points = axes.scatter(values.real, values.imag, c=strip, s=18, alpha=0.8, linewidths=0)
    axes.set(xlabel="Real part", ylabel="Imaginary part")
    axes.set_title(f"{values.size} weights, and the Lorentzian circle", size=10)
    axes.grid(alpha=0.3)
    figure.colorbar(points, label="Strip", shrink=0.8, ticks=_whole_ticks())
    return figure


def states(solution: Solution) -> Figure:
    """Each element's row of the table, laid out as on the antenna."""
    if solution.states is None:
        raise InvalidError("this solution has no states to draw; try its weights")
    strips, elements = solution.states.shape
    figure = new_figure(6.4, float(np.clip(5 * strips / elements, 2, 6)))
    axes = figure.add_subplot()
    image = axes.imshow(solution.states, origin="lower", aspect="auto", interpolation="nearest")
    axes.set(xlabel="Element, from the feed", ylabel="Strip")
    axes.xaxis.set_major_locator(_whole_ticks())
    axes.yaxis.set_major_locator(_whole_ticks())
    figure.colorbar(image, label="State", ticks=_whole_ticks())
    return figure


def _whole_ticks() -> MaxNLocator:
    return MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
