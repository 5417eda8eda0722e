"""Sounding: the gain from each feed to the probes, under the present pattern."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager
from typing import Any, TypeVar

import numpy as np

from dmactl.config import Config
from dmactl.config.analyser import AnalyserSettings, SwitchSettings
from dmactl.errors import HardwareError, InvalidError
from dmactl.model import Aperture
from dmactl.model.schema import Complexes
from dmactl.testbed.backends.base import Backend
from dmactl.testbed.backends.simulator import SimulatorBackend
from dmactl_drivers.analysers import ANALYSERS, SweepSettings, Switch
from dmactl_drivers.errors import DriverError
from dmactl_drivers.links import Link, LinkSettings, make_link

Result = TypeVar("Result")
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
        self._paths = np.array([self._antenna.layout.paths_to(place) for place in positions_m])

    async def gains(self, feeds: Sequence[int]) -> Complexes:
        gains: Complexes = await self._on_antenna_thread(self._antenna.sound, self._paths)
        return gains[:, list(feeds)]


class _AnalyserSounder(Sounder):
    """It has a thread of its own, so that `safe` never waits for a sweep."""

    def __init__(
        self, settings: AnalyserSettings, aperture: Aperture, positions_m: list[Position]
    ) -> None:
        settings.check_feeds(aperture.feeds)
        self.probe_positions_m = positions_m
        self.needs_operator = aperture.feeds > 1 and not (settings.strip_ports or settings.switch)
        self._probes = settings.probes[: len(positions_m)]
        self._ports = settings.strip_ports or [settings.source_port] * aperture.feeds
        # A precoder of 1 √mW takes 1 / element_coupling of drive, and S21 is against the drive.
        self._scale = np.array([10 ** (-probe.gain_db / 20) for probe in self._probes])
        self._scale /= np.sqrt(aperture.element_coupling)
        sweep = SweepSettings(
            aperture.frequency_hz, settings.averages, settings.if_bandwidth_hz, settings.power_dbm
        )
        self._analyser = ANALYSERS[settings.driver](_link(settings), sweep)
        self._switch = None
        if switch := settings.switch:
            channels = switch.channels_for(aperture.feeds)
            self._switch = Switch(
                _link(switch), switch.command, channels, switch.reply, switch.settle_s
            )
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="analyser")

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        opened = ExitStack()
        try:
            for instrument in (self._analyser, self._switch):
                if instrument is not None:
                    opened.callback(instrument.close)
                    await self._run(instrument.open)
            self.description = self._analyser.identity
            yield
        finally:
            closing = self._thread.submit(opened.close)
            self._thread.shutdown(wait=False)
            await asyncio.shield(asyncio.wrap_future(closing))

    async def gains(self, feeds: Sequence[int]) -> Complexes:
        columns = [await self._run(self._read, feed) for feed in feeds]
        return np.asarray((np.array(columns) * self._scale).T)

    def _read(self, feed: int) -> list[complex]:
        if self._switch is not None:
            self._switch.select(feed)
        return [self._analyser.read(probe.port, self._ports[feed]) for probe in self._probes]

    async def _run(self, step: Callable[..., Result], *arguments: Any) -> Result:
        try:
            return await asyncio.wrap_future(self._thread.submit(step, *arguments))
        except DriverError as error:
            raise HardwareError(str(error)) from error


def _link(settings: AnalyserSettings | SwitchSettings) -> Link:
    keys = settings.model_dump(include={"address", "baud_rate", "timeout_s", "visa_library"})
    return make_link(LinkSettings(**keys))
