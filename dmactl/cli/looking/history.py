"""`dmactl history`: what was on the antenna, when, and at whose request."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dmactl.cli import display
from dmactl.cli.common import (
    JsonOption,
    group,
    print_json,
    print_table,
    writing,
)
from dmactl.cli.connecting import connect, talks_to_daemon
from dmactl.errors import InvalidError
from dmactl_fileio.escaping import printable

if TYPE_CHECKING:
    from dmactl.client import Client

_SUMMARY = "List, show and export past changes, or apply one again."
_COLUMNS = (
    *("generation", "time", "time_unix_s", "command", "client", "table", "method", "delivery"),
    *("streams", "lowest_predicted_sinr_db", "radiated_power_mw", "drive_power_mw"),
)
_STATE_COLUMNS = ("generation", "strip", "element", "state", "re", "im")


def register(app: typer.Typer) -> None:
    history = group(app, "history", _SUMMARY)
    history.callback(invoke_without_command=True, no_args_is_help=False)(list_changes)
    history.info.no_args_is_help = False
    history.command("list", hidden=True)(list_changes)
    for command in (show, export, apply):
        history.command()(command)


@talks_to_daemon
def list_changes(
    context: typer.Context,
    limit: Annotated[int, typer.Option(min=1, help="How many changes to list.")] = 20,
    as_json: JsonOption = False,
) -> None:
    """List the latest changes, or show, export or apply them."""
    if context.invoked_subcommand is not None:
        context.default_map = {context.invoked_subcommand: {"as_json": as_json}}
        return
    with connect() as client:
        changes = client.history(limit)
    if as_json:
        print_json({"changes": changes})
        return
    rows = [
        [
            *(change["generation"], _local(change["time"]).strftime("%Y-%m-%d %H:%M:%S")),
            *(change[name] for name in ("command", "client", "table", "streams")),
            display.milliwatts(change["radiated_power_mw"]),
        ]
        for change in reversed(changes)
    ]
    print_table(["generation", "time", "command", "client", "table", "streams", "radiated"], rows)
    _warn_of_gaps(changes)


@talks_to_daemon
def show(
    generation: Annotated[int | None, typer.Argument(help="The change to show.")] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Or the one in force then, as in 2026-03-01T14:05:30."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Show one change. With --json, its whole request, pattern and precoders."""
    if (generation is None) == (at is None):
        raise InvalidError("give a generation or --at TIME, one of the two")
    at_unix_s = None if at is None else _unix_s(at)
    with connect() as client:
        entry = client.history_entry(generation, at_unix_s=at_unix_s)
    if as_json:
        print_json(entry)
        return
    print(printable(f"{_iso(entry['time'])}  {entry['command']} from {entry['client']}") + "\n")
    display.show_solution(entry["solution"], False)


@talks_to_daemon
def export(
    output: Annotated[Path, typer.Argument(help="A .csv, .tsv, .xlsx or .jsonl file.")],
    states: Annotated[
        bool, typer.Option("--states", help="A row for each element of each pattern.")
    ] = False,
    limit: Annotated[int | None, typer.Option(min=1, help="Only the latest changes.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Write the history, oldest first: a row for each change, or whole entries as .jsonl."""
    from dmactl.wire import to_json
    from dmactl_fileio.atomic import replacing
    from dmactl_fileio.sheets import write_sheet

    if output.suffix.lower() not in (".csv", ".tsv", ".xlsx", ".jsonl"):
        raise InvalidError(f"{output}: must end in .csv, .tsv, .xlsx or .jsonl")
    with connect() as client, writing(output):
        changes = client.history(limit)[::-1]
        dropped: list[int] = []
        entries = _entries(client, changes, dropped)
        if output.suffix.lower() == ".jsonl":
            with replacing(output, InvalidError) as stream:
                stream.writelines(to_json(entry) + b"\n" for entry in entries)
        elif states:
            write_sheet(output, _STATE_COLUMNS, _state_rows(entries))
        else:
            write_sheet(output, _COLUMNS, map(_summary_row, changes))
    count = len(changes) - len(dropped)
    if as_json:
        missing = len(dropped) + sum(change.get("missing_before") or 0 for change in changes)
        print_json({"file": str(output), "changes": count, "missing": missing})
        return
    print(f"Wrote {count} changes to {output}.")
    _warn_of_gaps(changes)
    if dropped:
        print(f"warning: {len(dropped)} more left the history while it was being read")


@talks_to_daemon
def apply(
    generation: Annotated[int, typer.Argument(help="The change whose pattern to set.")],
    as_json: JsonOption = False,
) -> None:
    """Put an earlier pattern and its precoders on the antenna again."""
    with connect() as client:
        display.show_solution(client.apply_again(generation), as_json)


def _warn_of_gaps(changes: list[dict[str, Any]]) -> None:
    for change in changes:
        if count := change.get("missing_before"):
            first, last = change["generation"] - count, change["generation"] - 1
            print(f"warning: generations {first} to {last} are missing from the history")


def _entries(
    client: "Client", changes: list[dict[str, Any]], dropped: list[int]
) -> Iterator[dict[str, Any]]:
    for change in changes:
        try:
            yield client.history_entry(change["generation"])
        except InvalidError:
            dropped.append(change["generation"])


def _summary_row(change: dict[str, Any]) -> list[Any]:
    sinr_db = [value for value in change["sinr_db"] or () if value is not None]
    cells = change | {
        "time": _iso(change["time"]),
        "time_unix_s": change["time"],
        "lowest_predicted_sinr_db": min(sinr_db, default=None),
    }
    return [cells[name] for name in _COLUMNS]


def _state_rows(entries: Iterator[dict[str, Any]]) -> Iterator[list[Any]]:
    import numpy as np

    for entry in entries:
        solution = entry["solution"]
        if solution.states is None:  # a job had the antenna
            continue
        for place, state in np.ndenumerate(solution.states):
            weight = solution.weights[place]
            yield [entry["generation"], *place, state, weight.real, weight.imag]


def _local(time_unix_s: float) -> datetime:
    return datetime.fromtimestamp(time_unix_s).astimezone()


def _iso(time_unix_s: float) -> str:
    return _local(time_unix_s).isoformat(timespec="microseconds")


def _unix_s(text: str) -> float:
    try:
        return datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        raise InvalidError(f"--at: must be like 2026-03-01T14:05:30, not {text!r}") from None
