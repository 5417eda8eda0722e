"""Emulated network analysers, a switch and a meter that look at the simulated antenna."""

from collections.abc import Callable

from dmactl_simulator.emulators.analysers.bench import Bench, Probe
from dmactl_simulator.emulators.analysers.librevna import LibreVnaEmulator
from dmactl_simulator.emulators.analysers.meter import MeterEmulator
from dmactl_simulator.emulators.analysers.nanovna import NanoVnaEmulator, NanoVnaV2Emulator
from dmactl_simulator.emulators.analysers.scpi import (
    CopperMountainEmulator,
    EnaEmulator,
    PnaEmulator,
    ZnbEmulator,
)
from dmactl_simulator.emulators.analysers.switch import SwitchEmulator
from dmactl_simulator.emulators.device import Device

__all__ = ["ANALYSER_EMULATORS", "Bench", "MeterEmulator", "Probe", "SwitchEmulator"]

ANALYSER_EMULATORS: dict[str, Callable[[Bench], Device]] = {
    "keysight-pna": PnaEmulator,
    "keysight-ena": EnaEmulator,
    "rohde-schwarz-znb": ZnbEmulator,
    "copper-mountain": CopperMountainEmulator,
    "librevna": LibreVnaEmulator,
    "nanovna": NanoVnaEmulator,
    "nanovna-v2": NanoVnaV2Emulator,
}
