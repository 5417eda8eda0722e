"""The configured analyser, switch and meter, for asynchronous code.

Each has a thread of its own, so that `safe` never waits for a measurement.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager
from typing import Any, TypeVar

import numpy as np

from dmactl.config.analyser import AnalyserSettings, InstrumentSettings, SwitchSettings
from dmactl.config.meter import MeterSettings
from dmactl.errors import HardwareError
from dmactl.model import Aperture
from dmactl.model.schema import Complexes, Reals
from dmactl.testbed.band import Band
from dmactl_drivers.analysers import ANALYSERS, Analyser, Meter, MeterLines, Switch
from dmactl_drivers.analysers.instrument import Instrument
from dmactl_drivers.errors import DriverError
from dmactl_drivers.links import Link, LinkSettings, make_link

Result = TypeVar("Result")


class _OnOwnThread:
    """Nothing is touched until it is `opened`. `description` is then the first one's identity."""

    description = ""

    def __init__(self, *instruments: Instrument | None) -> None:
        self._instruments = [each for each in instruments if each is not None]

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        """Set the instruments up, and give them their own set-up back afterwards."""
        opened = ExitStack()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix=self._instruments[0].noun)
        try:
            for instrument in self._instruments:
                opened.callback(instrument.close)
                await self._run(instrument.open)
            self.description = self._instruments[0].identity
            yield
        finally:
            closing = self._thread.submit(opened.close)
            self._thread.shutdown(wait=False)
            await asyncio.shield(asyncio.wrap_future(closing))

    async def _run(self, step: Callable[..., Result], *arguments: Any) -> Result:
        try:
            return await asyncio.wrap_future(self._thread.submit(step, *arguments))
        except DriverError as error:
            raise HardwareError(str(error)) from error


class AnalyserProbes(_OnOwnThread):
    """Gains from feeds to the analyser's `probes`, given by their places in the configuration.

    With `needs_operator`, only the feed that has the cable can be read.
    """

    def __init__(
        self,
        settings: AnalyserSettings,
        aperture: Aperture,
        probes: Sequence[int],
        offsets_hz: Sequence[float] | Reals | None = None,
    ) -> None:
        settings.check_feeds(aperture.feeds)
        self.needs_operator = aperture.feeds > 1 and not (settings.strip_ports or settings.switch)
        self._probes = [settings.probes[index] for index in probes]
        self._ports = settings.strip_ports or [settings.source_port] * aperture.feeds
        # A precoder of 1 √mW takes 1 / element_coupling of drive, and S21 is against the drive.
        self._scale = np.array([10 ** (-probe.gain_db / 20) for probe in self._probes])
        self._scale /= np.sqrt(aperture.element_coupling)
        self._band = Band(settings, aperture.frequency_hz, offsets_hz)
        self._analyser = make_analyser(settings, self._band)
        self._switch = make_switch(settings.switch, aperture.feeds) if settings.switch else None
        super().__init__(self._analyser, self._switch)

    async def gains(self, feeds: Sequence[int]) -> Complexes:
        """`[tone][probe][feed]` on the precoders' scale, from sweeps that begin after this call."""
        by_feed = np.array([await self._run(self._read, feed) for feed in feeds])
        return np.asarray(by_feed.T * self._scale[:, None])

    def _read(self, feed: int) -> list[Complexes]:
        if self._switch is not None:
            self._switch.select(feed)
        traces = [self._analyser.read(probe.port, self._ports[feed]) for probe in self._probes]
        return [self._band.at_tones(trace) for trace in traces]


class PowerMeter(_OnOwnThread):
    """It hears whatever the user's own transmitter sends through the antenna."""

    def __init__(self, settings: MeterSettings, frequency_hz: float) -> None:
        self._meter = make_meter(settings, frequency_hz)
        super().__init__(self._meter)

    async def power_dbm(self) -> float:
        """From a measurement that begins after this call."""
        return await self._run(self._meter.read_dbm)


def make_analyser(settings: AnalyserSettings, band: Band) -> Analyser:
    return ANALYSERS[settings.driver](_link(settings), band.sweep)


def make_switch(settings: SwitchSettings, feeds: int) -> Switch:
    channels = settings.channels_for(feeds)
    return Switch(_link(settings), settings.command, channels, settings.reply, settings.settle_s)


def make_meter(settings: MeterSettings, frequency_hz: float) -> Meter:
    lines = MeterLines(**settings.model_dump(include=set(MeterLines.__annotations__)))
    return Meter(_link(settings), lines, frequency_hz)


def _link(settings: InstrumentSettings) -> Link:
    keys = settings.model_dump(include=set(InstrumentSettings.model_fields))
    return make_link(LinkSettings(**keys))
