"""Find a driver by its name in the configuration."""

from importlib.metadata import EntryPoint, entry_points
from typing import Any

from dmactl_drivers.boards.base import Board
from dmactl_drivers.errors import SetupError

ENTRY_POINT_GROUP = "dmactl.boards"
BUILT_IN = {
    "basel-lnhr-dac2": "dmactl_drivers.boards.basel:BaselLnhrDac2",
    "duke-dma": "dmactl_drivers.boards.duke:DukeDma",
    "native": "dmactl_drivers.boards.native:Native",
    "open-source-ris": "dmactl_drivers.boards.open_source_ris:OpenSourceRis",
    "qdac2": "dmactl_drivers.boards.qdac2:Qdac2",
    "scpi": "dmactl_drivers.boards.scpi:Scpi",
    "template": "dmactl_drivers.boards.template:Template",
}


def find_driver(name: str) -> type[Board[Any]]:
    if name in BUILT_IN:
        entry = EntryPoint(name, BUILT_IN[name], ENTRY_POINT_GROUP)
    else:
        installed = entry_points(group=ENTRY_POINT_GROUP)
        if name not in installed.names:
            known = ", ".join(sorted({*BUILT_IN, *installed.names}))
            raise SetupError(f"there is no driver {name!r:.60}; use one of: {known}")
        entry = installed[name]
    try:
        driver = entry.load()
    except Exception as error:  # Another package's import can fail in any way.
        raise SetupError(f"driver {name} ({entry.value}) failed to load: {error!r}") from error
    if not (isinstance(driver, type) and issubclass(driver, Board)):
        raise SetupError(f"driver {name} ({entry.value}) is not a subclass of Board")
    return driver
