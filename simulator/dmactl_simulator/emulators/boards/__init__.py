"""Emulated bias boards, with one module for each protocol.

A package of your own adds one through the `dmactl.emulators` entry point.
"""

from importlib.metadata import entry_points

from dmactl_simulator.emulators.boards.base import BoardEmulator
from dmactl_simulator.emulators.boards.basel import BaselEmulator
from dmactl_simulator.emulators.boards.duke import DukeEmulator
from dmactl_simulator.emulators.boards.native import NativeEmulator
from dmactl_simulator.emulators.boards.open_source_ris import RisEmulator
from dmactl_simulator.emulators.boards.qdac2 import Qdac2Emulator
from dmactl_simulator.emulators.boards.scpi import ScpiEmulator
from dmactl_simulator.emulators.boards.template import TemplateEmulator

__all__ = ["BoardEmulator", "find_emulator"]

_BUILT_IN: dict[str, type[BoardEmulator]] = {
    "basel-lnhr-dac2": BaselEmulator,
    "duke-dma": DukeEmulator,
    "native": NativeEmulator,
    "open-source-ris": RisEmulator,
    "qdac2": Qdac2Emulator,
    "scpi": ScpiEmulator,
    "template": TemplateEmulator,
}


def find_emulator(driver: str) -> type[BoardEmulator] | None:
    """The emulator of the device that this driver speaks to, if there is one."""
    installed = entry_points(group="dmactl.emulators", name=driver)
    return _BUILT_IN.get(driver) or next((entry.load() for entry in installed), None)
