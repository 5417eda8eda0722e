"""Greeting everything that a configuration lists, for `dmactl check`. No output moves."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from dmactl.config import Config
from dmactl.config.analyser import AnalyserSettings, SwitchSettings
from dmactl.config.base import NO_ADDRESS
from dmactl.config.hardware import HardwareSettings
from dmactl.config.meter import MeterSettings
from dmactl.testbed.backends.hardware import HardwareBackend
from dmactl.testbed.band import Band
from dmactl.testbed.instruments import make_analyser, make_meter, make_switch
from dmactl_drivers.errors import DriverError


@dataclass(frozen=True)
class Finding:
    """`is_well` is None for a device that was only listed."""

    label: str
    address: str
    is_well: bool | None
    detail: str


def findings(config: Config, probe: bool = True) -> Iterator[Finding]:
    """One for each board and instrument. Each is tried, whatever became of the others."""
    instruments = _instruments(config)
    if not isinstance(config.backend, HardwareSettings):
        for label, address, _ in instruments:
            yield Finding(label, address, None, "the simulator stands in for it")
        return
    boards = config.backend.named_boards.items()
    if not probe or any(NO_ADDRESS in board.address for _, board in boards):
        listed = [(f"{name} ({board.driver})", board.address) for name, board in boards]
        yield from (_only_listed(*each) for each in listed)
    else:
        yield from _boards(config)
    for label, address, greet in instruments:
        if not probe or NO_ADDRESS in address:
            yield _only_listed(label, address)
            continue
        try:
            yield Finding(label, address, True, greet())
        except DriverError as error:
            yield Finding(label, address, False, str(error))


def _only_listed(label: str, address: str) -> Finding:
    unset = "its address is not set, so it can only be rehearsed"
    return Finding(label, address, None, unset if NO_ADDRESS in address else address)


def _boards(config: Config) -> Iterator[Finding]:
    with closing(HardwareBackend(config)) as backend:
        backend.open()
        links = backend.links()
    for link, connection in zip(links, backend.antenna.connections, strict=True):
        wired, detail = connection.outputs.wired, link["detail"]
        if link["healthy"]:
            detail += f"; {wired.sum()} of {len(wired)} outputs wired"
        yield Finding(
            f"{link['name']} ({link['driver']})", link["address"], link["healthy"], detail
        )


def _instruments(config: Config) -> list[tuple[str, str, Callable[[], str]]]:
    """The switch comes first, so that the analyser has a feed to look through."""
    aperture, found = config.aperture, list[tuple[str, str, Callable[[], str]]]()
    if analyser := config.analyser:
        if switch := analyser.switch:
            greet = partial(_greet_switch, switch, aperture.feeds, analyser.gate_ns is not None)
            found.append(("switch", switch.address, greet))
        greet = partial(_greet_analyser, analyser, Band(analyser, aperture.frequency_hz))
        found.append((f"analyser ({analyser.driver})", analyser.address, greet))
    if meter := config.meter:
        found.append(("meter", meter.address, partial(_greet_meter, meter, aperture.frequency_hz)))
    return found


def _greet_switch(settings: SwitchSettings, feeds: int, is_needed: bool) -> str:
    with closing(make_switch(settings, feeds)) as switch:
        switch.open()
        if settings.reply is None and not is_needed:
            return switch.identity
        switch.select(0)  # With a `reply`, that is the only thing that it can be asked.
        return f"{switch.identity}; it selected feed 0"


def _greet_analyser(settings: AnalyserSettings, band: Band) -> str:
    with closing(make_analyser(settings, band)) as analyser:
        analyser.open()
        if settings.gate_ns is None:
            return analyser.identity
        source_port = (settings.strip_ports or [settings.source_port])[0]
        delay_ns = 1e9 * band.strongest_delay_s(analyser.read(settings.probes[0].port, source_port))
        found = f"{analyser.identity}; the strongest arrival is at {delay_ns:.1f} ns"
        if settings.gate_ns[0] <= delay_ns <= settings.gate_ns[1]:
            return f"{found}, inside the gate"
        # No failure: under a faint pattern, the strongest arrival may be a leak.
        return f"{found}, OUTSIDE the gate: if that is the direct path, move gate_ns to hold it"


def _greet_meter(settings: MeterSettings, frequency_hz: float) -> str:
    with closing(make_meter(settings, frequency_hz)) as meter:
        meter.open()
        return f"{meter.identity}; it reads {meter.read_dbm():.1f} dBm"
