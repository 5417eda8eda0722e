"""The command line. Each module with a `register` function adds its commands."""

import io
import os
import pkgutil
import sys
from importlib import import_module
from typing import Annotated

import typer

from dmactl._version import __version__
from dmactl.errors import DmactlError


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dmactl {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Beamforming and hardware control for a dynamic metasurface antenna. Try `dmactl demo`."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        name="dmactl",
        callback=_options,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for module in pkgutil.iter_modules(__path__):
        if register := getattr(import_module(f"{__name__}.{module.name}"), "register", None):
            register(app)
    return app


def main() -> None:
    # BLAS reads these as numpy loads. On matrices this small, more threads are slower.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name or a unit may be beyond the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(prog_name="dmactl")
    except (DmactlError, OSError, ValueError) as error:
        # A bare ValueError is a fault of ours; the outer packages raise subclasses for the user's.
        if type(error) is ValueError:
            raise
        from dmactl.cli.common import report_error

        report_error(error)
        sys.exit(1)
