"""`dmactl rehearse`: a daemon on emulated boards and instruments, and its page, in one process."""

import os
import sys
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dmactl.cli.common import DEFAULT_CONFIG, ConfigOption
from dmactl.cli.looking.monitor import DEFAULT_PORT
from dmactl.cli.testbed.emulate import emulated_path, emulators, take_orders
from dmactl.errors import InvalidError
from dmactl_fileio.escaping import printable

if TYPE_CHECKING:
    from dmactl.config import Config
    from dmactl.service.daemon import Daemon

_READY = "Ready."


def register(app: typer.Typer) -> None:
    app.command()(rehearse)


def rehearse(
    config: ConfigOption = DEFAULT_CONFIG,
    background: Annotated[
        bool, typer.Option("--background", help="Give the terminal back once it is ready.")
    ] = False,
    stop: Annotated[bool, typer.Option("--stop", help="End the rehearsal that runs.")] = False,
    page: Annotated[bool, typer.Option("--page", help="Serve the live page too.")] = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The page's port; 0 takes a free one.")
    ] = DEFAULT_PORT,
    profile: Annotated[
        str | None,
        typer.Option(help="The simulated antenna: ideal, realistic (default) or coupled."),
    ] = None,
    room: Annotated[bool, typer.Option("--room", help="Add echoes and leaks.")] = False,
) -> None:
    """Run the daemon on emulators of your boards and analyser. No hardware is touched.

    Its state is kept apart from the real antenna's, in NAME.emulated.d beside the configuration.
    """
    from dmactl.config import load_config
    from dmactl.service.system import detached

    folder = emulated_path(config).with_suffix(".d")
    stopping = "dmactl rehearse --stop" + f" --config {config}" * (config != DEFAULT_CONFIG)
    if stop:
        absent = f"No rehearsal of {config} is running. End another one from its own folder."
        print("The rehearsal has ended." if detached.stop(folder) else absent)
        return
    real = load_config(config)
    if detached.running_in(folder):
        raise InvalidError(f"a rehearsal is running already; end it with `{stopping}`")
    if page and real.access.keys_dir and not os.environ.get("DMACTL_KEY"):
        raise InvalidError("--page: this daemon asks for keys, so name one in DMACTL_KEY")
    if background:
        flags = ["--page"] * page + ["--room"] * room + [f"--profile={profile}"] * bool(profile)
        detached.start(["rehearse", f"--config={config}", f"--port={port}", *flags], folder, _READY)
        print(f"It runs until you type: {stopping}")
        return
    with detached.claimed(folder):
        _run(real, emulated_path(config), profile, room, port if page else None)


def _run(real: "Config", path: Path, profile: str | None, room: bool, port: int | None) -> None:
    import asyncio

    from dmactl.client import Client
    from dmactl.config import load_config
    from dmactl.service import daemon
    from dmactl.service.system.logs import log_to_stderr
    from dmactl.wire import DEFAULT_COMMANDS

    page = None
    if port is not None:
        from dmactl.monitor.server import Monitor

        page = Monitor("127.0.0.1", port, allow_control=True)

    def announce(running: "Daemon") -> None:
        endpoint = running.sockets.commands_endpoint
        if page is not None:
            client = Client(endpoint, key=os.environ.get("DMACTL_KEY") or None)
            threading.Thread(target=page.serve, args=(client,), daemon=True).start()
            print(f"The live page is at {page.url}")
        if ports and sys.stdin.isatty():
            take_orders(ports)
        # Its log, which has them too, is then in a file.
        for warning in () if sys.stderr.isatty() else running.health.warnings():
            print(f"warning: {printable(warning)}")
        where = "" if endpoint == DEFAULT_COMMANDS else f", with --connect {endpoint}"
        print(f"{_READY} Commands now reach the rehearsal{where}.", flush=True)

    with ExitStack() as resources:
        ports = {}
        if real.backend.kind == "hardware":
            ports = resources.enter_context(emulators(real, path, profile or "realistic", room))
        else:
            _write_simulated(real, path, profile, room)
        emulated = f"emulated {', '.join(ports)}" if ports else "the simulator"
        print(f"Starting a daemon on {emulated}. The first start takes a while ...", flush=True)
        log_to_stderr()
        asyncio.run(daemon.serve(lambda: load_config(path), announce))


def _write_simulated(real: "Config", path: Path, profile: str | None, room: bool) -> None:
    """With no boards there is nothing to emulate, and only the state is set apart."""
    from dmactl.testbed.emulation import check_replaceable, rehearsal_keys, write_rehearsal

    check_replaceable(path)
    keys = rehearsal_keys(real, path.with_suffix(".d").absolute())
    backend = keys.setdefault("backend", {})
    backend["profile"] = profile or backend.get("profile", "realistic")
    if room:
        backend.setdefault("room", {})
    write_rehearsal(keys, path)
