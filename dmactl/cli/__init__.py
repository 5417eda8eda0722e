"""The command line, with a folder for each panel of its help.

Every module in those folders has a `register` function that adds its commands. All of them are
loaded to show the help, so they import numpy and the rest inside their functions.
"""

import io
import os
import pkgutil
import sys
import warnings
from importlib import import_module
from typing import Annotated

import typer

from dmactl._version import __version__
from dmactl.cli.common import report_error, report_warning
from dmactl.errors import DmactlError

_SUBJECTS = ("start", "serving", "looking", "testbed", "research", "admin")
_HELP_PANELS = {
    "Get started": "demo init check serve",
    "Serve users": "plan reconfigure apply safe measure trim close-loop beams call",
    "Learn users": "sound learn focus learnt",
    "Look": "status current watch monitor plot save history",
    "Testbed": "emulate hardware calibration",
    "Research": "study files",
    "Share and administer": "lease jobs keys backup restore reload systemd",
}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dmactl {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
    key: Annotated[
        str | None,
        typer.Option(envvar="DMACTL_KEY", metavar="FILE", help="A key from `dmactl keys add`."),
    ] = None,
    lease: Annotated[
        str | None,
        typer.Option(envvar="DMACTL_LEASE", metavar="TOKEN", help="From `dmactl lease acquire`."),
    ] = None,
) -> None:
    """Beamforming and hardware control for a dynamic metasurface antenna. Try `dmactl demo`."""
    os.environ.update(DMACTL_KEY=key or "", DMACTL_LEASE=lease or "")  # `connect_to` reads them


def build_app() -> typer.Typer:
    app = typer.Typer(
        name="dmactl",
        callback=_options,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for subject in _SUBJECTS:
        package = import_module(f"{__name__}.{subject}")
        for module in pkgutil.iter_modules(package.__path__):
            if not module.ispkg:
                import_module(f"{package.__name__}.{module.name}").register(app)
    _arrange_help(app)
    return app


def _arrange_help(app: typer.Typer) -> None:
    """A command that `_HELP_PANELS` does not name comes last."""
    panels = {name: title for title, names in _HELP_PANELS.items() for name in names.split()}
    ranks = {name: rank for rank, name in enumerate(panels)}
    for command in app.registered_commands:
        command.name = command.name or getattr(command.callback, "__name__", "").replace("_", "-")
        command.rich_help_panel = panels.get(command.name)
    for group in app.registered_groups:
        group.rich_help_panel = panels.get(str(group.name))
    app.registered_commands.sort(key=lambda command: ranks.get(str(command.name), len(ranks)))


def main() -> None:
    # BLAS reads these as numpy loads. On matrices this small, more threads are slower.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name or a unit may be beyond the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.showwarning = report_warning
    try:
        build_app()(prog_name="dmactl")
    except (DmactlError, OSError, ValueError) as error:
        # A bare ValueError is a fault of ours; the outer packages raise subclasses for the user's.
        if type(error) is ValueError:
            raise
        report_error(error)
        sys.exit(1)
