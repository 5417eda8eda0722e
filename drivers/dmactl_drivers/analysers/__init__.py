"""Drivers for network analysers, the RF switch that connects one to each feed, and power meters.

`instrument` has what they share. `ANALYSERS` finds a driver by its name in the configuration.
"""

from dmactl_drivers.analysers.base import Analyser, SweepSettings
from dmactl_drivers.analysers.librevna import LibreVna
from dmactl_drivers.analysers.meter import Meter, MeterLines
from dmactl_drivers.analysers.nanovna import NanoVna, NanoVnaV2
from dmactl_drivers.analysers.scpi import CopperMountain, KeysightEna, KeysightPna, RohdeSchwarzZnb
from dmactl_drivers.analysers.switch import Switch

__all__ = ["ANALYSERS", "Analyser", "Meter", "MeterLines", "SweepSettings", "Switch"]

ANALYSERS: dict[str, type[Analyser]] = {
    "keysight-pna": KeysightPna,
    "keysight-ena": KeysightEna,
    "rohde-schwarz-znb": RohdeSchwarzZnb,
    "copper-mountain": CopperMountain,
    "librevna": LibreVna,
    "nanovna": NanoVna,
    "nanovna-v2": NanoVnaV2,
}
