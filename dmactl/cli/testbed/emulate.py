"""`dmactl emulate`: run a configuration's boards and analyser as emulators."""

import signal
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dmactl.cli.common import print_table
from dmactl.cli.testbed.hardware import HardwareConfigOption
from dmactl_fileio.escaping import printable

if TYPE_CHECKING:
    from dmactl_simulator.emulators import Port

_ACTIONS = "unplug, plug, reboot, silence or revive"
_FAULTS = "Faults, as a chance for each byte"


def _chance(what: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(min=0, max=1, help=what, rich_help_panel=_FAULTS)
    return option


def register(app: typer.Typer) -> None:
    app.command()(emulate)


def emulate(
    config: HardwareConfigOption,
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

    While it runs, type unplug, plug, reboot, silence or revive, and a board's name.
    """
    from dmactl.config import load_config
    from dmactl.config.simulator import SimulatorSettings
    from dmactl.model.schema import parse
    from dmactl.testbed.emulation import Emulation, check_replaceable
    from dmactl_simulator.emulators import Faults

    output = output or config.with_suffix(".emulated.toml")
    real = load_config(config)
    simulator = parse(SimulatorSettings, {"profile": profile, "room": {} if room else None})
    check_replaceable(output)
    faults = Faults(lose, corrupt, stray, delay, seed=seed)
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    # Reading the terminal from a background job would otherwise stop the process.
    signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    with Emulation(real, output.with_suffix(".d"), simulator, faults) as emulation:
        emulation.write_config(output)
        rows = [[name, port.address] for name, port in emulation.ports.items()]
        print_table(["Emulator", "Address"], rows)
        print(f"Type {_ACTIONS}, and a name. Ctrl-C stops the emulators.")
        print(f"Ready. In another terminal: dmactl serve --config {output}", flush=True)
        threading.Thread(target=_obey, args=(emulation.ports,), daemon=True).start()
        stop.wait()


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
