"""`dmactl calibration run`, and its steps: `measure`, `readings`, `fit` and `load`."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dmactl.cli import receiving
from dmactl.cli.common import (
    JsonOption,
    group,
    print_json,
    print_table,
    writing,
)
from dmactl.cli.connecting import connect, talks_to_daemon
from dmactl.cli.lists import parse_numbers
from dmactl.cli.progress import duration, progress_bar
from dmactl.cli.testbed.calibration_files import print_summary, print_warnings
from dmactl.errors import InvalidError
from dmactl_fileio.escaping import printable

if TYPE_CHECKING:
    from dmactl_calibration import CalibrationTable

NameArgument = Annotated[
    str | None, typer.Argument(help="Readings that the daemon keeps. Default: the latest.")
]
ProbeOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="X,Y,Z", help="Where the probe is. Repeat for several.", show_default=False
    ),
]
_PlanSize = Annotated[
    int | None,
    typer.Option(help="Size of the random plan. Default: 8; take 24 if elements couple strongly."),
]
_Probes = Annotated[
    int | None, typer.Option(help="Read this many of the analyser's probes. Default: 1.")
]
_TableOutput = Annotated[
    Path | None, typer.Option("--output", "-o", help="The table to write, `.npz`.")
]


def register(app: typer.Typer) -> None:
    for function in (run_all, measure, readings, fit, load):
        name = "run" if function is run_all else None
        group(app, "calibration").command(name)(function)


@talks_to_daemon
def run_all(
    output: _TableOutput = None,
    readings_per_element: _PlanSize = None,
    probes: _Probes = None,
    as_json: JsonOption = False,
) -> None:
    """Measure the antenna, fit a table and put it in force: `measure` and `fit` in one."""
    _check_output(output, ".npz")
    taken = _measure(None, readings_per_element=readings_per_element, probes=probes)
    with connect() as client, progress_bar("Fitting") as (show, _):
        table = client.fit_calibration(taken["readings"], on_progress=show)
    _hand_over(table, output, load=True, as_json=as_json)


@talks_to_daemon
def measure(
    plan: Annotated[str | None, typer.Option(help="random (default), together, or single.")] = None,
    readings_per_element: _PlanSize = None,
    levels: Annotated[
        int | None, typer.Option(help="States to visit. Default: 32 together, 8 single.")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="Seeds the random patterns.")] = None,
    probe_position_m: ProbeOption = None,
    probes: _Probes = None,
    resume: Annotated[
        str | None, typer.Option(metavar="NAME", help="Finish these readings instead.")
    ] = None,
    estimate_only: Annotated[
        bool, typer.Option("--estimate-only", help="Say how long it would take, and stop.")
    ] = False,
    shared_clock: receiving.ClockOption = None,
    drive_mw: receiving.DriveOption = None,
    source: receiving.SourceOption = None,
    run: receiving.RunOption = None,
    wait_s: receiving.WaitOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure the antenna by analyser, simulator or receiver. Ctrl-C keeps what was read."""
    result = _measure(
        receiving.program_as_receiver(run, wait_s),
        shared_clock=shared_clock,
        drive_mw=drive_mw,
        source=source,
        wait_s=wait_s,
        plan=plan,
        readings_per_element=readings_per_element,
        levels=levels,
        seed=seed,
        probes=probes,
        resume=resume,
        estimate_only=estimate_only,
        **_positions(probe_position_m),
    )
    if as_json:
        print_json(result)
    elif not estimate_only:
        _print_readings([result])
        print("Next: dmactl calibration fit --output table.npz --load")


@talks_to_daemon
def readings(
    name: NameArgument = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Save them as this `.jsonl` file.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """List the raw readings that the daemon keeps, or save one set."""
    _check_output(output, ".jsonl")
    with connect() as client:
        if output is not None:
            fetched = client.call("calibration.readings", readings=name)
            with writing(output):
                output.write_bytes(fetched["content"].encode())
            name = fetched["readings"]
        listed = client.call("calibration.list")["readings"]
    listed = [entry for entry in listed if name in (None, entry["readings"])]
    if name and not listed:
        raise InvalidError(f"the daemon keeps no readings named {name!r}")
    if as_json:
        print_json({"readings": listed})
    else:
        _print_readings(listed)


@talks_to_daemon
def fit(
    name: NameArgument = None,
    output: _TableOutput = None,
    load: Annotated[bool, typer.Option("--load", help="Put the table in force.")] = False,
    file: Annotated[
        Path | None, typer.Option(help="Fit this file of readings here, without the daemon.")
    ] = None,
    probe_position_m: ProbeOption = None,
    model: Annotated[
        str | None, typer.Option(help="auto (default), independent strips, or the whole aperture.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Fit each element's response, and their coupling, to readings."""
    if output is None and not load:
        raise InvalidError("give --output table.npz, --load, or both")
    if name is not None and file is not None:
        raise InvalidError("give the name of readings or --file, not both")
    _check_output(output, ".npz")
    options: dict[str, Any] = _positions(probe_position_m) | ({"model": model} if model else {})
    with progress_bar("Fitting") as (show, _):
        if file is not None:
            table = _fit_file(file, options, show)
        else:
            with connect() as client:
                table = client.fit_calibration(name, on_progress=show, **options)
    _hand_over(table, output, load, as_json)


def _hand_over(table: "CalibrationTable", output: Path | None, load: bool, as_json: bool) -> None:
    """Save a fitted table, put it in force, and say how good it is."""
    from dmactl.testbed.fitting import fit_warnings, is_no_better

    if output is not None:
        with writing(output):
            table.save(output)
    warnings, generation = fit_warnings(table), None
    print_warnings(warnings)
    if load and is_no_better(table) and sys.stdin.isatty():
        load = typer.confirm("Load it all the same?", err=True)
    if load:
        with connect() as client:
            loaded = client.load_table(table)
        print_warnings([text for text in loaded["warnings"] if text not in warnings])
        warnings, generation = loaded["warnings"], loaded["generation"]
    print_summary(table, as_json, {"warnings": warnings, "generation": generation})
    if output is not None and not as_json:
        print(f"Wrote {printable(output)}")
    if load and not as_json:
        _print_loaded(table.identifier)


@talks_to_daemon
def load(
    table: Annotated[Path, typer.Argument(help="A calibration table, `.npz`.")],
    as_json: JsonOption = False,
) -> None:
    """Put a table in force in the running daemon. The antenna goes safe."""
    with connect() as client:
        loaded = client.load_table(table)
    print_warnings(loaded["warnings"])
    if as_json:
        print_json(loaded)
    else:
        _print_loaded(loaded["table"])


def _measure(receiver: Callable[[Any], Any] | None, **options: Any) -> dict[str, Any]:
    with connect() as client, progress_bar("Measuring") as (show, pause):

        def move_cable(feed: int) -> None:
            pause()
            question = f"Connect the cable to feed {feed} and press Enter"
            typer.prompt(question, "", show_default=False, err=True)

        return client.measure_calibration(
            receiver, on_start=_announce, on_progress=show, move_cable=move_cable, **options
        )


def _fit_file(
    path: Path, options: dict[str, Any], show: Callable[[dict[str, Any]], None]
) -> "CalibrationTable":
    from dmactl.testbed.fitting import fit_readings
    from dmactl_calibration import TableError
    from dmactl_calibration.readings import readings_from_bytes
    from dmactl_fileio.limits import MOST_TEXT_BYTES
    from dmactl_fileio.text import read_text

    try:
        taken = readings_from_bytes(read_text(path, InvalidError, MOST_TEXT_BYTES).encode())
    except TableError as error:
        raise InvalidError(f"{path}: {error}") from None
    return fit_readings(taken, progress=lambda fraction: show({"progress": fraction}), **options)


def _positions(texts: list[str] | None) -> dict[str, Any]:
    places_m = [parse_numbers("--probe-position-m", text, "X,Y,Z") for text in texts or []]
    if len(places_m) > 1:
        return {"probes_m": places_m}
    return {"probe_position_m": places_m[0]} if places_m else {}


def _check_output(path: Path | None, suffix: str) -> None:
    """Before the work, not after it."""
    if path is not None and path.suffix.lower() != suffix:
        raise InvalidError(f"{path}: the name must end in {suffix}")
    if path is not None and not path.parent.is_dir():
        raise InvalidError(f"{path}: there is no folder {path.parent}")


def _announce(started: dict[str, Any]) -> None:
    count = started["planned"] - started["taken"]
    print(f"{count} readings, about {duration(started['estimated_s'])}", file=sys.stderr)
    if started["job"]:
        print(
            f"If it stops, go on with: dmactl calibration measure --resume {started['readings']}",
            file=sys.stderr,
        )


def _print_readings(entries: list[dict[str, Any]]) -> None:
    rows = [
        [entry["readings"], entry["error"], None, None, None]
        if "error" in entry
        else [
            entry["readings"],
            entry["plan"],
            f"{entry['taken']} of {entry['planned']}",
            entry["drift_db"] and f"{entry['drift_db']:.1f} dB",
            entry["instrument"],
        ]
        for entry in entries
    ]
    print_table(["Readings", "Plan", "Taken", "Drift", "Instrument"], rows)


def _print_loaded(identifier: str) -> None:
    print(f"Table {identifier} is in force. The antenna is safe until you reconfigure.")
