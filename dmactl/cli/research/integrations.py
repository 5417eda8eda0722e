"""`dmactl files`: the MATLAB client and the GNU Radio blocks, which ship inside the package."""

import shutil
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from dmactl.cli.common import writing


class _Tool(StrEnum):
    MATLAB = "matlab"
    GNURADIO = "gnuradio"


def register(app: typer.Typer) -> None:
    app.command()(files)


def files(
    tool: Annotated[_Tool, typer.Argument(help="The program that they are for.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Copy them to this folder, replacing earlier copies."),
    ] = None,
) -> None:
    """Get the MATLAB client or the GNU Radio blocks that come with dmactl.

    It prints the folder that holds them, for MATLAB's `addpath` or GNU Radio's `GRC_BLOCKS_PATH`.
    With --output it copies them instead.
    """
    folder = Path(__file__).parents[2] / "integrations" / tool
    if output is None:
        print(folder)
        return
    output.mkdir(parents=True, exist_ok=True)
    for path in sorted(filter(Path.is_file, folder.iterdir())):
        with writing(output / path.name):
            print(f"Wrote {shutil.copyfile(path, output / path.name)}")
