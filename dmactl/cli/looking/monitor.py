"""`dmactl monitor`: serve the live page."""

from contextlib import suppress
from typing import Annotated

import typer

from dmactl.cli.common import JsonOption, print_result
from dmactl.cli.connecting import connect, talks_to_daemon

DEFAULT_PORT = 5580


def register(app: typer.Typer) -> None:
    app.command()(monitor)


@talks_to_daemon
def monitor(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = DEFAULT_PORT,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    allow_host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Another name by which browsers reach it; repeatable."),
    ] = None,
    allow_control: Annotated[
        bool, typer.Option("--allow-control", help="Let the page move users and go safe.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Serve a live page of the antenna, and /metrics for Prometheus."""
    from dmactl.monitor.server import Monitor

    page = Monitor(host, port, allow_control=allow_control, allowed_hosts=allow_host or ())
    with connect() as client, suppress(KeyboardInterrupt):
        print_result(as_json, {"url": page.url}, f"The monitor is at {page.url} (Ctrl-C stops it)")
        page.serve(client)
