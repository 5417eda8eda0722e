"""Options and output that the commands share. Keep imports light: every command loads this."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dmactl_fileio.escaping import printable

if TYPE_CHECKING:
    from rich.console import Console

    from dmactl.client import Client

_GROUPS = {"calibration": "Import, measure, fit, inspect and load calibration tables."}
_FIRST_CONTACT_S = 3.0
DEFAULT_CONFIG = Path("dmactl.toml")
# The daemon's remedies name its own parameters and commands. This is what to type for each, by
# the error's kind and the key of its data that tells it from others of that kind.
_AS_TYPED = {
    ("infeasible", "shortfall_db"): "--best-effort",
    ("leased", "holder"): "`dmactl lease acquire --take-over`",
    ("busy", "running"): "`dmactl jobs cancel` or `dmactl safe`",
    ("invalid", "taken"): "--replace",
    ("invalid", "not_stored"): "`dmactl beams list`",
    ("invalid", "not_learnt"): "`dmactl learnt list`",
}

ConfigOption = Annotated[
    Path | None,
    typer.Option("--config", "-c", help="Configuration file. Default: the paper's antenna."),
]
ConnectOption = Annotated[
    str | None,
    typer.Option(
        "--connect",
        envvar="DMACTL_CONNECT",
        metavar="ENDPOINT",
        help="The daemon's command endpoint. Default: tcp://127.0.0.1:5570.",
    ),
]
TimeoutOption = Annotated[
    float, typer.Option("--timeout-s", min=0.001, max=1e6, help="How long to wait for a reply.")
]
VariableOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which array of a `.mat` or `.npz` file to read.")
]
AxesOption = Annotated[
    str | None,
    typer.Option(metavar="NAME,...", help="The order of its axes, if their lengths do not tell."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]


def group(app: typer.Typer, name: str, summary: str | None = None) -> typer.Typer:
    """The sub-command group of this name, made on first use."""
    for existing in app.registered_groups:
        if existing.name == name and existing.typer_instance is not None:
            return existing.typer_instance
    created = typer.Typer(help=summary or _GROUPS[name], no_args_is_help=True)
    app.add_typer(created, name=name)
    return created


def connect_to(endpoint: str | None, timeout_s: float = 600.0) -> "Client":
    """A client whose daemon has answered, so that a wrong endpoint fails in seconds.

    It has the key file that DMACTL_KEY names, and the lease whose token is in DMACTL_LEASE.
    """
    from dmactl.client import Client
    from dmactl.errors import ForbiddenError, NoReplyError
    from dmactl.wire import DEFAULT_COMMANDS

    key = os.environ.get("DMACTL_KEY") or None
    client = Client(
        endpoint or DEFAULT_COMMANDS, timeout_s=timeout_s, name="dmactl command line", key=key
    )
    client._lease = os.environ.get("DMACTL_LEASE") or None
    try:
        client.status(timeout_s=min(timeout_s, _FIRST_CONTACT_S))
    except ForbiddenError as error:
        raise ForbiddenError(f"{error} (DMACTL_KEY names the key file)") from None
    except NoReplyError:
        other_key = f", or {key} is for another daemon" if key else ""
        raise NoReplyError(
            f"no daemon answers at {client.endpoint}{other_key}; start one with `dmactl serve`, or "
            "give --connect"
        ) from None
    return client


def console() -> "Console":
    """Prints text as it is: names from users are never read as markup."""
    from rich.console import Console

    width = None if sys.stdout.isatty() else 200
    return Console(markup=False, highlight=False, emoji=False, width=width)


def print_table(headers: list[str], rows: list[list[Any]]) -> None:
    from rich import box
    from rich.table import Table

    table = Table(*headers, box=box.SIMPLE_HEAD, show_edge=False, show_header=any(headers))
    for row in rows:
        table.add_row(*("-" if cell is None else printable(cell) for cell in row))
    console().print(table)


def print_json(value: Any) -> None:
    from dmactl.wire import to_json

    print(to_json(value).decode(), flush=True)


def report_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """In place of `warnings.showwarning`, which would add a line of our source."""
    print(f"warning: {printable(message)}", file=sys.stderr)


def report_error(error: Exception) -> None:
    message = str(error)
    if isinstance(error, OSError) and error.filename:
        message = f"{error.filename}: {error.strerror}"
    kind, data = getattr(error, "kind", "invalid"), getattr(error, "data", {})
    if "--json" in sys.argv:
        print_json({"error": data | {"kind": kind, "message": message}})
    for (its_kind, key), typed in _AS_TYPED.items():
        if kind == its_kind and data.get(key) is not None:
            message += f" (on the command line: {typed})"
    print("error: " + "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
