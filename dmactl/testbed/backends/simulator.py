"""The simulated antenna as a backend, and the receivers that stand in front of it."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from dmactl.config.room import ReceiverSettings
from dmactl.config.simulator import SimulatorSettings
from dmactl.errors import InvalidError
from dmactl.model import Aperture, User
from dmactl.model.schema import Complexes, Integers, Reals, with_shape
from dmactl.model.users import noise_amplitudes
from dmactl.testbed.assumed import codes_of, element_behind
from dmactl.testbed.backends.base import Delivery
from dmactl_calibration import CalibrationTable
from dmactl_calibration.table import IDEAL_ORIGIN
from dmactl_simulator import (
    CoupledAntenna,
    CoupledImperfections,
    Imperfections,
    Layout,
    RealisticAntenna,
    SimulatedAntenna,
)
from dmactl_simulator.antenna import NetworkAntenna, TabulatedAntenna
from dmactl_simulator.echoes import Room

Flaws = TypeVar("Flaws", bound=Imperfections)


def build_antenna(
    settings: SimulatorSettings, aperture: Aperture, table: CalibrationTable
) -> SimulatedAntenna:
    """The configured antenna, in its room."""
    antenna = _bare_antenna(settings, aperture, table)
    if settings.room is not None:
        antenna.room = Room(**settings.room.model_dump(exclude={"at_probes"}))
        antenna.room_at_probes = antenna.room if settings.room.at_probes else Room()
    return antenna


def _bare_antenna(
    settings: SimulatorSettings, aperture: Aperture, table: CalibrationTable
) -> SimulatedAntenna:
    """An ideal antenna does what the configured table says; the others only roughly do."""
    layout = Layout(**aperture.model_dump())
    if settings.profile != "ideal":
        element = element_behind(table, settings)
        try:
            if settings.profile == "coupled":
                return CoupledAntenna(layout, element, _flaws(CoupledImperfections, settings))
            return RealisticAntenna(layout, element, _flaws(Imperfections, settings))
        except ValueError as error:
            raise InvalidError(f"backend: {error}") from None
    if table.origin == IDEAL_ORIGIN:
        return SimulatedAntenna(layout, table.state_count)
    if table.network is not None:
        return NetworkAntenna(layout, codes_of(table), table.response, table.network.moments)
    couple = None if table.coupling is None else table.coupling.weights
    return TabulatedAntenna(layout, codes_of(table), table.response, couple)


def _flaws(kind: type[Flaws], settings: SimulatorSettings) -> Flaws:
    return kind(**{entry.name: getattr(settings, entry.name) for entry in fields(kind)})


def true_gains(
    antenna: SimulatedAntenna, places_m: Sequence[Sequence[float]], offset_hz: float
) -> Complexes:
    """From each feed to users at these places in the room, `[user][feed]`."""
    frequency_hz = antenna.layout.frequency_hz + offset_hz if offset_hz else None
    paths, leaks = antenna.room.links_to(antenna.layout.at(frequency_hz), places_m)
    return antenna.strip_gains(paths, frequency_hz) + leaks


class SimulatorBackend:
    def __init__(
        self, antenna: SimulatedAntenna, receivers: Sequence[ReceiverSettings] = ()
    ) -> None:
        self.antenna = antenna
        self.receivers = {receiver.name: receiver for receiver in receivers}

    def check_table(self, table: CalibrationTable) -> list[str]:
        highest = int(codes_of(table).max())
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

    def receive(
        self,
        users: Sequence[User],
        precoders: Complexes,
        pilots: int,
        offsets_hz: Sequence[float] | None = None,
    ) -> Complexes:
        """What each user measures of each stream, `[user][stream]`, in √mW.

        With `offsets_hz` it is `[tone][user][stream]`, and precoders may be by tone too. A learnt
        user is the configured receiver of that name, whatever was learnt about it.
        """
        noise_mw, tones = noise_amplitudes(users) ** 2, offsets_hz or [0.0]
        by_tone = np.broadcast_to(precoders, (len(tones), *precoders.shape[-2:]))
        heard = []
        for offset_hz, sent in zip(tones, by_tone, strict=True):
            frequency_hz = self.antenna.layout.frequency_hz + offset_hz if offset_hz else None
            links = [self._link(index, user, offset_hz) for index, user in enumerate(users)]
            paths, leaks = map(np.array, zip(*links, strict=True))
            noise = self.antenna.receiver_noise(noise_mw, sent.shape[1], pilots)
            heard.append((self.antenna.strip_gains(paths, frequency_hz) + leaks) @ sent + noise)
        return np.array(heard if offsets_hz else heard[0])

    def receivers_named(self, names: Sequence[str]) -> list[User]:
        """The configured receivers, with their own noise, as `receive` takes them."""
        return [
            User(learnt=name, sinr_db=0, noise_dbm=self.receiver(name).noise_dbm) for name in names
        ]

    def receiver(self, name: str) -> ReceiverSettings:
        if name not in self.receivers:
            known = ", ".join(map(repr, list(self.receivers)[:8])) or "none"
            raise InvalidError(
                f"the simulator has no receiver {name!r}; [[backend.receivers]] names {known}"
            )
        return self.receivers[name]

    def _link(self, index: int, user: User, offset_hz: float) -> tuple[Complexes, Complexes]:
        """A user's true paths and leaks at one tone."""
        layout, room = self.antenna.layout, self.antenna.room
        if user.learnt is not None or user.channel is None:
            place_m = user.location_m or self.receiver(user.learnt or "").position_m
            layout = layout.at(layout.frequency_hz + offset_hz if offset_hz else None)
            return room.paths_to(layout, place_m), room.leaks_to(layout, place_m)
        tones = np.array(user.offsets_hz or [0.0])
        leading = (len(tones),) if user.offsets_hz else ()
        shape, axes = (*leading, *layout.shape), "[tone]" * len(leading) + "[strip][element]"
        paths = with_shape(user.channel, shape, f"users[{index}].channel", axes)
        leaks = np.zeros((len(tones), layout.feed_count)) if user.leak is None else user.leak
        tone = np.abs(tones - offset_hz).argmin()
        return paths.reshape(-1, *layout.shape)[tone], leaks.reshape(len(tones), -1)[tone] + 0j
