"""Sounding: the gain from each feed to the probes, under the present pattern."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Any

import numpy as np

from dmactl.config import Config
from dmactl.config.analyser import AnalyserSettings
from dmactl.errors import InvalidError
from dmactl.model import Aperture
from dmactl.model.schema import Complexes
from dmactl.testbed.backends.base import Backend
from dmactl.testbed.backends.simulator import SimulatorBackend
from dmactl.testbed.instruments import AnalyserProbes

Position = Sequence[float]
OnThread = Callable[..., Awaitable[Any]]  # runs a blocking function with its arguments
_SIMULATED_PROBE_M = (0.0, 0.0, 1.0)


class Sounder(ABC):
    """Gains are on the precoders' scale: `gains @ precoders` is what isotropic users would get.

    They include any static leak into the probes. With `needs_operator`, only the feed that has
    the cable can be sounded.
    """

    description: str
    probe_positions_m: list[Position]
    needs_operator = False

    @abstractmethod
    async def gains(self, feeds: Sequence[int]) -> Complexes:
        """`[probe][feed]`, from measurements that begin after this call."""

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        """Set the instruments up, and give them their own set-up back afterwards."""
        yield


def make_sounder(
    config: Config,
    backend: Backend,
    on_antenna_thread: OnThread,
    probe_positions_m: Sequence[Position] | None = None,
) -> Sounder:
    """The simulator's probes, or the analyser's. Nothing is touched until it is `opened`.

    Given positions place the simulator's probes, or say where the analyser's first ones now are.
    """
    settings = config.analyser
    configured = [probe.position_m for probe in settings.probes] if settings else []
    positions_m: list[Position] = list(probe_positions_m or configured or [_SIMULATED_PROBE_M])
    if isinstance(backend, SimulatorBackend):
        return _SimulatedSounder(on_antenna_thread, backend, positions_m)
    if settings is None:
        raise InvalidError("there is nothing to measure with; add [analyser] to the configuration")
    if len(positions_m) > len(configured):
        raise InvalidError(f"the analyser has {len(configured)} probes, not {len(positions_m)}")
    return _AnalyserSounder(settings, config.aperture, positions_m)


async def identify_analyser(settings: AnalyserSettings, aperture: Aperture) -> str:
    """Set the analyser and its switch up as for a measurement, and give them back."""
    sounder = _AnalyserSounder(settings, aperture, [probe.position_m for probe in settings.probes])
    async with sounder.opened():
        return sounder.description


class _SimulatedSounder(Sounder):
    description = "simulator"

    def __init__(
        self, on_antenna_thread: OnThread, backend: SimulatorBackend, positions_m: list[Position]
    ) -> None:
        self.probe_positions_m = positions_m
        self._on_antenna_thread, self._antenna = on_antenna_thread, backend.antenna

    async def gains(self, feeds: Sequence[int]) -> Complexes:
        gains: Complexes = await self._on_antenna_thread(
            self._antenna.sound_at, self.probe_positions_m
        )
        return gains[:, list(feeds)]


class _AnalyserSounder(Sounder):
    def __init__(
        self, settings: AnalyserSettings, aperture: Aperture, positions_m: list[Position]
    ) -> None:
        self.probe_positions_m = positions_m
        self._probes = AnalyserProbes(settings, aperture, range(len(positions_m)))
        self.needs_operator = self._probes.needs_operator

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        async with self._probes.opened():
            self.description = self._probes.description
            yield

    async def gains(self, feeds: Sequence[int]) -> Complexes:
        return np.asarray((await self._probes.gains(feeds))[0])
