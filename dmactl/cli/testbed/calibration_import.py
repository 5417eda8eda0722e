"""`dmactl calibration import`: a table from measured or simulated files, without a daemon."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dmactl.cli.common import JsonOption, group, writing
from dmactl.cli.lists import parse_numbers
from dmactl.cli.testbed.calibration_files import print_summary, print_warnings
from dmactl.errors import InvalidError
from dmactl_fileio.escaping import printable

if TYPE_CHECKING:
    from dmactl.model import Aperture
    from dmactl.model.schema import Complexes
    from dmactl_calibration.importing import Dac

_DAC = "Resampling onto a DAC"
_FOLDER = "Folders of sweeps"
_DOUBT = "When a file has two readings"
_ELEMENTS = "Data measured element by element"


def register(app: typer.Typer) -> None:
    group(app, "calibration").command("import")(import_files)


def _option(panel: str | None, summary: str, metavar: str | None = None) -> Any:
    return typer.Option(help=summary, metavar=metavar, rich_help_panel=panel, show_default=False)


def import_files(
    source: Annotated[
        Path, typer.Argument(help="A folder of sweeps, or a sheet, export or file of arrays.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The table to write, `.npz`.")],
    frequency_hz: Annotated[
        float | None, _option(None, "The table's frequency. Default: that of --config.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option("--config", "-c", help="The antenna that was measured.")
    ] = None,
    parameter: Annotated[
        str | None, _option(None, "The S-parameter. Default: S21, or S11 of one port.", "S21")
    ] = None,
    column: Annotated[
        list[str] | None,
        _option(None, "What a column holds, such as `Vc=bias_v`. Repeatable.", "HEADING=MEANING"),
    ] = None,
    lookup: Annotated[
        Path | None, _option(None, "A sheet with the bias or code of each swept value.", "FILE")
    ] = None,
    sheet: Annotated[str | None, _option(_DOUBT, "The worksheet to read.", "TITLE")] = None,
    axes: Annotated[
        str | None, _option(_DOUBT, "An array's axes, such as `frequency,state`.", "NAME,...")
    ] = None,
    select: Annotated[
        list[str] | None,
        _option(_DOUBT, "Keep one value of another swept variable. Repeatable.", "NAME=VALUE"),
    ] = None,
    average: Annotated[
        bool,
        typer.Option("--average", help="Average what shares a setting.", rich_help_panel=_DOUBT),
    ] = False,
    code_base: Annotated[
        int | None, _option(_DOUBT, "Whether codes such as 10 are binary.", "2|10")
    ] = None,
    bias_range: Annotated[
        str | None, _option(_DAC, "Volts at code 0 and at the last code.", "LO:HI")
    ] = None,
    levels: Annotated[int | None, _option(_DAC, "How many codes the DAC has.")] = None,
    drop_unmeasured: Annotated[
        bool,
        typer.Option(
            "--drop-unmeasured", help="Leave out levels beyond the data.", rich_help_panel=_DAC
        ),
    ] = False,
    manifest: Annotated[
        Path | None, _option(_FOLDER, "A sheet that lists each file and its bias, code or state.")
    ] = None,
    name_pattern: Annotated[
        str | None, _option(_FOLDER, "How to read file names, such as `run*_{bias_v}V`.", "PATTERN")
    ] = None,
    background: Annotated[
        list[Path] | None,
        _option(_FOLDER, "A sweep to subtract. Repeat to subtract the mean.", "FILE"),
    ] = None,
    gate_ns: Annotated[
        str | None, _option(_FOLDER, "Keep what arrives between these times.", "START:STOP")
    ] = None,
    remove_guide: Annotated[
        bool,
        typer.Option(
            "--remove-guide", help="Divide out the guided wave.", rich_help_panel=_ELEMENTS
        ),
    ] = False,
    probe_position_m: Annotated[
        str | None, _option(_ELEMENTS, "Divide out the path to a probe here.", "X,Y,Z")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Make a table from the files of an analyser, a solver, a spreadsheet or MATLAB."""
    from dmactl_calibration.importing import ImportOptions, TableWarning, import_table

    if output.suffix.lower() != ".npz":
        raise InvalidError(f"{output}: a table's name must end in .npz")
    aperture = _aperture_in(config)
    start_ns, stop_ns = parse_numbers("--gate-ns", gate_ns or "0:0", "START:STOP")
    options = ImportOptions(
        frequency_hz=aperture.frequency_hz if aperture and frequency_hz is None else frequency_hz,
        parameter=parameter,
        dac=_dac(bias_range, levels, drop_unmeasured),
        aperture=aperture.model_dump() if aperture else None,
        path_gain=_path_gain(aperture, remove_guide, probe_position_m),
        columns={h: name.lower() for h, name in _pairs("--column", column, "Vc=bias_v").items()},
        worksheet=sheet,
        axes=axes,
        lookup=lookup,
        select=_pairs("--select", select, "gap=0.3"),
        average=average,
        code_base=code_base,
        manifest=manifest,
        name_pattern=name_pattern,
        background=background or (),
        gate_s=(start_ns / 1e9, stop_ns / 1e9) if gate_ns else None,
    )
    with warnings.catch_warnings(record=True) as caught, _account() as understood:
        warnings.simplefilter("always", TableWarning)
        try:
            table = import_table(source, options)
        finally:
            messages = list(dict.fromkeys(str(each.message) for each in caught))
            print_warnings(messages)
    with writing(output):
        table.save(output)
    if not as_json:
        print(*map(printable, understood), "", sep="\n")
    print_summary(table, as_json, {"understood": understood, "warnings": messages})
    if not as_json:
        print(f"Wrote {printable(output)}")


def _pairs(option: str, texts: list[str] | None, example: str) -> dict[str, str]:
    if wrong := [text for text in texts or () if "=" not in text]:
        raise InvalidError(f"{option} takes a pair such as {example}, not {wrong[0]!r}")
    return {text.rpartition("=")[0]: text.rpartition("=")[2].strip() for text in texts or ()}


@contextmanager
def _account() -> Iterator[list[str]]:
    """The lines in which an import says how it understood its input."""
    from dmactl_calibration.importing.notices import account

    lines: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        lines.append(record.getMessage())
        return False

    account.setLevel(logging.INFO)
    account.addFilter(keep)
    try:
        yield lines
    finally:
        account.removeFilter(keep)


def _dac(bias_range: str | None, levels: int | None, drop_unmeasured: bool) -> "Dac | None":
    from dmactl_calibration.importing import Dac

    if levels is None:
        if bias_range is not None or drop_unmeasured:
            raise InvalidError("to resample, also give --levels, the number of the DAC's codes")
        return None
    if bias_range is None:
        return Dac(levels, None, drop_unmeasured)
    first_v, last_v = parse_numbers("--bias-range", bias_range, "LO:HI")
    return Dac(levels, (first_v, last_v), drop_unmeasured)


def _aperture_in(config: Path | None) -> "Aperture | None":
    if config is None:
        return None
    from dmactl.config import load_config

    return load_config(config).aperture


def _path_gain(aperture: "Aperture | None", guide: bool, probe: str | None) -> "Complexes | None":
    import numpy as np

    if not guide and probe is None:
        return None
    if aperture is None:
        raise InvalidError("to remove the guide or a probe's path, give the antenna with --config")
    gain = np.ones(aperture.shape, dtype=np.complex128)
    if guide:
        gain *= aperture.guide()
    if probe is not None:
        gain *= aperture.channel(parse_numbers("--probe-position-m", probe, "X,Y,Z"))
    return gain
