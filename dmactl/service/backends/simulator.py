"""The simulated antenna as a backend, and the receivers that stand in front of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dmactl.config import Config
from dmactl.config.simulator import SimulatorSettings
from dmactl.errors import InvalidError
from dmactl.model import Aperture, User
from dmactl.model.schema import Complexes, Integers, Reals, with_shape
from dmactl.service.backends.base import Delivery
from dmactl_calibration import CalibrationTable
from dmactl_calibration.table import IDEAL_ORIGIN
from dmactl_simulator import Layout, SimulatedAntenna
from dmactl_simulator.antenna import TabulatedAntenna


def default_table(config: Config) -> CalibrationTable:
    """The table in force when the configuration names no file."""
    return CalibrationTable.ideal(config.calibration.ideal_states or 256)


def build_antenna(
    settings: SimulatorSettings, aperture: Aperture, table: CalibrationTable
) -> SimulatedAntenna:
    """An ideal antenna is one that does what the configured table says."""
    layout = Layout(**aperture.model_dump())
    if table.origin == IDEAL_ORIGIN:
        return SimulatedAntenna(layout, table.state_count)
    codes = np.arange(table.state_count) if table.codes is None else table.codes
    return TabulatedAntenna(layout, codes, table.response)


class SimulatorBackend:
    def __init__(self, antenna: SimulatedAntenna) -> None:
        self.antenna = antenna

    def check_table(self, table: CalibrationTable) -> list[str]:
        highest = table.state_count - 1 if table.codes is None else int(table.codes.max())
        if highest >= self.antenna.levels:
            raise InvalidError(
                f"the table has code {highest}, but the simulated elements take 0 to "
                f"{self.antenna.levels - 1}"
            )
        return []

    def open(self) -> None:
        pass

    def write(self, codes: Integers, bias_v: Reals | None) -> Delivery:
        self.antenna.set_codes(codes)
        return "acknowledged"

    def resume(self, codes: Integers, bias_v: Reals | None) -> None:
        self.write(codes, bias_v)

    def delivery(self) -> Delivery:
        return "acknowledged"

    def links(self) -> list[dict[str, Any]]:
        return [{"name": "simulator", "healthy": True, "detail": "simulated antenna"}]

    def close(self) -> None:
        pass

    def receive(self, users: Sequence[User], precoders: Complexes, pilots: int) -> Complexes:
        """What each user measures of each stream, `[user][stream]`, in √mW."""
        return self.antenna.receive(self._paths(users), precoders)

    def _paths(self, users: Sequence[User]) -> Complexes:
        layout = self.antenna.layout
        return np.array(
            [
                layout.paths_to(user.location_m or ())
                if user.channel is None
                else with_shape(
                    user.channel, layout.shape, f"users[{index}].channel", "[strip][element]"
                )
                for index, user in enumerate(users)
            ]
        )
