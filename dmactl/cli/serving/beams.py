"""`dmactl beams`: store, apply, scan, import and export named beams."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dmactl.cli.common import (
    AxesOption,
    ConnectOption,
    JsonOption,
    VariableOption,
    connect_to,
    group,
    print_json,
    print_table,
)
from dmactl.cli.display import describe_place, show_solution
from dmactl.cli.lists import listed_numbers
from dmactl.cli.receiving import PowerSourceOption
from dmactl_fileio.escaping import printable

if TYPE_CHECKING:
    from dmactl.client import Sweep

_NAMES_HELP = "Beams. A name that ends in / selects a group."
_GRID_HELP = "Values with commas between, or FIRST:LAST:STEP."
_Name = Annotated[str, typer.Argument(help="The name.")]
_Names = Annotated[list[str], typer.Argument(help=_NAMES_HELP)]
_AnyNames = Annotated[list[str] | None, typer.Argument(help=f"{_NAMES_HELP} Default: all.")]
_File = Annotated[Path, typer.Argument(help="A .mat, CSV or Excel file on this machine.")]
_Replace = Annotated[bool, typer.Option("--replace", help="Overwrite beams of the same name.")]
_Dwell = Annotated[float, typer.Option(help="Time on each beam.")]


def register(app: typer.Typer) -> None:
    beams = group(app, "beams", "Store patterns, apply them without solving, and sweep them.")
    for command in (save, apply, delete, codebook, step, sweep, locate, export):
        beams.command()(command)
    beams.command("list")(list_beams)
    beams.command("import")(import_beams)


def save(name: _Name, replace: _Replace = False, connect: ConnectOption = None) -> None:
    """Store the solution last applied."""
    with connect_to(connect) as client:
        client.save_beam(name, replace=replace)
    print(f"Saved {printable(name)}.")


def list_beams(
    names: _AnyNames = None, connect: ConnectOption = None, as_json: JsonOption = False
) -> None:
    """List the stored beams."""
    with connect_to(connect) as client:
        _show_beams(client.beams(names or None), as_json)


def apply(name: _Name, connect: ConnectOption = None, as_json: JsonOption = False) -> None:
    """Set a stored beam, without solving."""
    with connect_to(connect) as client:
        show_solution(client.apply_beam(name), as_json)


def delete(names: _Names, connect: ConnectOption = None) -> None:
    """Delete stored beams."""
    with connect_to(connect) as client:
        print(f"Beams deleted: {len(client.delete_beams(names))}.")


def codebook(
    name: _Name,
    theta_deg: Annotated[str, typer.Option(help=_GRID_HELP)],
    range_m: Annotated[str, typer.Option(help=_GRID_HELP)],
    phi_deg: Annotated[str, typer.Option(help=_GRID_HELP)] = "0",
    sinr_db: Annotated[float, typer.Option(help="The target at each point.")] = 20.0,
    noise_dbm: Annotated[float, typer.Option(help="The noise there.")] = -75.0,
    method: Annotated[str | None, typer.Option(help="Default: the daemon's.")] = None,
    replace: _Replace = False,
    connect: ConnectOption = None,
    as_json: JsonOption = False,
) -> None:
    """Solve a beam for each point of a grid, and store them as NAME/0, NAME/1, ..."""
    grid = listed_numbers("--theta-deg", theta_deg), listed_numbers("--range-m", range_m)
    options: dict[str, Any] = {"sinr_db": sinr_db, "noise_dbm": noise_dbm, "method": method}
    options |= {"phi_deg": listed_numbers("--phi-deg", phi_deg), "replace": replace}
    with connect_to(connect) as client:
        _show_beams(client.build_codebook(name, *grid, **options), as_json)


def step(
    names: _Names,
    dwell_s: _Dwell,
    cycles: Annotated[int, typer.Option(help="Passes; 0 runs until Ctrl-C.")] = 1,
    connect: ConnectOption = None,
    as_json: JsonOption = False,
) -> None:
    """Set each beam in turn, and print when each arrived."""
    with connect_to(connect) as client:
        log = client.step_beams(names, dwell_s, cycles=cycles)
    if as_json:
        print_json({"log": log})
    else:
        rows = [[entry["name"], entry["generation"], f"{entry['time']:.3f}"] for entry in log]
        print_table(["beam", "generation", "Unix time"], rows)


def sweep(
    names: _Names,
    position_m: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="The simulated receiver, or a probe.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="Or the name of that receiver.")] = None,
    source: PowerSourceOption = None,
    dwell_s: _Dwell = 0.0,
    connect: ConnectOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find a user from the power that it receives, and leave the best beam set."""
    place = None if position_m is None else listed_numbers("--position-m", position_m)
    with connect_to(connect) as client:
        found = client.sweep_beams(
            names, position_m=place, name=name, source=source, dwell_s=dwell_s
        )
    _show_sweep(found, as_json)


def locate(
    file: Annotated[Path, typer.Argument(help="A table with the columns beam and power_dbm.")],
    connect: ConnectOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find a user from the powers that your own receiver measured."""
    from dmactl.files.measurements import read_powers

    names, power_dbm = read_powers(file)
    with connect_to(connect) as client:
        _show_sweep(client.locate(names, power_dbm), as_json)


def export(file: _File, names: _AnyNames = None, connect: ConnectOption = None) -> None:
    """Write beams to a file."""
    with connect_to(connect) as client:
        print(f"Beams written to {file}: {len(client.export_beams(file, names or None))}.")


def import_beams(
    file: Annotated[Path, typer.Argument(help="A .mat, .npy, .npz, CSV or Excel file.")],
    replace: _Replace = False,
    by_codes: Annotated[
        bool, typer.Option("--by-codes", help="Move them to the table in force.")
    ] = False,
    variable: VariableOption = None,
    axes: AxesOption = None,
    values: Annotated[str | None, typer.Option(help="Its numbers: codes, states or volts.")] = None,
    connect: ConnectOption = None,
    as_json: JsonOption = False,
) -> None:
    """Store all of a file's beams, or none."""
    with connect_to(connect) as client:
        stored = client.import_beams(
            file, variable=variable, axes=axes, values=values, replace=replace, by_codes=by_codes
        )
    _show_beams(stored, as_json)


def _show_beams(beams: list[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        print_json({"beams": beams})
        return
    rows = [
        [beam["name"], _places(beam["users"]) or None, beam["table"], beam["obstacle"] or "ready"]
        for beam in beams
    ]
    print_table(["beam", "made for", "table", "state"], rows)


def _show_sweep(found: "Sweep", as_json: bool) -> None:
    if as_json:
        print_json(vars(found))
        return
    best = (-found.gain_db).argsort(kind="stable")[:5]
    rows = [[found.names[i], f"{found.power_dbm[i]:.1f}", f"{found.gain_db[i]:.1f}"] for i in best]
    print_table(["beam", "measured dBm", "over radiated, dB"], rows)
    place = f" ({_places(found.users)})" if found.users else ""
    print(f"\nBest: {printable(found.best)}{place}, {found.contrast_db:.1f} dB above the median.")


def _places(users: list[dict[str, Any]]) -> str:
    return "; ".join(map(describe_place, users))
