"""`dmactl demo`."""

from pathlib import Path
from typing import Annotated

import typer

from dmactl.errors import InvalidError


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(
    output: Annotated[Path, typer.Option(help="Where to save the picture.")] = Path(
        "dmactl-demo.png"
    ),
    realistic: Annotated[
        bool,
        typer.Option(
            "--realistic", help="On an imperfect antenna: calibrate, then close the loop."
        ),
    ] = False,
) -> None:
    """Start a daemon on the simulator, serve four users, and draw the beams."""
    if output.suffix.lower() not in (".png", ".pdf", ".svg") or not output.parent.is_dir():
        raise InvalidError(f"--output: {output} must be a .png, .pdf or .svg in an existing folder")
    from dmactl.cli.demos import methods
    from dmactl.cli.demos import realistic as imperfect

    (imperfect if realistic else methods).run(output)
