"""A simulated antenna and room, and emulated instruments that are wired to them.

It takes codes, as real boards do, and has its own physics. It shares no code with the optimiser,
so that one can check the other.
"""

from dmactl_simulator.antenna import SimulatedAntenna
from dmactl_simulator.coupled import CoupledAntenna, CoupledImperfections
from dmactl_simulator.elements import Element
from dmactl_simulator.realistic import Imperfections, RealisticAntenna
from dmactl_simulator.room import Layout

__all__ = [
    "CoupledAntenna",
    "CoupledImperfections",
    "Element",
    "Imperfections",
    "Layout",
    "RealisticAntenna",
    "SimulatedAntenna",
]
