"""The short commands that talk to a running daemon."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from dmactl.cli import display
from dmactl.cli.common import JsonOption, print_json
from dmactl.cli.connecting import connect, lease_token, talks_to_daemon
from dmactl.errors import InvalidError, NoReplyError


def register(app: typer.Typer) -> None:
    for command in (status, current, apply, safe, measure, watch, call):
        app.command()(command)


@talks_to_daemon
def status(as_json: JsonOption = False) -> None:
    """Show the daemon's antenna, links, lease and jobs."""
    with connect(3.0) as client:
        (print_json if as_json else display.print_status)(client.status())


@talks_to_daemon
def current(as_json: JsonOption = False) -> None:
    """Show the solution last applied."""
    with connect() as client:
        display.show_solution(client.current(), as_json)


@talks_to_daemon
def apply(
    file: Annotated[
        Path,
        typer.Argument(help="A saved solution, or JSON with `states`."),
    ],
    as_json: JsonOption = False,
) -> None:
    """Set a pattern from a file, such as the output of `dmactl plan --json`."""
    from dmactl.solution import Solution
    from dmactl_fileio.text import read_json

    saved = read_json(file, InvalidError) if file.suffix.lower() == ".json" else None
    if not isinstance(saved, dict) or "format" in saved:
        saved = Solution.load(file).to_dict()
    if saved.get("states") is None:
        raise InvalidError(f"{file}: has no states")
    with connect() as client:
        status = client.status()
        for name, in_force in (("table", status["table"]["id"]), ("aperture", status["aperture"])):
            if saved.get(name) is not None and _differs(saved[name], in_force):
                raise InvalidError(
                    f"{file}: was made for another {name} than the one in force; go back to that "
                    f"{name}, or solve again"
                )
        has_tones = saved.get("tone_precoders") is not None
        sent = ("offsets_hz", "tone_precoders") if has_tones else ("precoders",)
        pattern = {key: saved.get(key) for key in ("states", *sent)}
        reply = client._control("apply", **pattern, users=_placed(saved.get("users")))
    applied = Solution.from_dict(reply)
    if saved.get("added_power_db") is not None and applied.sinr_db is not None:
        applied.warnings.append(
            "these precoders were trimmed to a measurement, which this prediction from the table "
            "does not know of; measure to see what the users get"
        )
    display.show_solution(applied, as_json)


def _differs(saved: Any, in_force: Any) -> bool:
    if not isinstance(saved, dict) or not isinstance(in_force, dict):
        return bool(saved != in_force)
    return any(saved.get(key, value) != value for key, value in in_force.items())


def _placed(users: Any) -> Any:
    """A saved solution holds no measured channels, so users that had one cannot be served again."""
    keys = ("range_m", "position_m", "channel", "learnt")
    if isinstance(users, list) and not all(
        isinstance(user, dict) and any(key in user for key in keys) for user in users
    ):
        return None
    return users


@talks_to_daemon
def safe(as_json: JsonOption = False) -> None:
    """Set the safe pattern and withdraw the precoders, overtaking everything else."""
    with connect() as client:
        display.show_solution(client.safe(), as_json)


@talks_to_daemon
def measure(as_json: JsonOption = False) -> None:
    """Show what the users being served receive, beside what was predicted."""
    with connect() as client:
        measurement = client._control("measure")
        if as_json:
            print_json(measurement)
        else:
            display.print_users(client.current())


@talks_to_daemon
def watch(
    count: Annotated[int | None, typer.Option(min=1, help="Stop after this many events.")] = None,
    heartbeats: Annotated[bool, typer.Option("--heartbeats", help="Show these too.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Print the daemon's events, one a line, beginning with a snapshot of its state."""
    shown, silent = 0, False
    with connect(10.0) as client, client.events() as events:
        while shown != count:
            try:
                event, silent = events.next(), False
            except NoReplyError as error:
                if count is not None:
                    raise
                if not silent:
                    print(f"{error}; waiting for the daemon to return", file=sys.stderr)
                silent = True
                continue
            if event.kind == "heartbeat" and not heartbeats:
                continue
            shown += 1
            if as_json:
                print_json(event.data)
            else:
                print(display.event_line(event.data), flush=True)


@talks_to_daemon
def call(
    method: Annotated[str, typer.Argument(help="A socket command, such as rpc.discover.")],
    params: Annotated[str, typer.Argument(help="Its parameters, as a JSON object.")] = "{}",
    as_json: JsonOption = False,
) -> None:
    """Send any socket command, and print its result as JSON, with or without --json."""
    try:
        keys = json.loads(params)
    except json.JSONDecodeError as error:
        raise InvalidError(f"the parameters are not valid JSON: {error}") from None
    if not isinstance(keys, dict):
        raise InvalidError("the parameters must be a JSON object")
    with connect() as client:
        if lease_token() and _takes_lease(client.call("rpc.discover"), method):
            keys = {"lease": lease_token()} | keys
        print_json(client.call(method, **keys))


def _takes_lease(document: dict[str, Any], method: str) -> bool:
    params = (entry["params"] for entry in document["methods"] if entry["name"] == method)
    return any(each["name"] == "lease" for each in next(params, ()))
