"""`dmactl calibration export` and `show`, and the summary of a table that others print too."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dmactl.cli.common import JsonOption, group, print_json, print_result, print_table, writing
from dmactl.cli.connecting import connect, talks_to_daemon
from dmactl.errors import InvalidError, NoReplyError
from dmactl_fileio.escaping import printable

if TYPE_CHECKING:
    from dmactl_calibration import CalibrationTable

_MOST_WARNINGS = 10
_MOST_PLACES = 12
_POLARITIES = {
    "as stated": ", which the fit confirms",
    "reversed": ", the reverse of what was assumed",
    "unknown": ", as assumed: the fit cannot tell",
}
_MODELS = {
    "strips": "strips: each strip is independent of the others",
    "aperture": "aperture: every element couples to every other",
}

_Table = Annotated[
    Path | None, typer.Argument(help="A calibration table, `.npz`. Default: the one in force.")
]
_Config = Annotated[
    Path | None,
    typer.Option("--config", "-c", help="Read that from this antenna's state, with no daemon."),
]


def register(app: typer.Typer) -> None:
    calibration = group(app, "calibration")
    calibration.command()(export)
    calibration.command()(show)


@talks_to_daemon
def export(
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="The `.csv`, `.tsv`, `.xlsx` or `.npz` file to write."),
    ],
    table: _Table = None,
    config: _Config = None,
    as_json: JsonOption = False,
) -> None:
    """Write a table as a sheet, with its other details as JSON beside it, or as a table file."""
    from dmactl_calibration.export import details_path, export_table

    chosen = _chosen(table, config)
    if output.suffix.lower() == ".npz":
        with writing(output):
            chosen.save(output)
        print_result(as_json, {"file": str(output)}, f"Wrote {output}")
        return
    with writing(output, details := details_path(output)):
        export_table(chosen, output)
    sentence = f"Wrote {output} and {details}; keep them together"
    print_result(as_json, {"file": str(output), "details": str(details)}, sentence)


@talks_to_daemon
def show(
    table: _Table = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            help="Draw the curves, locus and maps to a PNG, PDF or SVG file.", show_default=False
        ),
    ] = None,
    config: _Config = None,
    as_json: JsonOption = False,
) -> None:
    """Print a table's phase span, loss and fit error, and plot it."""
    from dmactl.testbed.fitting import fit_warnings

    chosen = _chosen(table, config)
    if plot is not None:
        from dmactl_calibration.plots import save_plot

        with writing(plot):
            save_plot(chosen, plot)
    print_warnings(cautions := fit_warnings(chosen))
    print_summary(chosen, as_json, {"warnings": cautions})
    if not as_json:
        print(f"Wrote {printable(plot)}" if plot else "To draw it, add --plot table.png")


def _chosen(path: Path | None, config: Path | None) -> "CalibrationTable":
    from dmactl_calibration import CalibrationTable

    if path is not None:
        if config is not None:
            raise InvalidError("give a table's file or --config, not both")
        return CalibrationTable.load(path)
    if config is not None:
        from dmactl.config import load_config
        from dmactl.service.storage.in_force import table_in_force

        table, warnings = table_in_force(load_config(config))
        print_warnings(warnings)
        return table
    try:
        with connect() as client:
            return client.table()
    except NoReplyError as error:
        raise NoReplyError(f"{error}. With no daemon, give a table's file or --config") from None


def print_warnings(messages: list[str]) -> None:
    for message in messages[:_MOST_WARNINGS]:
        print(f"warning: {printable(message)}", file=sys.stderr)
    if len(messages) > _MOST_WARNINGS:
        print(f"warning: {len(messages) - _MOST_WARNINGS} more; see --json", file=sys.stderr)


def print_summary(table: "CalibrationTable", as_json: bool, extra: dict[str, Any]) -> None:
    from dmactl_calibration.inspection import summarise

    summary = summarise(table)
    if as_json:
        print_json(summary | extra)
    else:
        print_table(["", ""], [[name, text] for name, text in _lines(summary).items() if text])


def _lines(summary: dict[str, Any]) -> dict[str, str | None]:
    frequency_hz, error_db = summary["frequency_hz"], summary["fit_error_db"]
    curves = "one for all elements"
    if summary["strips"]:
        curves = f"{summary['strips']} strips of {summary['elements_per_strip']} elements"
    return {
        "Table": summary["identifier"],
        "Origin": summary["origin"],
        "Measured with": str(summary["notes"].get("instrument") or "")[:200],
        "Created": summary["created"],
        "Frequency": f"{frequency_hz / 1e9:.9g} GHz" if frequency_hz else "not recorded",
        "Curves": curves + (", with a model of their coupling" if summary["coupled"] else ""),
        "Model": _MODELS.get(summary["model"]),
        "States": str(summary["states"]),
        "Codes": summary["codes"] and "{} to {}".format(*summary["codes"]),
        "Bias": summary["bias_v"] and "{:g} to {:g} V".format(*summary["bias_v"]),
        "Phase span": _span(summary["phase_span_deg"]) if summary["off_code"] is None else None,
        "Loss": _loss(summary),
        "Fit error": "not fitted"
        if error_db is None
        else f"{error_db:.1f} dB on held-out patterns",
        "Starting table": _in_db(summary["starting_error_db"], " on the same patterns"),
        "Noise floor": _in_db(summary["noise_floor_db"]),
        "Limited by": summary["limited_by"] and f"{summary['limited_by']}. {summary['advice']}",
        "Off code": _off_code(summary),
        "Dead elements": _places(summary["dead_elements"]),
        "Stuck elements": _places(summary["stuck_elements"]),
    }


def _off_code(summary: dict[str, Any]) -> str | None:
    if summary["off_code"] is None:
        return None
    return f"{summary['off_code']}{_POLARITIES.get(summary['polarity'], '')}"


def _in_db(value: float | None, rest: str = "") -> str | None:
    return None if value is None else f"{value:.1f} dB{rest}"


def _span(span: dict[str, float] | None) -> str:
    if span is None:
        return "no element works"
    form = "{median:.1f}°"
    if span["most"] - span["least"] >= 0.05:
        form += " median, {least:.1f}° to {most:.1f}°"
    return form.format(**span)


def _loss(summary: dict[str, Any]) -> str | None:
    if summary["loss_db"] is None:
        return None
    text = f"up to {summary['loss_db'][1]:.1f} dB below the strongest state"
    if summary["peak_gain_db"] is not None:
        text += f", which measured {summary['peak_gain_db']:.1f} dB"
    return text + (", or off" if summary["has_off_state"] else "")


def _places(places: list[list[int]] | None) -> str | None:
    if not places:
        return None if places is None else "none"
    more = " ... (--json lists all)" if len(places) > _MOST_PLACES else ""
    return f"{len(places)}, at [strip, element] {' '.join(map(str, places[:_MOST_PLACES]))}{more}"
