"""`dmactl serve`."""

from typing import TYPE_CHECKING

import typer

from dmactl.cli.common import ConfigOption

if TYPE_CHECKING:
    from dmactl.service.daemon import Daemon


def register(app: typer.Typer) -> None:
    app.command()(serve)


def serve(config: ConfigOption = None) -> None:
    """Run the daemon until SIGTERM or Ctrl-C. SIGHUP reloads its configuration and keys."""
    import asyncio

    from dmactl.config import load_config
    from dmactl.service import daemon
    from dmactl.service.logs import log_to_stderr

    log_to_stderr()
    asyncio.run(daemon.serve(lambda: load_config(config), _announce))


def _announce(daemon: "Daemon") -> None:
    from dmactl.service.process import READY_LINE

    sockets = daemon.sockets
    line = READY_LINE.format(commands=sockets.commands_endpoint, events=sockets.events_endpoint)
    print(line, flush=True)
