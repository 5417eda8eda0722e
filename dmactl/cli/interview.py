"""The questions that `dmactl init` asks. What a flag gave is not asked."""

import tomllib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import typer

if TYPE_CHECKING:
    from dmactl.config.describing import Description

BOARDS = "native, template, scpi, duke-dma, open-source-ris, qdac2, basel-lnhr-dac2"
ANALYSERS = (
    "keysight-pna, keysight-ena, rohde-schwarz-znb, copper-mountain, librevna, nanovna, nanovna-v2"
)


def as_value(text: str) -> Any:
    """As TOML reads it; or, since a shell strips quotes, the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def interview(described: "Description") -> None:
    _ask_aperture(described)
    settings = described.settings
    if described.element is None:
        described.element = _choice("Element", ["varactor", "diode"], "ideal")
    if described.element == "diode" and "calibration.off_code" not in settings:
        code = _choice("The code under which a diode does not radiate", ["0", "1"], "unknown")
        settings |= {} if code is None else {"calibration.off_code": int(code)}
    described.board = described.board or _choice("Board", BOARDS.split(", "), "simulator")
    if described.board is None:
        return
    _ask_board(described)
    described.analyser = described.analyser or _choice("Analyser", ANALYSERS.split(", "), "none")
    if described.analyser and "analyser.address" not in settings:
        address = _text("Its address (Enter if you only rehearse)")
        settings |= {"analyser.address": address} if address else {}


def _ask_aperture(described: "Description") -> None:
    from dmactl.model.aperture import LIGHT_M_PER_S

    keys = described.aperture
    for key, question in (("strips", "Strips"), ("elements_per_strip", "Elements on a strip")):
        keys[key] = keys.get(key) or _number(question, int, 16)
    keys["feeds"] = keys.get("feeds") or _number("RF chains", int, keys["strips"])
    if not keys.get("frequency_hz"):
        keys["frequency_hz"] = 1e9 * _number("Frequency in GHz", float, 28, most=10_000)
    if described.guide_index is None and "propagation_rad_per_m" not in keys:
        question = "Guide index, the free-space wavelength over the guided one"
        described.guide_index = _number(question, float)
    half_mm = round(500 * LIGHT_M_PER_S / keys["frequency_hz"], 3)
    for key, where in (
        ("element_spacing_m", "along a strip"),
        ("strip_spacing_m", "of the strips"),
    ):
        if key not in keys and (mm := _number(f"Pitch {where}, in mm", float, half_mm)) != half_mm:
            keys[key] = round(mm / 1e3, 12)


def _ask_board(described: "Description") -> None:
    from dmactl_drivers.boards.registry import find_driver

    settings = described.settings
    for key, meaning in described.missing_board_keys().items():
        settings[f"board.{key}"] = as_value(typer.prompt(f"{meaning} Its {key}"))
    if described.element == "varactor" and "backend.bias_limits_v" not in settings:
        settings["backend.bias_limits_v"] = [0.0, _number("Highest bias allowed, in V", float)]
        is_dac = "full_scale_v" in find_driver(str(described.board)).Settings.model_fields
        if is_dac and "board.full_scale_v" not in settings:
            question = "Bias at the board's full scale, after any amplifier, in V"
            settings["board.full_scale_v"] = _number(question, float)
    if not described.board_addresses:
        question = "Each board's address, with spaces between (Enter if you only rehearse)"
        described.board_addresses = _text(question).split()


def _number(question: str, kind: type, default: float | None = None, most: float = 1e6) -> Any:
    while not 0 < (answer := typer.prompt(question, default, type=kind)) <= most:
        print(f"It must be above 0, and at most {most:,.0f}.")
    return answer


def _text(question: str) -> str:
    return str(typer.prompt(question, "", show_default=False)).strip()


def _choice(question: str, choices: Sequence[str], none: str) -> str | None:
    listed = ", ".join(choices)
    while (answer := typer.prompt(f"{question} ({listed})", none).strip().lower()) != none:
        if answer in choices:
            return str(answer)
        print(f"Type one of those, or {none}.")
    return None
