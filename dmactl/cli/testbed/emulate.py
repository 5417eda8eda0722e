"""`dmactl emulate`: run a configuration's boards and analyser as emulators."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dmactl.cli.common import DEFAULT_CONFIG, ConfigOption, print_table
from dmactl_fileio.escaping import printable

if TYPE_CHECKING:
    from dmactl.config import Config
    from dmactl_simulator.emulators import Faults, Port

_ACTIONS = "unplug, plug, reboot, silence or revive"
_FAULTS = "Faults, as a chance for each byte"


def _chance(what: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(min=0, max=1, help=what, rich_help_panel=_FAULTS)
    return option


def register(app: typer.Typer) -> None:
    app.command()(emulate)


def emulate(
    config: ConfigOption = DEFAULT_CONFIG,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="Configuration to write. Default: NAME.emulated.toml, beside --config.",
        ),
    ] = None,
    profile: Annotated[
        str, typer.Option(help="The simulated antenna: ideal, realistic or coupled.")
    ] = "ideal",
    lose: Annotated[float, _chance("The byte is lost.")] = 0.0,
    corrupt: Annotated[float, _chance("It is corrupted.")] = 0.0,
    stray: Annotated[float, _chance("A stray byte comes before it.")] = 0.0,
    delay: Annotated[float, _chance("It is 0.1 s late.")] = 0.0,
    seed: Annotated[int, typer.Option(help="Seed of the faults.", rich_help_panel=_FAULTS)] = 0,
    room: Annotated[bool, typer.Option("--room", help="Add echoes and leaks.")] = False,
) -> None:
    """Emulate the configured boards and analyser, and write a configuration that points at them.

    `dmactl rehearse` runs a daemon on them too. While either runs, type unplug, plug, reboot,
    silence or revive, and a board's name.
    """
    from dmactl.config import load_config
    from dmactl_simulator.emulators import Faults

    output = output or emulated_path(config)
    real, faults = load_config(config), Faults(lose, corrupt, stray, delay, seed=seed)
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    with emulators(real, output, profile, room, faults) as ports:
        print_table(["Emulator", "Address"], [[name, port.address] for name, port in ports.items()])
        take_orders(ports)
        print(f"Ready. In another terminal: dmactl serve --config {output}", flush=True)
        stop.wait()


def emulated_path(config: Path) -> Path:
    return config.with_suffix(".emulated.toml")


@contextmanager
def emulators(
    real: "Config", output: Path, profile: str, room: bool, faults: "Faults | None" = None
) -> Iterator[dict[str, "Port"]]:
    """While they run, `output` is a configuration that points at them."""
    from dmactl.config.simulator import SimulatorSettings
    from dmactl.model.schema import parse
    from dmactl.testbed.emulation import Emulation, check_replaceable

    simulator = parse(SimulatorSettings, {"profile": profile, "room": {} if room else None})
    check_replaceable(output)
    with Emulation(real, output.with_suffix(".d"), simulator, faults) as emulation:
        emulation.write_config(output)
        yield emulation.ports


def take_orders(ports: dict[str, "Port"]) -> None:
    """Act on what is typed from now on."""
    # Reading the terminal from a background job would otherwise stop the process.
    signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    print(f"Type {_ACTIONS}, and one of: {', '.join(ports)}. Ctrl-C stops them.")
    threading.Thread(target=_obey, args=(ports,), daemon=True).start()


def _obey(ports: dict[str, "Port"]) -> None:
    try:
        # Not sys.stdin, whose lock a thread still reading would hold as Python exits.
        with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as typed:
            for line in typed:
                if words := line.decode(errors="replace").split():
                    print(printable(_act(ports, words[0], words[1:])), flush=True)
    except OSError:
        return  # There is no terminal to take orders from.


def _act(ports: dict[str, "Port"], action: str, names: list[str]) -> str:
    if len(names) != 1 or names[0] not in ports:
        return f"name one of: {', '.join(ports)}"
    port = ports[names[0]]
    if action in ("silence", "revive"):
        port.faults.silent = action == "silence"
    elif action in ("unplug", "plug", "reboot"):
        getattr(port, action)()
    else:
        return f"type {_ACTIONS}"
    return f"{action} {names[0]}: done"
