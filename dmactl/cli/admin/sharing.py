"""`dmactl lease` and `dmactl jobs`: reserve the antenna, and follow or cancel long work."""

import sys
from typing import Annotated

import typer

from dmactl.cli.common import (
    ConnectOption,
    JsonOption,
    connect_to,
    group,
    print_json,
    print_table,
)
from dmactl_fileio.escaping import printable

_Token = Annotated[str, typer.Argument(envvar="DMACTL_LEASE", help="From `dmactl lease acquire`.")]
_TTL_HELP = "The lease ends this long from now."


def register(app: typer.Typer) -> None:
    lease = group(app, "lease", "Reserve the antenna, and see who has.")
    for command in (show, acquire, renew, release):
        lease.command()(command)
    jobs = group(app, "jobs", "List and cancel long work, such as a calibration.")
    jobs.command("list")(list_jobs)
    jobs.command()(cancel)


def show(connect: ConnectOption = None, as_json: JsonOption = False) -> None:
    """Show who holds the lease."""
    with connect_to(connect) as client:
        lease = client.status()["lease"]
    if as_json:
        print_json({"lease": lease})
    elif lease is None:
        print("The antenna is free.")
    else:
        print(f"Leased to {printable(lease['holder'])} for {lease['expires_in_s']:.0f} s more.")


def acquire(
    holder: Annotated[str, typer.Argument(help="The name that others see.")],
    ttl_s: Annotated[float, typer.Option(help=_TTL_HELP)] = 3600.0,
    take_over: Annotated[bool, typer.Option("--take-over", help="End another's lease.")] = False,
    connect: ConnectOption = None,
    as_json: JsonOption = False,
) -> None:
    """Take the lease, and print its token.

    Later commands use the token in DMACTL_LEASE: `export DMACTL_LEASE=$(dmactl lease acquire NAME)`
    """
    with connect_to(connect) as client:
        granted = client.call("lease.acquire", holder=holder, ttl_s=ttl_s, take_over=take_over)
    if as_json:
        print_json(granted)
        return
    print(granted["lease"])
    if sys.stdout.isatty():
        print(f"Yours for {ttl_s:g} s. To use it, set DMACTL_LEASE to that token.")


def renew(
    token: _Token,
    ttl_s: Annotated[float | None, typer.Option(help=f"{_TTL_HELP} Default: as before.")] = None,
    connect: ConnectOption = None,
) -> None:
    """Extend your lease."""
    with connect_to(connect) as client:
        granted = client.call("lease.renew", lease=token, ttl_s=ttl_s)
    print(f"Yours for {granted['expires_in_s']:g} s more.")


def release(token: _Token, connect: ConnectOption = None) -> None:
    """End your lease."""
    with connect_to(connect) as client:
        client.call("lease.release", lease=token)
    print("The antenna is free. If DMACTL_LEASE is set, unset it.")


def list_jobs(connect: ConnectOption = None, as_json: JsonOption = False) -> None:
    """List the running jobs, and those that ended lately."""
    with connect_to(connect) as client:
        jobs = client.jobs()
    if as_json:
        print_json({"jobs": jobs})
        return
    rows = [
        [
            *(job["job"], job["command"], job["client"], job["state"]),
            None if job["progress"] is None else f"{job['progress']:.0%}",
            job["error"]["message"] if job["error"] else job["detail"],
        ]
        for job in jobs
    ]
    print_table(["job", "command", "client", "state", "progress", "detail"], rows)


def cancel(
    job: Annotated[str, typer.Argument(help="Its id, from `dmactl jobs list`.")],
    connect: ConnectOption = None,
) -> None:
    """Stop a job, and return once it has stopped."""
    with connect_to(connect) as client:
        client.cancel_job(job)
        print(f"Job {job}: {client.call('job.status', job=job)['state']}.")
