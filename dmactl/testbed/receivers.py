"""Receivers: whatever listens to the antenna, behind one interface.

Those here are read by the daemon itself: the simulator's, the analyser's probes and a power meter.
A lab's own receiver has the same interface, in `service/jobs/own_receiver.py`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Any

import numpy as np

from dmactl.config import Config
from dmactl.config.analyser import AnalyserSettings
from dmactl.config.meter import MeterSettings
from dmactl.errors import InvalidError
from dmactl.model import Aperture, User
from dmactl.model.schema import Complexes, Reals
from dmactl.model.sinr import SILENCE_DB
from dmactl.model.solution import SolutionData, sent_precoders
from dmactl.testbed.backends.simulator import SimulatorBackend
from dmactl.testbed.instruments import AnalyserProbes, PowerMeter

Position = Sequence[float]
OnThread = Callable[..., Awaitable[Any]]  # runs a blocking function with its arguments
_SIMULATED_PROBE_M = (0.0, 0.0, 1.0)


class PowerReceiver(ABC):
    """Nothing is touched until it is `opened`. Each reading begins after it is asked for."""

    description = ""
    is_instrument = False  # if so, only one job or command may use it at a time

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        """Set any instruments up, and give them their own set-up back afterwards."""
        yield

    @abstractmethod
    async def power_dbm(self, solution: SolutionData) -> float:
        """What arrives of all streams together, once the antenna has the solution's states."""


class Receiver(PowerReceiver):
    """One or more receivers that report phase too."""

    needs_operator = False  # if so, only the feed that has the cable can be driven

    @abstractmethod
    async def hear(self, solution: SolutionData) -> Complexes:
        """`[receiver][stream]` in √mW, or `[tone][receiver][stream]` for a solution with tones."""

    async def power_dbm(self, solution: SolutionData) -> float:
        power_mw = (np.abs(await self.hear(solution)) ** 2).sum(axis=(-2, -1)).mean()
        return 10 * math.log10(power_mw) if power_mw else SILENCE_DB


class SimulatedUsers(Receiver):
    """Each has its own noise, averaged over `pilots`."""

    description = "simulator"

    def __init__(
        self, backend: SimulatorBackend, on_thread: OnThread, users: Sequence[User], pilots: int
    ) -> None:
        self._backend, self._on_thread, self._users, self._pilots = (
            backend,
            on_thread,
            users,
            pilots,
        )

    async def hear(self, solution: SolutionData) -> Complexes:
        tones_hz = None if solution.offsets_hz is None else solution.offsets_hz.tolist()
        arguments = self._users, _precoders(solution), self._pilots, tones_hz
        return np.asarray(await self._on_thread(self._backend.receive, *arguments))


class SimulatedProbes(Receiver):
    """They read as an instrument would, with its noise and background."""

    description = "simulator"

    def __init__(
        self, backend: SimulatorBackend, on_thread: OnThread, positions_m: Sequence[Position]
    ) -> None:
        self._antenna, self._on_thread, self._positions_m = backend.antenna, on_thread, positions_m

    async def hear(self, solution: SolutionData) -> Complexes:
        gains = await self._on_thread(self._antenna.sound_at, self._positions_m)
        return np.asarray(gains @ _precoders(solution))


class AnalyserReceiver(Receiver):
    """It sounds each feed that the precoders drive, and adds up what they would have sent."""

    is_instrument = True

    def __init__(
        self,
        settings: AnalyserSettings,
        aperture: Aperture,
        probes: Sequence[int],
        offsets_hz: Sequence[float] | Reals | None = None,
    ) -> None:
        self._probes = AnalyserProbes(settings, aperture, probes, offsets_hz)
        self.needs_operator = self._probes.needs_operator

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        async with self._probes.opened():
            self.description = self._probes.description
            yield

    async def hear(self, solution: SolutionData) -> Complexes:
        precoders = _precoders(solution)
        driven = precoders.reshape(-1, *precoders.shape[-2:]).any(axis=(0, 2))
        feeds = np.flatnonzero(driven).tolist() or [0]
        received = await self._probes.gains(feeds) @ precoders[..., feeds, :]
        return np.asarray(received[0] if solution.offsets_hz is None else received)


class MeterReceiver(PowerReceiver):
    """It hears the lab's own transmitter, which may or may not follow the precoders."""

    is_instrument = True

    def __init__(self, settings: MeterSettings, aperture: Aperture) -> None:
        self._meter = PowerMeter(settings, aperture.frequency_hz)

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        async with self._meter.opened():
            self.description = self._meter.description
            yield

    async def power_dbm(self, solution: SolutionData) -> float:
        return await self._meter.power_dbm()


def _precoders(solution: SolutionData) -> Complexes:
    precoders = sent_precoders(solution)
    assert precoders is not None
    return precoders


def probe_positions_m(config: Config, count: int) -> list[Position]:
    """Where the analyser's first probes stand. Without an analyser, one simulated probe."""
    probes = config.analyser.probes if config.analyser else []
    positions_m = [probe.position_m for probe in probes] or [_SIMULATED_PROBE_M]
    if count > len(positions_m):
        raise InvalidError(
            f"probes: analyser.probes lists {len(probes)}, not {count}; give probes_m instead",
            field="probes",
        )
    if None in positions_m[:count]:
        raise InvalidError(
            f"calibration needs to know where analyser.probes[{positions_m.index(None)}] stands; "
            "give its position_m, or probes_m"
        )
    return [position_m for position_m in positions_m[:count] if position_m]


def probes_for(settings: AnalyserSettings, aperture: Aperture, users: Sequence[User]) -> list[int]:
    """Each user's probe: by name if it is learnt, by rank for a channel, or else the nearest."""
    if len(users) > len(settings.probes):
        raise InvalidError(
            f"each of the {len(users)} users needs a probe, and analyser.probes has "
            f"{len(settings.probes)}; add probes, or use your own receivers"
        )
    probes: list[int] = []
    for index, user in enumerate(users):
        probe = index
        if user.learnt is not None:
            probe = _probe_named(settings, user.learnt)
        elif user.location_m is not None:
            probe = _probe_at(settings, user.location_m, aperture.wavelength_m, f"users[{index}]")
        if probe in probes:
            raise InvalidError(
                f"users[{probes.index(probe)}] and users[{index}] both stand at "
                f"analyser.probes[{probe}]; each needs its own"
            )
        probes.append(probe)
    return probes


def _probe_named(settings: AnalyserSettings, name: str) -> int:
    names = [probe.name for probe in settings.probes]
    if name not in names:
        raise InvalidError(
            f"no probe is called {name!r}; give one that name in analyser.probes, or use your own "
            "receivers"
        )
    return names.index(name)


def _probe_at(settings: AnalyserSettings, place_m: Position, within_m: float, field: str) -> int:
    places_m = {n: probe.position_m for n, probe in enumerate(settings.probes) if probe.position_m}
    if not places_m:
        raise InvalidError(f"{field}: no probe has a position; sound one, and serve it as learnt")
    gap_m, probe = min((math.dist(place_m, at), n) for n, at in places_m.items())
    if gap_m > within_m:
        raise InvalidError(
            f"{field}: no probe stands there; the nearest, analyser.probes[{probe}] at "
            f"{list(places_m[probe])} m, is {gap_m:.3g} m away. Serve users at the probes' "
            "positions, or use your own receivers"
        )
    return probe
