"""From what receivers hear to their channels, and focusing on power alone. Nothing here does I/O.

To sound: `check_size` refuses what is too large, `sounding_patterns` gives what to set,
`checked_readings` takes what was heard, and `learn_channels` gives each receiver's channel.
`Focus` runs reading by reading instead. Nothing here loads numba.
"""

from dmactl.learning.channels import LearntChannel, learn_channels
from dmactl.learning.focus import Focus
from dmactl.learning.paths import Estimate
from dmactl.learning.readings import Readings, check_size, checked_readings
from dmactl.learning.sounding import pattern_count, sounding_patterns

__all__ = [
    "Estimate",
    "Focus",
    "LearntChannel",
    "Readings",
    "check_size",
    "checked_readings",
    "learn_channels",
    "pattern_count",
    "sounding_patterns",
]
