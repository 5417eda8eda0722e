"""Pictures of one solution: its near field, its far field, band and elements; and of a `focus`.

Each function returns a matplotlib figure and opens no window. A study's pictures are in
`dmactl.study.figures`, and a table's in `dmactl_calibration.plots`.
"""

from dmactl.plots.band import band
from dmactl.plots.elements import states, weights
from dmactl.plots.far_field import far_field
from dmactl.plots.focusing import focusing
from dmactl.plots.near_field import near_field

__all__ = ["band", "far_field", "focusing", "near_field", "states", "weights"]
