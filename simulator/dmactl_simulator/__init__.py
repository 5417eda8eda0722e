"""A stand-in for the world. It sees only codes, and shares no code with the optimiser."""

from dmactl_simulator.antenna import SimulatedAntenna
from dmactl_simulator.elements import Element
from dmactl_simulator.realistic import Imperfections, RealisticAntenna
from dmactl_simulator.room import Layout

__all__ = ["Element", "Imperfections", "Layout", "RealisticAntenna", "SimulatedAntenna"]
