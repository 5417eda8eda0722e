"""`dmactl sound`, `learn`, `focus` and `learnt`: serve receivers that nobody has located."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from dmactl.cli import receiving
from dmactl.cli.common import JsonOption, group, print_json, print_result, print_table, writing
from dmactl.cli.connecting import connect, talks_to_daemon
from dmactl.cli.display import describe_estimate, show_solution
from dmactl.cli.lists import listed_numbers
from dmactl.cli.looking.plotting import check_picture_path
from dmactl.cli.progress import duration, progress_bar
from dmactl_fileio.escaping import printable

_Seed = Annotated[int | None, typer.Option(help="Seeds the patterns.")]


def register(app: typer.Typer) -> None:
    for command in (sound, learn, focus):
        app.command()(command)
    learnt = group(app, "learnt", "List and delete the users that `sound` and `learn` stored.")
    learnt.command("list")(list_learnt)
    learnt.command()(delete)


@talks_to_daemon
def sound(
    names: Annotated[
        list[str] | None,
        typer.Argument(help="The receivers. Default: all that the simulator or analyser names."),
    ] = None,
    patterns: Annotated[int | None, typer.Option(help="Default: what the antenna needs.")] = None,
    offsets_hz: receiving.TonesOption = None,
    shared_clock: receiving.ClockOption = None,
    drive_mw: receiving.DriveOption = None,
    source: receiving.SourceOption = None,
    run: receiving.RunOption = None,
    wait_s: receiving.WaitOption = None,
    seed: _Seed = None,
    as_json: JsonOption = False,
) -> None:
    """Learn each receiver's channel from what it hears, and store it by name.

    Then serve it: `dmactl reconfigure --user learnt=desk --sinr-db 20`
    """
    with connect() as client, progress_bar("Sounding") as (show, _):
        reports = client.sound(
            receiving.program_as_receiver(run, wait_s),
            names or None,
            on_progress=show,
            patterns=patterns,
            offsets_hz=receiving.tones_hz(offsets_hz),
            shared_clock=shared_clock,
            drive_mw=drive_mw,
            source=source,
            wait_s=wait_s,
            seed=seed,
        )
    _show_users(reports, as_json)


@talks_to_daemon
def learn(
    file: Annotated[Path, typer.Argument(help="A log of readings: .mat, .npz, CSV or Excel.")],
    names: Annotated[
        list[str] | None, typer.Argument(help="The receivers. Default: as the file names them.")
    ] = None,
    patterns: Annotated[
        Path | None, typer.Option(help="A file of patterns, for a log that only numbers them.")
    ] = None,
    shared_clock: receiving.ClockOption = None,
    as_json: JsonOption = False,
) -> None:
    """Learn and store channels from readings that you have already taken."""
    from dmactl.files.logs import read_log
    from dmactl.model import Aperture

    with connect() as client, progress_bar("Learning") as (show, _):
        log = read_log(file, Aperture(**client.status()["aperture"]), names or (), patterns)
        for notice in log.notices:
            print(f"note: {printable(notice)}", file=sys.stderr)
        clock: dict[str, Any] = {} if shared_clock is None else {"shared_clock": shared_clock}
        reports = client.learn(**log.arguments() | clock, on_progress=show)
    _show_users(reports, as_json)


@talks_to_daemon
def focus(
    name: Annotated[
        str | None, typer.Argument(help="A simulated receiver, or a probe. Default: the first.")
    ] = None,
    readings: Annotated[int | None, typer.Option(help="Default: 3 for each element.")] = None,
    position_m: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="Or where that receiver is.")
    ] = None,
    drive_mw: receiving.DriveOption = None,
    source: receiving.PowerSourceOption = None,
    run: receiving.RunOption = None,
    wait_s: receiving.WaitOption = None,
    seed: _Seed = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw power against readings: a .png, .pdf or .svg.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Find the pattern that gives one receiver the most power, from its dBm alone."""
    if plot is not None:
        check_picture_path(plot, "--plot")
    with connect() as client, progress_bar("Focusing") as (show, _):
        report = client.focus(
            receiving.program_as_receiver(run, wait_s),
            readings,
            on_progress=show,
            name=name,
            position_m=None if position_m is None else listed_numbers("--position-m", position_m),
            drive_mw=drive_mw,
            source=source,
            wait_s=wait_s,
            seed=seed,
        )
    if as_json:
        print_json(vars(report))
    else:
        show_solution(report.solution, as_json=False)
        print(
            f"\nThe {report.source} read {report.best_dbm:.1f} dBm under this pattern. The first "
            f"of {len(report.power_dbm)} readings was {report.power_dbm[0]:.1f} dBm."
        )
    if plot is not None:
        from dmactl import plots

        with writing(plot):
            plots.focusing(report.power_dbm).savefig(plot)
        print(f"Saved {printable(plot)}", file=sys.stderr)


@talks_to_daemon
def list_learnt(as_json: JsonOption = False) -> None:
    """List the learnt users, and how old each is."""
    with connect() as client:
        _show_users(client.learnt_users(), as_json)


@talks_to_daemon
def delete(
    names: Annotated[list[str], typer.Argument(help="Learnt users.")],
    as_json: JsonOption = False,
) -> None:
    """Delete learnt users, and their readings."""
    with connect() as client:
        deleted = client.delete_learnt_users(names)
    print_result(as_json, {"deleted": deleted}, f"Learnt users deleted: {len(deleted)}.")


def _show_users(reports: dict[str, dict[str, Any]], as_json: bool) -> None:
    if as_json:
        print_json({"users": list(reports.values())})
        return
    headers = ["user", "age", "patterns", "tones", "held-out error", "supports", "strongest path"]
    print_table(headers, [*map(_row, reports.values())])
    for name, user in reports.items():
        for text in filter(None, [user["obstacle"], *user["warnings"]]):
            print(printable(f"warning: {name}: {text}"), file=sys.stderr)


def _row(user: dict[str, Any]) -> list[Any]:
    path = user["estimate"]
    return [
        user["name"],
        duration(user["age_s"]),
        f"{user['patterns']}" + f", {user['missing']} values missing" * bool(user["missing"]),
        user["offsets_hz"] and len(user["offsets_hz"]),
        f"{user['error_db']:.1f} dB",
        f"{user['supported_sinr_db']:.0f} dB SINR",
        path and f"{describe_estimate(path)}, {path['share']:.0%} of the energy",
    ]
