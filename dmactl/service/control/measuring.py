"""Choosing among the receivers that the daemon can read by itself, and measuring with them."""

import asyncio
import copy
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, nullcontext
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import Field

from dmactl.config import Config
from dmactl.errors import HardwareError, InvalidError, StaleError
from dmactl.model import User
from dmactl.model.schema import Complexes, Reals, WholeNumber
from dmactl.model.sinr import sinr_keys
from dmactl.model.users import noise_amplitudes
from dmactl.service.control.controller import Controller
from dmactl.service.transport.events import Events
from dmactl.testbed.backends.simulator import SimulatorBackend
from dmactl.testbed.receivers import (
    AnalyserReceiver,
    MeterReceiver,
    Position,
    PowerReceiver,
    Receiver,
    SimulatedProbes,
    SimulatedUsers,
    probes_for,
)

Pilots = Annotated[
    WholeNumber,
    Field(
        ge=1, le=10**9, description="Symbols that a simulated receiver averages for each stream."
    ),
]
Source = Literal["simulator", "analyser", "receiver"]
PowerSource = Literal[Source, "meter"]
_NOTHING = "there is nothing to measure with; add [analyser] to the configuration, or use your own "


def own_source(config: Config) -> Literal["simulator", "analyser"] | None:
    """What the daemon can measure amplitude and phase with, if anything."""
    if config.backend.kind == "simulator":
        return "simulator"
    return None if config.analyser is None else "analyser"


def chosen_source(config: Config, asked: str | None, *, power_only: bool = False) -> str:
    """The source that was asked for, if this daemon has it; by default, its own."""
    has_meter = power_only and config.meter is not None and config.backend.kind == "hardware"
    offered = [each for each in (own_source(config), "meter" * has_meter) if each]
    if asked is None and not offered:
        raise InvalidError(_NOTHING + "receiver, with source 'receiver'")
    if asked not in (None, "receiver", *offered):
        choices = " or ".join(map(repr, [*offered, "receiver"]))
        raise InvalidError(f"source: this daemon has no {asked}; use {choices}", field="source")
    return asked or offered[0]


def measured_figures(received: Complexes, users: Sequence[User]) -> dict[str, Any]:
    """Each user's SINR, as keys of a solution. Over tones, that of its worst and that of each."""
    return sinr_keys(received / noise_amplitudes(users)[:, None], "measured_")


class Measuring:
    """Makes the daemon's own receivers, lends out its instruments, and publishes what they find.

    Making a receiver checks the request and touches nothing. Read it inside `using`.
    """

    def __init__(self, controller: Controller, events: Events) -> None:
        self._controller, self._events = controller, events
        self._instruments_in_use = asyncio.Lock()

    @asynccontextmanager
    async def using(self, receiver: PowerReceiver) -> AsyncIterator[None]:
        turn = self._instruments_in_use if receiver.is_instrument else nullcontext()
        async with turn, receiver.opened():
            yield

    def probes(self, positions_m: Sequence[Position]) -> Receiver:
        """For calibration: simulated probes at these places, or the analyser's first ones."""
        controller, config = self._controller, self._controller.config
        if isinstance(backend := controller.backend, SimulatorBackend):
            return SimulatedProbes(backend, controller.on_antenna_thread, positions_m)
        assert config.analyser is not None
        if len(positions_m) > (count := len(config.analyser.probes)):
            raise InvalidError(f"analyser.probes lists {count}, not {len(positions_m)}")
        return AnalyserReceiver(config.analyser, config.aperture, range(len(positions_m)))

    def at_users(
        self, users: Sequence[User], pilots: int, offsets_hz: Sequence[float] | Reals | None = None
    ) -> Receiver:
        """One receiver at each user."""
        controller, config = self._controller, self._controller.config
        if isinstance(backend := controller.backend, SimulatorBackend):
            backend.receivers_named([user.learnt for user in users if user.learnt])  # or refuse
            return SimulatedUsers(backend, controller.on_antenna_thread, users, pilots)
        if config.analyser is None:
            raise InvalidError(_NOTHING + "receivers")
        probes = probes_for(config.analyser, config.aperture, users)
        receiver = AnalyserReceiver(config.analyser, config.aperture, probes, offsets_hz)
        if receiver.needs_operator:
            raise InvalidError(
                "this needs every feed sounded in turn; give analyser.strip_ports or "
                "[analyser.switch], or use your own receivers"
            )
        return receiver

    def names(self) -> list[str]:
        """Those of the simulator's receivers, or of the analyser's probes."""
        if isinstance(backend := self._controller.backend, SimulatorBackend):
            return list(backend.receivers)
        analyser = self._controller.config.analyser
        return [probe.name for probe in analyser.probes if probe.name] if analyser else []

    def named(self, names: Sequence[str]) -> list[User]:
        """Users that stand for receivers of those names, for `at_users`."""
        if isinstance(backend := self._controller.backend, SimulatorBackend):
            return backend.receivers_named(names)
        return [User(sinr_db=0, learnt=name) for name in names]

    def listener(
        self, source: str, name: str | None, position_m: Position | None, pilots: int
    ) -> PowerReceiver:
        """One receiver whose power is searched for: by name, by place, or else the first."""
        config = self._controller.config
        if source == "meter":
            assert config.meter is not None
            return MeterReceiver(config.meter, config.aperture)
        if name is None and position_m is None:
            if config.analyser is not None:
                position_m, name = (first := config.analyser.probes[0]).position_m, first.name
            else:
                name = next(iter(self.names()), None)
        if position_m is not None:
            return self.at_users([User(sinr_db=0, position_m=tuple(position_m))], pilots)
        if name is None:
            raise InvalidError(
                "position_m: say where the simulated receiver is", field="position_m"
            )
        return self.at_users(self.named([name]), pilots)

    def check_delivery(self) -> None:
        """Call after a reading."""
        if self._controller.backend.delivery() == "unknown":
            raise HardwareError("a board is lost, so the pattern that was measured is unknown")

    async def measure_now(
        self, users: Sequence[User] | None, pilots: int
    ) -> tuple[int, Sequence[User], Complexes]:
        """The generation, the users (by default those being served) and what they receive."""
        controller = self._controller
        async with controller.settled:
            generation, solution = controller.generation, controller.solution
            users = users or controller.users
            if solution.precoders is None:
                raise InvalidError("nothing is being transmitted; reconfigure first")
            if not users:
                raise InvalidError(
                    "users: this pattern was not solved for any, so say where to measure",
                    field="users",
                )
            if len(users) != (streams := solution.precoders.shape[1]):
                raise InvalidError(
                    f"users: give one for each of the {streams} streams", field="users"
                )
            receiver = self.at_users(users, pilots, solution.offsets_hz)
            if isinstance(backend := controller.backend, SimulatorBackend):
                frozen = SimulatorBackend(copy.copy(backend.antenna), [*backend.receivers.values()])
                receiver = SimulatedUsers(frozen, asyncio.to_thread, users, pilots)
        # Sweeps and coupled solves take seconds, and no change must wait for them.
        if not receiver.is_instrument:
            return generation, users, await receiver.hear(solution)
        async with self.using(receiver):
            received = await receiver.hear(solution)
            self.check_delivery()
        async with controller.settled:
            if controller.generation != generation:
                raise StaleError(
                    "the antenna was changed during the measurement; measure again",
                    generation=controller.generation,
                )
        return generation, users, received

    def announce(self, generation: int, figures: dict[str, Any]) -> None:
        """Publish the `measured_figures` of the users being served, and show them in `current`."""
        controller = self._controller
        if generation == controller.generation:
            controller.solution = replace(controller.solution, **figures)
        self._events.publish("measured", generation=generation, **figures)
