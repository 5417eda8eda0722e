"""`dmactl beams`: store, apply, scan, import and export named beams."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dmactl.cli.common import (
    AxesOption,
    JsonOption,
    VariableOption,
    group,
    print_json,
    print_result,
    print_table,
    writing,
)
from dmactl.cli.connecting import connect, talks_to_daemon
from dmactl.cli.display import describe_place, show_solution
from dmactl.cli.lists import listed_numbers
from dmactl.cli.progress import progress_bar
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


@talks_to_daemon
def save(
    name: _Name,
    replace: _Replace = False,
    as_json: JsonOption = False,
) -> None:
    """Store the solution last applied."""
    with connect() as client:
        client.save_beam(name, replace=replace)
    print_result(as_json, {"saved": name}, f"Saved {name}.")


@talks_to_daemon
def list_beams(names: _AnyNames = None, as_json: JsonOption = False) -> None:
    """List the stored beams."""
    with connect() as client:
        _show_beams(client.beams(names or None), as_json)


@talks_to_daemon
def apply(name: _Name, as_json: JsonOption = False) -> None:
    """Set a stored beam, without solving."""
    with connect() as client:
        show_solution(client.apply_beam(name), as_json)


@talks_to_daemon
def delete(
    names: _Names,
    as_json: JsonOption = False,
) -> None:
    """Delete stored beams."""
    with connect() as client:
        deleted = client.delete_beams(names)
    print_result(as_json, {"deleted": deleted}, f"Beams deleted: {len(deleted)}.")


@talks_to_daemon
def codebook(
    name: _Name,
    theta_deg: Annotated[str, typer.Option(help=_GRID_HELP)],
    range_m: Annotated[str, typer.Option(help=_GRID_HELP)],
    phi_deg: Annotated[str, typer.Option(help=_GRID_HELP)] = "0",
    sinr_db: Annotated[float, typer.Option(help="The target at each point.")] = 20.0,
    noise_dbm: Annotated[float, typer.Option(help="The noise there.")] = -75.0,
    method: Annotated[str | None, typer.Option(help="Default: the daemon's.")] = None,
    replace: _Replace = False,
    as_json: JsonOption = False,
) -> None:
    """Solve a beam for each point of a grid, and store them as NAME/0, NAME/1, ..."""
    grid = listed_numbers("--theta-deg", theta_deg), listed_numbers("--range-m", range_m)
    options: dict[str, Any] = {"sinr_db": sinr_db, "noise_dbm": noise_dbm, "method": method}
    options |= {"phi_deg": listed_numbers("--phi-deg", phi_deg), "replace": replace}
    with connect() as client, progress_bar("Solving") as (show, _):
        stored = client.build_codebook(name, *grid, on_progress=show, **options)
    _show_beams(stored, as_json)


@talks_to_daemon
def step(
    names: _Names,
    dwell_s: _Dwell,
    cycles: Annotated[int, typer.Option(help="Passes; 0 runs until Ctrl-C.")] = 1,
    as_json: JsonOption = False,
) -> None:
    """Set each beam in turn, and print when each arrived."""
    with connect() as client, progress_bar("Stepping") as (show, _):
        log = client.step_beams(names, dwell_s, cycles=cycles, on_progress=show)
    if as_json:
        print_json({"log": log})
    else:
        rows = [[entry["name"], entry["generation"], f"{entry['time']:.3f}"] for entry in log]
        print_table(["beam", "generation", "Unix time"], rows)


@talks_to_daemon
def sweep(
    names: _Names,
    position_m: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="The simulated receiver, or a probe.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="Or the name of that receiver.")] = None,
    source: PowerSourceOption = None,
    dwell_s: _Dwell = 0.0,
    as_json: JsonOption = False,
) -> None:
    """Find a user from the power that it receives, and leave the best beam set."""
    place = None if position_m is None else listed_numbers("--position-m", position_m)
    with connect() as client, progress_bar("Sweeping") as (show, _):
        found = client.sweep_beams(
            names, position_m=place, name=name, source=source, dwell_s=dwell_s, on_progress=show
        )
    _show_sweep(found, as_json)


@talks_to_daemon
def locate(
    file: Annotated[Path, typer.Argument(help="A table with the columns beam and power_dbm.")],
    as_json: JsonOption = False,
) -> None:
    """Find a user from the powers that your own receiver measured."""
    from dmactl.files.measurements import read_powers

    names, power_dbm = read_powers(file)
    with connect() as client:
        _show_sweep(client.locate(names, power_dbm), as_json)


@talks_to_daemon
def export(
    file: _File,
    names: _AnyNames = None,
    as_json: JsonOption = False,
) -> None:
    """Write beams to a file."""
    with connect() as client, writing(file):
        written = client.export_beams(file, names or None)
    sentence = f"Beams written to {file}: {len(written)}."
    print_result(as_json, {"file": str(file), "beams": written}, sentence)


@talks_to_daemon
def import_beams(
    file: Annotated[Path, typer.Argument(help="A .mat, .npy, .npz, CSV or Excel file.")],
    replace: _Replace = False,
    by_codes: Annotated[
        bool, typer.Option("--by-codes", help="Move them to the table in force.")
    ] = False,
    variable: VariableOption = None,
    axes: AxesOption = None,
    values: Annotated[str | None, typer.Option(help="Its numbers: codes, states or volts.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Store all of a file's beams, or none."""
    with connect() as client:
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
