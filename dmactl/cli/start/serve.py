"""`dmactl serve`: run the daemon."""

import gc
import logging
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dmactl.cli.common import config_or_default

if TYPE_CHECKING:
    from dmactl.service.daemon import Daemon


def register(app: typer.Typer) -> None:
    app.command()(serve)


def serve(
    config: Annotated[
        Path | None,
        typer.Option(
            "--config", "-c", help="Default: ./dmactl.toml or, without one, the paper's antenna."
        ),
    ] = None,
) -> None:
    """Run the daemon until SIGTERM or Ctrl-C. SIGHUP reloads its configuration and keys."""
    gc.disable()  # until it is ready: imports make no garbage, and looking for it takes time
    import asyncio

    from dmactl.config import load_config
    from dmactl.service import daemon
    from dmactl.service.system.logs import log_to_stderr

    log_to_stderr()
    config = config_or_default(config)
    asyncio.run(daemon.serve(lambda: load_config(config), partial(_announce, config)))


def _announce(config: Path | None, daemon: "Daemon") -> None:
    from dmactl.service.system.process import READY_LINE

    gc.enable()
    logging.getLogger(__name__).info("configuration: %s", config or "none, so the defaults")
    sockets = daemon.sockets
    line = READY_LINE.format(commands=sockets.commands_endpoint, events=sockets.events_endpoint)
    print(line, flush=True)
