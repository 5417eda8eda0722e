"""Pictures of a solution. Each function returns a matplotlib figure and opens no window."""

from dmactl.plots.near_field import near_field

__all__ = ["near_field"]
