"""The simulated antenna as a backend, and the receivers that stand in front of it."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from dmactl.config import Config
from dmactl.config.simulator import VARACTOR_KEYS, SimulatorSettings
from dmactl.errors import InvalidError
from dmactl.model import Aperture, User
from dmactl.model.schema import Complexes, Integers, Reals, with_shape
from dmactl.model.users import noise_amplitudes
from dmactl.testbed.backends.base import Delivery
from dmactl_calibration import CalibrationTable
from dmactl_calibration.plans import typical_curve
from dmactl_calibration.table import IDEAL_ORIGIN
from dmactl_simulator import (
    CoupledAntenna,
    CoupledImperfections,
    Element,
    Imperfections,
    Layout,
    RealisticAntenna,
    SimulatedAntenna,
)
from dmactl_simulator.antenna import NetworkAntenna, TabulatedAntenna

Flaws = TypeVar("Flaws", bound=Imperfections)
DATASHEET_ORIGIN = "the simulated varactor's datasheet"


def default_table(config: Config) -> CalibrationTable:
    """The table in force when the configuration names no file."""
    settings, states = config.backend, config.calibration.ideal_states
    if states is None and settings.kind == "simulator" and settings.profile != "ideal":
        element = _varactor(settings)
        return CalibrationTable(
            element.responses / np.abs(element.responses).max(),
            element.codes,
            element.bias_v,
            frequency_hz=config.aperture.frequency_hz,
            origin=DATASHEET_ORIGIN,
        )
    # A one-bit board cannot take 256 states.
    levels = [getattr(board, "levels", 256) for board in getattr(settings, "boards", [])]
    return CalibrationTable.ideal(states or min([256, *levels]))


def build_antenna(
    settings: SimulatorSettings, aperture: Aperture, table: CalibrationTable
) -> SimulatedAntenna:
    """An ideal antenna does what the configured table says; the others only roughly do."""
    layout = Layout(**aperture.model_dump())
    if settings.profile != "ideal":
        element = _element_behind(table, settings)
        try:
            if settings.profile == "coupled":
                return CoupledAntenna(layout, element, _flaws(CoupledImperfections, settings))
            return RealisticAntenna(layout, element, _flaws(Imperfections, settings))
        except ValueError as error:
            raise InvalidError(f"backend: {error}") from None
    if table.origin == IDEAL_ORIGIN:
        return SimulatedAntenna(layout, table.state_count)
    if table.network is not None:
        return NetworkAntenna(layout, _codes(table), table.response, table.network.moments)
    couple = None if table.coupling is None else table.coupling.weights
    return TabulatedAntenna(layout, _codes(table), table.response, couple)


def _flaws(kind: type[Flaws], settings: SimulatorSettings) -> Flaws:
    return kind(**{entry.name: getattr(settings, entry.name) for entry in fields(kind)})


def _element_behind(table: CalibrationTable, settings: SimulatorSettings) -> Element:
    """A table fitted to a simulated antenna must bring back that same antenna."""
    origin = table.notes.get("started_from", table.origin)
    if origin == DATASHEET_ORIGIN:
        return _varactor(settings)
    if unused := sorted(VARACTOR_KEYS & settings.model_fields_set):
        raise InvalidError(
            f"backend.{unused[0]}: describes the varactor, but [calibration] gives the element"
        )
    if origin == IDEAL_ORIGIN:
        return Element.ideal(table.state_count)
    return Element.from_curve(_codes(table).reshape(-1, table.state_count)[0], typical_curve(table))


def _varactor(settings: SimulatorSettings) -> Element:
    return Element.varactor(**settings.model_dump(include={*VARACTOR_KEYS, "quality_factor"}))


def _codes(table: CalibrationTable) -> Integers:
    return np.arange(table.state_count) if table.codes is None else table.codes


class SimulatorBackend:
    def __init__(self, antenna: SimulatedAntenna) -> None:
        self.antenna = antenna

    def check_table(self, table: CalibrationTable) -> list[str]:
        highest = int(_codes(table).max())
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
        noise = self.antenna.receiver_noise(
            noise_amplitudes(users) ** 2, precoders.shape[1], pilots
        )
        return self.antenna.receive(self._paths(users), precoders) + noise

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
