"""`dmactl files`: the MATLAB client and the GNU Radio blocks, which ship inside the package."""

import shutil
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class _Tool(StrEnum):
    MATLAB = "matlab"
    GNURADIO = "gnuradio"


def register(app: typer.Typer) -> None:
    app.command()(files)


def files(
    tool: Annotated[_Tool, typer.Argument(help="Whose files.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Copy them to this folder, replacing earlier copies."),
    ] = None,
) -> None:
    """Print the folder of the MATLAB client or the GNU Radio blocks, or copy their files."""
    folder = Path(__file__).parents[2] / "integrations" / tool
    if output is None:
        print(folder)
        return
    output.mkdir(parents=True, exist_ok=True)
    for path in sorted(filter(Path.is_file, folder.iterdir())):
        print(f"Wrote {shutil.copyfile(path, output / path.name)}")
