"""Pictures of a solution. Each function returns a matplotlib figure and opens no window."""

from dmactl.plots.elements import states, weights
from dmactl.plots.far_field import far_field
from dmactl.plots.near_field import near_field

__all__ = ["far_field", "near_field", "states", "weights"]
