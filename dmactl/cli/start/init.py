"""`dmactl init`: write a configuration from flags, or from answers at a terminal."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dmactl.cli.common import DEFAULT_CONFIG
from dmactl.cli.interview import ANALYSERS, BOARDS, as_value, interview
from dmactl.errors import InvalidError

if TYPE_CHECKING:
    from dmactl.config.describing import Description

_ANTENNA, _TESTBED = "The antenna (default: the paper's)", "The testbed (default: the simulator)"

# What to type for a key that an error asks for.
_FLAGS = {
    "give the varactor's range of bias": "--max-bias-v",
    "set full_scale_v": "--set board.full_scale_v=VOLTS, the bias at the highest code",
    'set element = "diode"': "--element diode",
}


def register(app: typer.Typer) -> None:
    app.command()(init)


def _antenna(summary: str) -> Any:
    return typer.Option(help=summary, rich_help_panel=_ANTENNA)


def _testbed(summary: str, metavar: str | None = None, *flag: str) -> Any:
    return typer.Option(*flag, help=summary, metavar=metavar, rich_help_panel=_TESTBED)


def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = DEFAULT_CONFIG,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    ask: Annotated[
        bool | None,
        typer.Option(help="Ask for the antenna. Default: offer to, at a terminal with no flags."),
    ] = None,
    strips: Annotated[int | None, _antenna("Strips, side by side.")] = None,
    elements_per_strip: Annotated[int | None, _antenna("Elements on each.")] = None,
    feeds: Annotated[int | None, _antenna("RF chains. Default: one for each strip.")] = None,
    frequency_hz: Annotated[float | None, _antenna("The carrier, such as 10e9.")] = None,
    guide_index: Annotated[
        float | None, _antenna("The free-space wavelength over the guided one.")
    ] = None,
    propagation_rad_per_m: Annotated[float | None, _antenna("Or the phase constant.")] = None,
    attenuation_per_m: Annotated[float | None, _antenna("The guide's loss. Default: 0.6.")] = None,
    element_spacing_m: Annotated[float | None, _antenna("Default: half a wavelength.")] = None,
    strip_spacing_m: Annotated[float | None, _antenna("Default: half a wavelength.")] = None,
    element: Annotated[str | None, _antenna("varactor, diode (one bit) or ideal.")] = None,
    off_code: Annotated[int | None, _antenna("The code, 0 or 1, that turns a diode off.")] = None,
    max_bias_v: Annotated[float | None, _antenna("Keep the bias between 0 and this.")] = None,
    board: Annotated[str | None, _testbed(f"{BOARDS}.", "DRIVER")] = None,
    board_address: Annotated[
        list[str] | None, _testbed("Repeat for each board. A rehearsal needs none.", "ADDRESS")
    ] = None,
    analyser: Annotated[str | None, _testbed(f"{ANALYSERS}.", "DRIVER")] = None,
    analyser_address: Annotated[str | None, _testbed("A rehearsal needs none.", "ADDRESS")] = None,
    probe: Annotated[
        list[str] | None,
        _testbed(
            "An antenna on the analyser's port 2, placed like a `--user`: `1,0,name=horn`. Repeat "
            "for port 3 and on. Default: one, 1 m straight ahead.",
            "RANGE_M,THETA_DEG",
        ),
    ] = None,
    max_chain_drive_mw: Annotated[float | None, _testbed("What one amplifier can give.")] = None,
    settings: Annotated[
        list[str] | None,
        _testbed(
            "Any other key, such as `board.bits=12` or `analyser.averages=4`. Repeatable.",
            "KEY=VALUE",
            "--set",
        ),
    ] = None,
) -> None:
    """Describe your antenna and testbed, and write a commented configuration.

    Example: `dmactl init --strips 8 --elements-per-strip 32 --frequency-hz 10e9 --guide-index 1.5
    --element varactor --board native --analyser keysight-pna`
    """
    from dmactl.config.describing import Description

    if path.exists() and not force:
        raise InvalidError(f"{path} exists; give another name, or --force to replace it")
    if analyser_address and not analyser:
        raise InvalidError("--analyser-address: give --analyser too, the instrument's family")
    described = Description(
        aperture=_given(
            strips=strips,
            elements_per_strip=elements_per_strip,
            feeds=feeds,
            frequency_hz=frequency_hz,
            propagation_rad_per_m=propagation_rad_per_m,
            attenuation_per_m=attenuation_per_m,
            element_spacing_m=element_spacing_m,
            strip_spacing_m=strip_spacing_m,
        ),
        guide_index=guide_index,
        element=None if element == "ideal" else element,
        board=board,
        board_addresses=board_address or [],
        analyser=analyser,
        probes=[_probe(text, number) for number, text in enumerate(probe or [], start=1)],
        settings=_given(
            **{
                "calibration.off_code": off_code,
                "backend.bias_limits_v": max_bias_v and sorted([0.0, max_bias_v]),
                "analyser.address": analyser_address,
                "amplifiers.max_chain_drive_mw": max_chain_drive_mw,
            }
        )
        | dict(map(_setting, settings or [])),
    )
    if max_bias_v is not None and board is None:
        raise InvalidError("--max-bias-v: limits a board, so give --board too")
    if ask is None and described == Description() and sys.stdin.isatty() and sys.stdout.isatty():
        ask = typer.confirm("Describe your own antenna? No gives the paper's", default=True)
    if ask:
        interview(described)
    _write(path, described)


def _write(path: Path, described: "Description") -> None:
    """Only a configuration that a daemon would start with is written."""
    from dmactl.cli.start.check import examined, print_understanding
    from dmactl.config import Config
    from dmactl.config.writing import commented
    from dmactl.model.schema import parse

    keys = described.keys()
    try:
        config = parse(Config, keys, folder=path.absolute().parent)
        table, warnings = examined(config)
    except InvalidError as error:
        hints = [f"Give {flag}." for key, flag in _FLAGS.items() if key in str(error)]
        hint = hints[0] if hints else "`--set SECTION.KEY=VALUE` gives any key."
        raise InvalidError(f"{error}\nNothing was written. {hint}", **error.data) from None
    path.write_text(commented(keys), encoding="utf-8")
    print_understanding(f"Wrote {path}", config, table, warnings)
    flag = "" if path == DEFAULT_CONFIG else f" --config {path}"
    print(f"Next: dmactl {'rehearse --background' if described.board else 'serve'}{flag}")


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _probe(text: str, number: int) -> dict[str, Any]:
    from dmactl.cli.users import user_from_text

    user = user_from_text("--probe", text, {"sinr_db": 0, "name": f"probe{number}"})
    if user.location_m is None:
        raise InvalidError(f"--probe {text}: say where it stands, such as 1,0")
    return {"name": user.name, "position_m": [round(each, 6) + 0.0 for each in user.location_m]}


def _setting(text: str) -> tuple[str, Any]:
    name, is_pair, value = text.partition("=")
    if not is_pair or "." not in name:
        raise InvalidError(f"--set takes SECTION.KEY=VALUE, not {text!r}")
    return name.strip(), as_value(value)
