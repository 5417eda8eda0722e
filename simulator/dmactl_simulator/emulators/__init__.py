"""Emulated instruments behind real pseudo-terminals and loopback sockets.

They are written from each device's documented protocol, and share no parser with the drivers.
"""

from dmactl_simulator.emulators.device import Device, LineDevice
from dmactl_simulator.emulators.faults import Faults
from dmactl_simulator.emulators.ports import Port, PtyPort, TcpPort

__all__ = ["Device", "Faults", "LineDevice", "Port", "PtyPort", "TcpPort"]
