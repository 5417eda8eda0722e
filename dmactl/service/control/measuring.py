"""Receivers that the daemon can read by itself: the simulator's, or the analyser's probes."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Annotated, Literal

from pydantic import Field

from dmactl.config import Config
from dmactl.errors import HardwareError, InvalidError, StaleError
from dmactl.model import User
from dmactl.model.schema import Complexes, Reals, WholeNumber
from dmactl.model.sinr import sinr_db
from dmactl.model.users import noise_amplitudes
from dmactl.service.control.controller import Controller
from dmactl.service.transport.events import Events
from dmactl.testbed.backends.simulator import SimulatorBackend
from dmactl.testbed.probes import Position, Sounder, make_sounder

Pilots = Annotated[
    WholeNumber,
    Field(
        ge=1, le=10**9, description="Symbols that a simulated receiver averages for each stream."
    ),
]
# From precoders to `[receiver][stream]` in √mW, under the pattern that the antenna holds.
Receive = Callable[[Complexes], Awaitable[Complexes]]


def own_source(config: Config) -> Literal["simulator", "analyser"] | None:
    """What the daemon can measure with, if anything."""
    if config.backend.kind == "simulator":
        return "simulator"
    return None if config.analyser is None else "analyser"


def probes_at(config: Config, users: Sequence[User]) -> list[int]:
    """Each user's probe: the nearest, within a wavelength, or for a channel the one of its rank."""
    if config.analyser is None:
        raise InvalidError(
            "there is nothing to measure with; add [analyser] to the configuration, or use your "
            "own receivers"
        )
    places_m = [probe.position_m for probe in config.analyser.probes]
    if len(users) > len(places_m):
        raise InvalidError(
            f"each of the {len(users)} users needs a probe, and analyser.probes has "
            f"{len(places_m)}; add probes, or use your own receivers"
        )
    probes: list[int] = []
    for index, user in enumerate(users):
        probe = index
        if user.location_m is not None:
            gap_m, probe = min((math.dist(user.location_m, at), n) for n, at in enumerate(places_m))
            if gap_m > config.aperture.wavelength_m:
                raise InvalidError(
                    f"users[{index}]: no probe stands there; the nearest, analyser.probes[{probe}] "
                    f"at {list(places_m[probe])} m, is {gap_m:.3g} m away. Serve users at the "
                    "probes' positions, or use your own receivers"
                )
        if probe in probes:
            raise InvalidError(
                f"users[{probes.index(probe)}] and users[{index}] both stand at "
                f"analyser.probes[{probe}]; each needs its own"
            )
        probes.append(probe)
    return probes


def measured_sinr_db(received: Complexes, users: Sequence[User]) -> Reals:
    return sinr_db(received / noise_amplitudes(users)[:, None])


class Measuring:
    """Lends out the daemon's own instruments, and publishes what they find."""

    def __init__(self, controller: Controller, events: Events) -> None:
        self._controller, self._events = controller, events
        self._analyser_in_use = asyncio.Lock()

    @asynccontextmanager
    async def sounding(
        self, positions_m: Sequence[Position] | None = None
    ) -> AsyncIterator[Sounder]:
        """The simulator's probes, or the analyser's, which gets its own set-up back afterwards."""
        controller = self._controller
        sounder = make_sounder(
            controller.config, controller.backend, controller.on_antenna_thread, positions_m
        )
        is_shared = own_source(controller.config) == "analyser"
        async with self._analyser_in_use if is_shared else nullcontext(), sounder.opened():
            yield sounder

    @asynccontextmanager
    async def receivers(self, users: Sequence[User], pilots: int) -> AsyncIterator[Receive]:
        """One receiver at each user. The analyser is held until the block ends."""
        controller = self._controller
        backend = controller.backend
        if isinstance(backend, SimulatorBackend):
            simulate = partial(backend.receive, users, pilots=pilots)
            yield partial(controller.on_antenna_thread, simulate)
            return
        probes = probes_at(controller.config, users)
        async with self.sounding() as sounder:
            if sounder.needs_operator:
                raise InvalidError(
                    "this needs every feed sounded in turn; give analyser.strip_ports or "
                    "[analyser.switch], or use your own receivers"
                )

            async def receive(precoders: Complexes) -> Complexes:
                gains = await sounder.gains(range(len(precoders)))
                if backend.delivery() == "unknown":
                    raise HardwareError(
                        "a board is lost, so the pattern that was measured is unknown"
                    )
                return gains[probes] @ precoders

            yield receive

    async def measure_now(
        self, users: Sequence[User] | None, pilots: int
    ) -> tuple[int, Sequence[User], Complexes]:
        """The generation, the users (by default those being served) and what they receive."""
        controller = self._controller
        async with controller.settled:
            generation, precoders = controller.generation, controller.solution.precoders
            users = users or controller.users
            if precoders is None:
                raise InvalidError("nothing is being transmitted; reconfigure first")
            if len(users) != precoders.shape[1]:
                raise InvalidError(
                    f"users: give one for each of the {precoders.shape[1]} streams", field="users"
                )
            if own_source(controller.config) == "simulator":
                async with self.receivers(users, pilots) as receive:
                    return generation, users, await receive(precoders)
        # Sweeps take seconds, and `safe` must not wait for them.
        async with self.receivers(users, pilots) as receive:
            received = await receive(precoders)
        async with controller.settled:
            if controller.generation != generation:
                raise StaleError(
                    "the antenna was changed during the measurement; measure again",
                    generation=controller.generation,
                )
        return generation, users, received

    def announce(self, generation: int, measured_db: Reals) -> None:
        """Publish what the users being served measured, and show it in `current`."""
        controller = self._controller
        if generation == controller.generation:
            controller.solution = replace(controller.solution, measured_sinr_db=measured_db)
        self._events.publish("measured", generation=generation, measured_sinr_db=measured_db)
