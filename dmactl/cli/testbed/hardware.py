"""`dmactl hardware`: tools for bringing up a testbed. They need the daemon to be stopped."""

import signal
import time
from contextlib import closing
from typing import TYPE_CHECKING, Annotated

import typer

from dmactl.cli.common import DEFAULT_CONFIG, ConfigOption, group, print_table
from dmactl.errors import InvalidError
from dmactl_fileio.escaping import printable

if TYPE_CHECKING:
    from dmactl.config import Config
    from dmactl_drivers.connection import Connection


def register(app: typer.Typer) -> None:
    hardware = group(app, "hardware", "Find ports and instruments, and trace wiring.")
    hardware.command("list")(list_addresses)
    hardware.command()(trace)


def probe_hardware(config: "Config", probe: bool = True) -> bool:
    """Print a line for each board and instrument, and say if all that were probed are well."""
    from dmactl.testbed.probing import findings

    all_well = True
    for found in findings(config, probe):
        verdict = {True: "ok", False: "FAILED", None: "not probed"}[found.is_well]
        print(printable(f"{found.label}: {verdict}: {found.detail}"), flush=True)
        if found.address.startswith(("/dev/ttyUSB", "/dev/ttyACM")):
            print("  this address can change on replugging; take one from `dmactl hardware list`")
        all_well &= found.is_well is not False
    return all_well


def list_addresses(
    network: Annotated[
        bool, typer.Option("--network", help="Also broadcast on the network for instruments.")
    ] = False,
    visa_library: Annotated[
        str, typer.Option(help='"@py" is pyvisa-py; "@ivi" or a path selects a vendor\'s library.')
    ] = "@py",
) -> None:
    """List serial ports and VISA resources."""
    from dmactl_drivers.errors import DriverError
    from dmactl_drivers.links.discovery import serial_ports, visa_resources

    rows = [["serial", *port] for port in serial_ports()]
    try:
        rows += [["VISA", name, ""] for name in visa_resources(visa_library, network)]
    except DriverError as error:
        raise InvalidError(str(error)) from error
    if rows:
        print_table(["Link", "Address", "Description"], rows)
    else:
        print("No serial port or VISA instrument was found.")
    print("An instrument on a raw TCP port is never listed: use TCPIP::HOST::PORT::SOCKET.")


def trace(
    config: ConfigOption = DEFAULT_CONFIG,
    board: Annotated[str | None, typer.Option(help="Only this board.")] = None,
    output: Annotated[list[int] | None, typer.Option(help="Only this output. Repeatable.")] = None,
    bias_v: Annotated[float | None, typer.Option(help="Bias of the raised output.")] = None,
    code: Annotated[int | None, typer.Option(help="Code of the raised output.")] = None,
    dwell_s: Annotated[
        float | None, typer.Option(min=0, max=1e6, help="Move on after this long, not on Enter.")
    ] = None,
) -> None:
    """Raise one output at a time, with the others as near to 0 V as the limits allow."""
    from dmactl.config import load_config
    from dmactl.testbed.backends.hardware import HardwareBackend, as_dmactl_errors
    from dmactl_drivers.tracing import trace_steps

    if (bias_v is None) == (code is None):
        raise InvalidError("give either --bias-v or --code, for the output that is raised")
    with closing(HardwareBackend(load_config(config))) as backend, as_dmactl_errors():
        antenna = backend.antenna
        chosen = _chosen(antenna.connections, board)
        for connection in chosen:  # Refuse now what would be refused half way through.
            for _ in trace_steps(connection, output or [], bias_v, code):
                pass
        rest = {each.name: each.outputs.rest() for each in antenna.connections}
        for number in (signal.SIGTERM, signal.SIGHUP):  # must also lower the output
            signal.signal(number, signal.default_int_handler)
        backend.open()
        antenna.write_values(rest)
        try:
            for connection in chosen:
                for step in trace_steps(connection, output or [], bias_v, code):
                    antenna.write_values(rest | {connection.name: step.values})
                    _pause(f"{connection.name} output {step.output}: {step.leads_to}", dwell_s)
        finally:
            antenna.write_values(rest)


def _chosen(connections: list["Connection"], board: str | None) -> list["Connection"]:
    chosen = [each for each in connections if board in (None, each.name)]
    if not chosen:
        names = ", ".join(each.name for each in connections)
        raise InvalidError(f"there is no board {board!r}; the boards are {names}")
    return chosen


def _pause(text: str, dwell_s: float | None) -> None:
    if dwell_s is None:
        input(f"{text}  [Enter for the next] ")
    else:
        print(text, flush=True)
        time.sleep(dwell_s)
