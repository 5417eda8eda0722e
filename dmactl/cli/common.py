"""Options and output that the commands share. Keep imports light: every command loads this."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dmactl_fileio.escaping import printable

if TYPE_CHECKING:
    from rich.console import Console

_GROUPS = {"calibration": "Import, measure, fit, inspect and load calibration tables."}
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

ConfigOption = Annotated[Path, typer.Option("--config", "-c", help="The configuration file.")]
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


def config_or_default(path: Path | None) -> Path | None:
    """None, which stands for the paper's antenna, only if there is no ./dmactl.toml."""
    return DEFAULT_CONFIG if path is None and DEFAULT_CONFIG.exists() else path


@contextmanager
def writing(*paths: Path | None) -> Iterator[None]:
    """Says afterwards which of these files were there already."""
    existing = [path for path in paths if path is not None and path.exists()]
    yield
    for path in existing:
        print(f"note: overwrote the earlier {printable(path)}", file=sys.stderr)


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


def print_result(as_json: bool, value: dict[str, Any], sentence: str) -> None:
    if as_json:
        print_json(value)
    else:
        print(printable(sentence), flush=True)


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
