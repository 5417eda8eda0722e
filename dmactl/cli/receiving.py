"""The options of commands that take readings, and a user's program as their receiver."""

import json
import shlex
import subprocess
from collections.abc import Callable
from typing import Annotated, Any

import typer

from dmactl.cli.lists import listed_numbers
from dmactl.errors import HardwareError, InvalidError

_OWN = "or receiver, to wait for a flowgraph or a program of yours that answers."
SourceOption = Annotated[str | None, typer.Option(help=f"simulator, analyser, {_OWN}")]
PowerSourceOption = Annotated[str | None, typer.Option(help=f"simulator, analyser, meter, {_OWN}")]
RunOption = Annotated[
    str | None,
    typer.Option(
        metavar="PROGRAM",
        help="Run this for each reading. It gets the solution as JSON on its input, and prints a "
        'power in dBm, or `{"re": ..., "im": ...}`.',
    ),
]
WaitOption = Annotated[
    float | None, typer.Option(help="How long your receiver may take for a reading. Default: 60.")
]
DriveOption = Annotated[float | None, typer.Option(help="Drive on each feed. Default: 1.")]
ClockOption = Annotated[
    bool | None,
    typer.Option(
        "--shared-clock/--no-shared-clock",
        help="Whether readings keep their phase from one to the next. Default: they do.",
        show_default=False,
    ),
]
TonesOption = Annotated[
    str | None,
    typer.Option(help="Tones from the carrier: values with commas between, or FIRST:LAST:STEP."),
]
_WAIT_S = 60.0


def tones_hz(text: str | None) -> list[float] | None:
    return None if text is None else listed_numbers("--offsets-hz", text)


def program_as_receiver(command: str | None, wait_s: float | None) -> Callable[[Any], Any] | None:
    """The words are split as a shell would split them, but no shell runs them."""
    if command is None:
        return None
    try:
        program, *arguments = shlex.split(command)
    except ValueError:
        raise InvalidError(f"--run: {command!r} is not a program with its arguments") from None

    def receiver(solution: Any) -> Any:
        from dmactl.wire import to_json

        try:
            done = subprocess.run(
                [program, *arguments],
                input=to_json(solution),
                stdout=subprocess.PIPE,
                timeout=wait_s or _WAIT_S,
            )
        except subprocess.TimeoutExpired as error:
            raise HardwareError(f"--run: {program} did not end in {error.timeout:g} s") from None
        if done.returncode:
            raise HardwareError(f"--run: {program} ended with status {done.returncode}")
        return _reading_in(done.stdout.decode(errors="replace").strip(), program)

    return receiver


def _reading_in(printed: str, program: str) -> Any:
    from dmactl.model.schema import complex_from_json

    try:
        if printed.startswith("{"):
            return complex_from_json(json.loads(printed))
        return float(printed.lower().removesuffix("dbm"))
    except (ValueError, RecursionError) as error:
        raise InvalidError(
            f"--run: {program} must print one number, or one complex array as JSON, but printed "
            f"{printed!r:.80}" + f" ({error})" * printed.startswith("{")
        ) from None
