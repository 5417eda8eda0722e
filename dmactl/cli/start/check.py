"""`dmactl check`: validate a configuration, and say how it was understood."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dmactl.cli.common import DEFAULT_CONFIG, ConfigOption, print_table
from dmactl.cli.display import describe_aperture
from dmactl.errors import StorageError
from dmactl_fileio.escaping import printable

if TYPE_CHECKING:
    from dmactl.config import Config
    from dmactl.model import Aperture
    from dmactl_calibration import CalibrationTable


def register(app: typer.Typer) -> None:
    app.command()(check)


def check(
    path: Annotated[Path | None, typer.Argument(help="The same as --config.")] = None,
    config: ConfigOption = DEFAULT_CONFIG,
    probe: Annotated[bool, typer.Option(help="Also open and identify each instrument.")] = True,
) -> None:
    """Validate a configuration and its table, and probe its boards and instruments."""
    from dmactl.cli.testbed.hardware import probe_hardware
    from dmactl.config import load_config

    settings = load_config(path or config)
    print_understanding(f"{path or config} is valid", settings, *examined(settings))
    if not probe_hardware(settings, probe):
        raise typer.Exit(1)


def examined(config: "Config") -> tuple["CalibrationTable", list[str]]:
    """The table in force, and warnings. Raises `InvalidError` where the daemon would."""
    from dmactl.service.storage.in_force import table_in_force
    from dmactl.testbed.antenna import check_table, configured_table
    from dmactl.testbed.backends import make_backend
    from dmactl.testbed.plausibility import amplifier_warnings

    configured = configured_table(config)
    try:
        table, warnings = table_in_force(config)
    except StorageError as error:
        table, warnings = configured, [str(error)]
    warnings += check_table(config, make_backend(config, configured), table)
    return table, warnings + amplifier_warnings(config)


def print_understanding(
    title: str, config: "Config", table: "CalibrationTable", warnings: list[str]
) -> None:
    print(
        f"{printable(title)}: {describe_aperture(config.aperture.model_dump())}, "
        f"{table.state_count} states, {'emulated ' * config.is_emulated}{config.backend.kind}"
    )
    print_table(["", ""], [*_geometry(config.aperture), *_elements(config, table)])
    for warning in warnings:
        print(f"warning: {printable(warning)}")


def _geometry(aperture: "Aperture") -> list[list[str]]:
    from dmactl.testbed.plausibility import guide_index

    along = aperture.element_spacing_m / aperture.wavelength_m
    across = aperture.strip_spacing_m / aperture.wavelength_m
    length, width = along * aperture.elements_per_strip, across * aperture.strips
    loss_db = 8.686 * aperture.attenuation_per_m * length * aperture.wavelength_m
    return [
        ["wavelength", f"{aperture.wavelength_m * 1e3:.4g} mm"],
        ["spacing", f"{along:.3g} wavelengths along a strip, and {across:.3g} between strips"],
        ["size", f"{length:.3g} by {width:.3g} wavelengths"],
        ["near field", f"out to {aperture.fraunhofer_distance_m:.3g} m"],
        [
            "guide index",
            f"{guide_index(aperture):.3g}, with {loss_db:.2g} dB of loss along a strip",
        ],
    ]


def _elements(config: "Config", table: "CalibrationTable") -> list[list[str]]:
    from dmactl.testbed.antenna import safe_states
    from dmactl.testbed.assumed import ASSUMED_ORIGINS
    from dmactl_calibration.inspection import off_code

    rows = [["table", f"{table.identifier}, {table.origin or 'origin unknown'}"]]
    if table.bias_v is not None:
        rows.append(["bias", f"{table.bias_v.min():.4g} to {table.bias_v.max():.4g} V"])
    if (code := off_code(table)) is not None:
        source = "assumed" if config.calibration.off_code is None else "as you stated"
        source = source if table.origin in ASSUMED_ORIGINS else "from the table"
        rows.append(["polarity", f"code {code} is off, {source}"])
    safe = safe_states(config, table)
    sent = table.codes_for(safe) if table.bias_v is None else table.bias_for(safe)
    assert sent is not None
    span = " to ".join(dict.fromkeys(f"{value:.5g}" for value in (sent.min(), sent.max())))
    return [*rows, ["safe pattern", f"code {span}" if table.bias_v is None else f"{span} V"]]
