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
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from dmactl._version import __version__
from dmactl.cli import connecting
from dmactl.cli.common import report_error, report_warning
from dmactl.errors import DmactlError

_SUBJECTS = ("start", "serving", "looking", "testbed", "research", "admin")
_HELP_PANELS = {
    "Get started": "demo init check rehearse serve",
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
    key: connecting.KeyOption = None,
    lease: connecting.LeaseOption = None,
) -> None:
    """Beamforming and hardware control for a dynamic metasurface antenna. Try `dmactl demo`."""
    connecting.begin(key, lease)


def _with_bare_flags(params: list[Any]) -> list[Any]:
    """Typer would show `<bool>` after each, as if it took a value."""
    for param in params:
        if getattr(param, "is_flag", False):
            param.metavar = ""
    return params


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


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
    _use_own_classes(app)
    return app


def _use_own_classes(app: typer.Typer) -> None:
    app.info.cls = _Group
    for command in app.registered_commands:
        command.cls = _Command
    for group in app.registered_groups:
        assert group.typer_instance is not None
        _use_own_classes(group.typer_instance)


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
