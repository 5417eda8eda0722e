"""A configuration's analyser, switch and meter as emulators that look at a simulated antenna."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dmactl.config.analyser import AnalyserSettings, SwitchSettings
from dmactl.config.meter import MeterSettings
from dmactl_simulator import SimulatedAntenna
from dmactl_simulator.emulators import Device
from dmactl_simulator.emulators.analysers import (
    ANALYSER_EMULATORS,
    Bench,
    MeterEmulator,
    Probe,
    SwitchEmulator,
)


def emulate_analyser(
    settings: AnalyserSettings,
    antenna: SimulatedAntenna,
    serve: Callable[[str, Device, dict[str, Any]], None],
    *,
    operator: bool = False,
) -> tuple[dict[str, Any], Bench]:
    """Start the emulators with `Emulation.serve`. Returns `[analyser]` keys that point at them.

    Where a cable is moved by hand, an emulated switch stands in, unless the caller is the
    `operator` and moves it in `Bench.feeds`.
    """
    count = antenna.layout.feed_count
    settings.check_feeds(count)
    keys = settings.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    feeds = {port: feed for feed, port in enumerate(settings.strip_ports or [settings.source_port])}
    probes = {
        probe.port: Probe(probe.position_m or _unstated_place_m(index), probe.gain_db)
        for index, probe in enumerate(settings.probes)
    }
    bench = Bench(antenna, feeds, probes)
    serve("analyser", ANALYSER_EMULATORS[settings.driver](bench), keys)
    if not (settings.switch or settings.strip_ports or operator or count == 1):
        keys["switch"] = {"address": "serial", "command": "FEED {channel}", "settle_s": 0.0}
    if "switch" in keys:
        switch = SwitchSettings.model_validate(keys["switch"])
        commands = [switch.command.replace("{channel}", str(n)) for n in switch.channels_for(count)]
        emulator = SwitchEmulator(bench, settings.source_port, commands, switch.reply)
        serve("switch", emulator, keys["switch"])
    return keys, bench


def _unstated_place_m(index: int) -> tuple[float, float, float]:
    """A probe that has only a name stands 1 m away, on alternate sides and ever further out."""
    across = (-1) ** index * (index + 1) / (index + 5)
    return across, 0.0, (1 - across**2) ** 0.5


def emulate_meter(settings: MeterSettings, antenna: SimulatedAntenna) -> MeterEmulator:
    """It hears a transmitter whose 1 mW is divided among the feeds, in phase."""
    count = antenna.layout.feed_count
    bench = Bench(antenna, dict(enumerate(range(count))), {count: Probe(settings.position_m)})
    carrier_hz = np.array([antenna.layout.frequency_hz])

    def power_mw() -> float:
        wave = sum(bench.sweep(count, feed, carrier_hz)[0] for feed in range(count))
        return float(abs(wave) ** 2 / count)

    return MeterEmulator(settings.model_dump(), power_mw)
