"""`dmactl init` and `dmactl check`: write a configuration file, and validate one."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from dmactl.cli.common import DEFAULT_CONFIG
from dmactl.cli.display import describe_aperture
from dmactl.errors import InvalidError
from dmactl_fileio.escaping import printable


def register(app: typer.Typer) -> None:
    app.command()(init)
    app.command()(check)


def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = DEFAULT_CONFIG,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Write a commented configuration to start from."""
    if path.exists() and not force:
        raise InvalidError(f"{path} exists; give another name, or --force to replace it")
    path.write_bytes(files("dmactl.config").joinpath("template.toml").read_bytes())
    print(f"Wrote {path}. Edit it, then run: dmactl serve --config {path}")


def check(
    path: Annotated[Path | None, typer.Argument(help="The same as --config.")] = None,
    config: Annotated[
        Path, typer.Option("--config", "-c", help="The configuration file.")
    ] = DEFAULT_CONFIG,
    probe: Annotated[bool, typer.Option(help="Also open and identify each instrument.")] = True,
) -> None:
    """Validate a configuration and its table, and probe its boards and instruments."""
    from dmactl.cli.testbed.hardware import probe_hardware
    from dmactl.config import load_config
    from dmactl.testbed.antenna import amplifier_warnings, check_table, configured_table
    from dmactl.testbed.backends import make_backend

    settings = load_config(path or config)
    table = configured_table(settings)
    warnings = check_table(settings, make_backend(settings, table), table)
    print(
        f"{path or config} is valid: {describe_aperture(settings.aperture.model_dump())}, "
        f"{table.state_count} states, {'emulated ' * settings.is_emulated}{settings.backend.kind}"
    )
    for warning in warnings + amplifier_warnings(settings):
        print(f"warning: {printable(warning)}")
    if not probe_hardware(settings, probe):
        raise typer.Exit(1)
