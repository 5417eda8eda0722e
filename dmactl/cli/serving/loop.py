"""`dmactl trim` and `dmactl close-loop`: correct precoders from what users receive."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from dmactl.cli.common import (
    AxesOption,
    JsonOption,
    VariableOption,
    print_json,
    report_warning,
)
from dmactl.cli.connecting import connect, talks_to_daemon
from dmactl.cli.display import show_solution
from dmactl.cli.receiving import RunOption, program_as_receiver
from dmactl_fileio.escaping import printable

_MaxAdded = Annotated[float | None, typer.Option(help="Most power to add. Default: 20.")]
_Margin = Annotated[float | None, typer.Option(help="Aim this far above the targets.")]
_BestEffort = Annotated[bool, typer.Option("--best-effort", help="Serve what can be served.")]


def register(app: typer.Typer) -> None:
    app.command()(trim)
    app.command()(close_loop)


@talks_to_daemon
def trim(
    file: Annotated[
        Path,
        typer.Argument(
            help="In √mW: a table of `user,stream,re,im` and perhaps `tone`, JSON with "
            "`received`, or an array in .mat, .npy or .npz."
        ),
    ],
    generation: Annotated[int | None, typer.Option(help="Refuse if it is not in force.")] = None,
    variable: VariableOption = None,
    axes: AxesOption = None,
    max_added_db: _MaxAdded = None,
    margin_db: _Margin = None,
    best_effort: _BestEffort = False,
    as_json: JsonOption = False,
) -> None:
    """Correct the precoders from what your receivers measured."""
    from dmactl.files.measurements import read_received
    from dmactl.files.plain_arrays import Choice
    from dmactl.solution import Solution

    received, in_file = read_received(file, Choice(variable, axes))
    if None not in (generation, in_file) and generation != in_file:
        report_warning(f"{file}: names generation {in_file}, which --generation overrides")
    with connect() as client:
        reply = client._control(
            "trim",
            received=received,
            generation=in_file if generation is None else generation,
            max_added_db=max_added_db,
            margin_db=margin_db,
            best_effort=best_effort or None,
        )
    if as_json:
        print_json(reply)
        return
    show_solution(Solution.from_dict(reply), as_json=False)
    note = reply["loop"]["message"] if "loop" in reply else "measured values precede the trim"
    print(f"\nNote: {printable(note)}.")


@talks_to_daemon
def close_loop(
    source: Annotated[
        str | None, typer.Option(help="simulator, analyser, or receiver to wait for your own.")
    ] = None,
    run: RunOption = None,
    tolerance_db: Annotated[float, typer.Option(help="A shortfall that counts as met.")] = 0.5,
    max_rounds: Annotated[int, typer.Option(help="Measurements in a row.")] = 5,
    max_added_db: _MaxAdded = None,
    margin_db: _Margin = None,
    best_effort: _BestEffort = False,
    pilots: Annotated[int, typer.Option(help="Symbols that a simulated user averages.")] = 100,
    watch_s: Annotated[float | None, typer.Option(help="Then correct drift, this often.")] = None,
    wait_s: Annotated[float, typer.Option(help="How long to wait for your receiver.")] = 300.0,
    as_json: JsonOption = False,
) -> None:
    """Measure and trim until the measured targets are met. Exits with 1 if they are not."""
    shown: set[float] = set()

    def show_rounds(status: dict[str, Any]) -> None:
        nonlocal shown
        rounds = status["result"]["rounds"]
        for entry in (entry for entry in rounds if entry["time"] not in shown):
            sinr = " ".join(f"{value:.2f}" for value in entry["measured_sinr_db"])
            power = f"power {entry['added_power_db']:+.2f} dB"
            print(f"generation {entry['generation']}: measured {sinr} dB, {power}", flush=True)
        if not shown and not rounds and status["result"]["source"] == "receiver":
            print("Waiting for `dmactl trim` or your receiver ...", file=sys.stderr)
        shown = {entry["time"] for entry in rounds} or {0.0}

    with connect() as client:
        report = client.close_loop(
            program_as_receiver(run, wait_s),
            on_progress=None if as_json else show_rounds,
            source=source,
            tolerance_db=tolerance_db,
            max_rounds=max_rounds,
            max_added_db=max_added_db,
            margin_db=margin_db,
            best_effort=best_effort or None,
            pilots=pilots,
            watch_s=watch_s,
            wait_s=wait_s,
        )
    if as_json:
        print_json(vars(report))
    else:
        print(f"{report.outcome}: {printable(report.message)}")
    raise typer.Exit(0 if report.converged else 1)
