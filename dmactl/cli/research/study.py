"""`dmactl study`: run the paper's experiments, and print their results."""

import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dmactl.cli.common import console, print_table
from dmactl.cli.lists import listed_numbers, listed_words
from dmactl.errors import InvalidError
from dmactl.study.catalogue import PAPER_TRIALS, STUDIES
from dmactl_fileio.escaping import printable

if TYPE_CHECKING:
    from dmactl.model import Aperture
    from dmactl.study.folder import Folder
    from dmactl.study.settings import Settings
    from dmactl_calibration import CalibrationTable

_NAMES = {name: study.summary for name, study in STUDIES.items()} | {
    "paper": "All of the above but coupling, each in a folder of its own",
    "redraw": "Tables and figures from what a folder holds, solving nothing",
}


def register(app: typer.Typer) -> None:
    names = "\n".join(f"- `{name}`: {summary}" for name, summary in _NAMES.items())
    summary = "Reproduce the paper's results, or run its studies on your own antenna."
    example = "Example: `dmactl study paper --quick --output results`"
    app.command("study", help=f"{summary}\n\n{names}\n\n{example}")(study)


def study(
    name: Annotated[str, typer.Argument(metavar="NAME", help="One of the names above.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="An unfinished run resumes.")
    ],
    config: Annotated[
        Path | None,
        typer.Option(
            "--config", "-c", help="Your antenna, with its table in force. Default: the paper's."
        ),
    ] = None,
    methods: Annotated[
        str | None, typer.Option(metavar="LIST", help="As in `arlch,direct,digital`.")
    ] = None,
    values: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="The swept values: `1/4,1/2,1` or `FIRST:LAST:STEP`."),
    ] = None,
    trials: Annotated[
        int | None, typer.Option(min=1, help=f"Draws of users. Default: {PAPER_TRIALS}.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the draws and the starts.")] = 0,
    users: Annotated[int | None, typer.Option(help="Users in each draw.")] = None,
    sinr_db: Annotated[float | None, typer.Option(help="Every user's target. Default: 30.")] = None,
    noise_dbm: Annotated[float | None, typer.Option(help="Users' noise. Default: -75.")] = None,
    center: Annotated[str | None, typer.Option(metavar="X,Y", help="For gmlch.")] = None,
    quantize: Annotated[
        bool | None,
        typer.Option(help="Use the table's states, not the circle. Default: with `--config`."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Few trials, for a first look.")] = False,
    extend: Annotated[
        bool, typer.Option("--extend", help="Add trials to the run in the folder.")
    ] = False,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
) -> None:
    from dmactl.study.cluster import ClusterWorkers
    from dmactl.study.folder import Folder
    from dmactl.study.local import LocalWorkers
    from dmactl.study.runner import run_studies

    if name not in _NAMES:
        raise InvalidError(f"there is no study named {name!r}; choose from {', '.join(_NAMES)}")
    if workers and scheduler:
        raise InvalidError("give --workers for this machine or --scheduler for a cluster, not both")
    options = {
        "methods": None if methods is None else listed_words("--methods", methods.lower()),
        "values": None if values is None else listed_numbers("--values", values),
        "trials": trials,
        "seed": seed or None,
        "users": users,
        "sinr_db": sinr_db,
        "noise_dbm": noise_dbm,
        "center": None if center is None else listed_numbers("--center", center),
        "quantize": quantize,
        "quick": quick or None,
    }
    if name == "redraw":
        if config or extend or any(value is not None for value in options.values()):
            raise InvalidError("redraw takes its settings from the folder; give only --output")
        return _redraw(Folder(output))
    aperture, table = _antenna(config, Folder(output))
    runs = _runs(name, Folder(output), aperture, table, options)
    pool = ClusterWorkers(table, scheduler, _note) if scheduler else LocalWorkers(table, workers)
    try:
        with closing(pool):
            for folder in run_studies(runs, pool, console(), extend=extend):
                _report(folder, with_table=name != "paper")
    except KeyboardInterrupt:
        _note("Interrupted. Finished trials are kept: repeat the command to go on.")
        raise typer.Exit(130) from None
    return None


def _antenna(path: Path | None, output: "Folder") -> "tuple[Aperture | None, CalibrationTable]":
    from dmactl.cli.testbed.emulate import emulated_path
    from dmactl.config import load_config
    from dmactl.service.storage.in_force import stored_table, table_in_force
    from dmactl.testbed.antenna import configured_table

    config = load_config(path)
    if path is None:
        return None, configured_table(config)
    if config.amplifiers.are_limited:
        _note("Studies report the drive power needed, and do not apply [amplifiers] limits.")
    if begun := [output] if output.holds_run else output.inner_runs():
        identifier, configured = begun[0].settings().table, configured_table(config)
        own = (
            configured if configured.identifier == identifier else stored_table(config, identifier)
        )
        if own is not None:
            _note(f"Using table {identifier} ({own.origin}), with which {output.path} was begun.")
            return config.aperture, own
    table, warnings = table_in_force(config)
    for warning in warnings:
        _note(f"warning: {warning}")
    _note(f"Using table {table.identifier} ({table.origin}), the one in force.")
    if (rehearsal := emulated_path(path)).exists():
        _note(f"A rehearsal has its own table; for that, give --config {rehearsal}.")
    return config.aperture, table


def _runs(
    name: str,
    output: "Folder",
    aperture: "Aperture | None",
    table: "CalibrationTable",
    options: dict[str, Any],
) -> "list[tuple[Folder, Settings]]":
    from dmactl.study.folder import Folder
    from dmactl.study.runner import check_antenna
    from dmactl.study.settings import fixed_options, settings_for

    if name != "paper":
        settings = settings_for(name, table, aperture, **options)
        check_antenna(settings, table)
        if (servable := _servable(output, settings)) is None:
            raise InvalidError(f"{_crowding(settings)}; give fewer --users or --values")
        if options["trials"] not in (None, settings.trials):
            _note(f"The study {name} draws no users at random, so --trials has no effect.")
        return [(output, servable)]
    if options["values"] or options["users"] is not None:
        raise InvalidError("--values and --users differ between studies; run one study by name")
    if output.holds_run:
        raise InvalidError(f"{output.path} holds a run of one study; choose another --output")
    runs = []
    for each, definition in STUDIES.items():
        if not definition.in_paper_run:
            continue
        if each == "spacing" and not table.is_shared:
            _note("Leaving out spacing: a table with a curve for each element fits no other.")
        elif each == "map" and len(set(options["methods"] or definition.methods)) < 2:
            _note("Leaving out map: it compares two methods.")
        else:
            fixed = fixed_options(definition)
            taken = {key: value for key, value in options.items() if key not in fixed}
            folder, settings = (
                Folder(output.path / each),
                settings_for(each, table, aperture, **taken),
            )
            check_antenna(settings, table)
            if (servable := _servable(folder, settings)) is None:
                _note(f"Leaving out {each}: {_crowding(settings)}.")
            else:
                runs.append((folder, servable))
    return runs


def _servable(folder: "Folder", settings: "Settings") -> "Settings | None":
    """Without the values that have too many users for the feeds, or None if all have."""
    crowded = settings.crowded_values
    if not crowded or (folder.holds_run and folder.settings().values == settings.values):
        return settings
    if crowded == settings.values:
        return None
    listed = ", ".join(f"{value:g}" for value in crowded)
    _note(f"Leaving out {settings.definition.swept} = {listed}: {_crowding(settings)}.")
    kept = tuple(value for value in settings.values if value not in crowded)
    return settings.model_copy(update={"values": kept})


def _crowding(settings: "Settings") -> str:
    from dmactl.model.wording import counted

    users = "more users" if settings.definition.swept == "users" else f"{settings.users} users"
    feeds = counted(settings.aperture.feeds, "feed")
    return f"the antenna has {feeds}, so no pattern can serve {users} at these targets"


def _redraw(output: "Folder") -> None:
    folders = [output] if output.holds_run else output.inner_runs()
    if not folders:
        raise InvalidError(f"{output.path} holds no study; give the --output of an earlier run")
    for folder in folders:
        _report(folder, with_table=output.holds_run)


def _report(folder: "Folder", *, with_table: bool) -> None:
    from dmactl.study.report import write_report

    report = write_report(folder)
    if with_table and report.rows:
        print_table(report.headers, report.rows)
    for line in report.remarks:
        console().print(printable(line), soft_wrap=True)


def _note(text: str) -> None:
    print(printable(text), file=sys.stderr)
