"""`dmactl demo`: run a demonstration that needs no hardware."""

from pathlib import Path
from typing import Annotated

import typer

from dmactl.cli.common import writing
from dmactl.cli.looking.monitor import DEFAULT_PORT
from dmactl.cli.looking.plotting import check_picture_path
from dmactl.errors import InvalidError

_PICTURE = Path("dmactl-demo.png")


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="Where to save the picture.")
    ] = _PICTURE,
    realistic: Annotated[
        bool,
        typer.Option("--realistic", help="On a coupled antenna in a room: calibrate, sound, trim."),
    ] = False,
    live: Annotated[
        bool, typer.Option("--live", help="Open the live page, with users who move.")
    ] = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The live page's port; 0 takes a free one.")
    ] = DEFAULT_PORT,
    browser: Annotated[bool, typer.Option(help="Open the live page in a browser.")] = True,
) -> None:
    """Start a daemon on the simulator, serve four users, and draw the beams."""
    if live:
        if realistic or output != _PICTURE:
            raise InvalidError("--live: goes with neither --realistic nor --output")
        from dmactl.cli.start.demos.live import run

        run(port, browser)
        return
    check_picture_path(output)
    from dmactl.cli.start.demos import methods
    from dmactl.cli.start.demos import realistic as imperfect

    with writing(output):
        (imperfect if realistic else methods).run(output)
