"""Drivers for the boards that bias the elements, with one module for each protocol.

`base` says what a driver must do. A package of your own adds one through the `dmactl.boards`
entry point.
"""

from dmactl_drivers.boards.base import Board, BoardSettings, DacSettings, SourceSettings, Values
from dmactl_drivers.errors import ProtocolError

__all__ = ["Board", "BoardSettings", "DacSettings", "ProtocolError", "SourceSettings", "Values"]
