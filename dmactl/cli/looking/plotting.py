"""`dmactl plot` and `dmactl save`: draw a solution, or write it to a file."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dmactl.cli.common import JsonOption, print_result, writing
from dmactl.cli.connecting import connect, talks_to_daemon
from dmactl.errors import InvalidError

if TYPE_CHECKING:
    from dmactl.solution import Solution

_SavedOption = Annotated[
    Path | None,
    typer.Option("--solution", help="A saved .mat, .npz or .json, instead of asking the daemon."),
]
_GenerationOption = Annotated[
    int | None, typer.Option(min=0, help="One from the history, instead of the current one.")
]


class _Kind(StrEnum):
    NEAR_FIELD = "near-field"
    FAR_FIELD = "far-field"
    BAND = "band"
    WEIGHTS = "weights"
    STATES = "states"


def register(app: typer.Typer) -> None:
    app.command()(plot)
    app.command()(save)


@talks_to_daemon
def plot(
    kind: Annotated[_Kind, typer.Argument(help="What to draw.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .png, .pdf or .svg. Default: KIND.png.")
    ] = None,
    saved: _SavedOption = None,
    generation: _GenerationOption = None,
    phi_deg: Annotated[
        float | None, typer.Option(min=-360, max=360, help="The plane of the far-field cut.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Draw the current solution, an earlier one or a saved one."""
    output = output or Path(f"{kind}.png")
    check_picture_path(output)
    if phi_deg is not None and kind != _Kind.FAR_FIELD:
        raise InvalidError("--phi-deg: goes with far-field only")
    solution = _chosen(saved, generation)
    from dmactl import plots

    options = {} if phi_deg is None else {"phi_deg": phi_deg}
    with writing(output):
        getattr(plots, kind.name.lower())(solution, **options).savefig(output)
    print_result(
        as_json, {"file": str(output), "generation": solution.generation}, f"Saved {output}"
    )


@talks_to_daemon
def save(
    file: Annotated[Path, typer.Argument(help="The .mat, .npz or .json to write.")],
    saved: _SavedOption = None,
    generation: _GenerationOption = None,
    as_json: JsonOption = False,
) -> None:
    """Save the current solution or an earlier one, or convert a saved one."""
    solution = _chosen(saved, generation)
    with writing(file):
        solution.save(file)
    print_result(as_json, {"file": str(file), "generation": solution.generation}, f"Saved {file}")


def check_picture_path(output: Path, flag: str = "--output") -> None:
    if output.suffix.lower() not in (".png", ".pdf", ".svg") or not output.parent.is_dir():
        raise InvalidError(f"{flag}: {output} must be a .png, .pdf or .svg in an existing folder")


def _chosen(saved: Path | None, generation: int | None) -> "Solution":
    from dmactl.solution import Solution

    if saved is not None:
        if generation is not None:
            raise InvalidError("give --solution or --generation, not both")
        return Solution.load(saved)
    with connect() as client:
        if generation is None:
            return client.current()
        solution: Solution = client.history_entry(generation)["solution"]
        return solution
