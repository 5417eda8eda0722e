"""Beamforming and hardware control for dynamic metasurface antennas.

The public names are those in `__all__`, and those listed in docs/python.md.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dmactl._version import __version__

if TYPE_CHECKING:
    from dmactl.beamforming.solver import Solver
    from dmactl.client import Client
    from dmactl.model import Amplifiers, Aperture, User
    from dmactl.solution import Solution
    from dmactl_calibration import CalibrationTable

__all__ = [
    "Amplifiers",
    "Aperture",
    "CalibrationTable",
    "Client",
    "Solution",
    "Solver",
    "User",
    "__version__",
]

# Imported on first use, so that a client does not wait for numba.
_HOMES = {
    "Amplifiers": "dmactl.model",
    "Aperture": "dmactl.model",
    "CalibrationTable": "dmactl_calibration",
    "Client": "dmactl.client",
    "Solution": "dmactl.solution",
    "Solver": "dmactl.beamforming.solver",
    "User": "dmactl.model",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("dmactl.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'dmactl' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
