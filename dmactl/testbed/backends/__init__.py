"""The antennas that the controller can drive: real boards, or the simulator.

Both have the interface in `base`. `make_backend` builds the one that a configuration names.
"""

from dmactl.config import Config
from dmactl.testbed.backends.base import Backend
from dmactl_calibration import CalibrationTable


def make_backend(config: Config, table: CalibrationTable) -> Backend:
    """Build the configured backend, without touching hardware."""
    if config.backend.kind == "hardware":
        from dmactl.testbed.backends.hardware import HardwareBackend

        return HardwareBackend(config)
    from dmactl.testbed.backends.simulator import SimulatorBackend, build_antenna

    antenna = build_antenna(config.backend, config.aperture, table)
    return SimulatorBackend(antenna, config.backend.receivers)
