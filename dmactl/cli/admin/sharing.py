"""`dmactl lease` and `dmactl jobs`: reserve the antenna, and follow or cancel long work."""

import sys
from typing import Annotated

import typer

from dmactl.cli.common import (
    JsonOption,
    group,
    print_json,
    print_result,
    print_table,
)
from dmactl.cli.connecting import connect, lease_token, talks_to_daemon
from dmactl.errors import InvalidError
from dmactl_fileio.escaping import printable

_Token = Annotated[str | None, typer.Argument(help="The same as --lease.")]
_TTL_HELP = "The lease ends this long from now."


def register(app: typer.Typer) -> None:
    lease = group(app, "lease", "Reserve the antenna, and see who has.")
    for command in (show, acquire, renew, release):
        lease.command()(command)
    jobs = group(app, "jobs", "List and cancel long work, such as a calibration.")
    jobs.command("list")(list_jobs)
    jobs.command()(cancel)


@talks_to_daemon
def show(as_json: JsonOption = False) -> None:
    """Show who holds the lease."""
    with connect() as client:
        lease = client.status()["lease"]
    if as_json:
        print_json({"lease": lease})
    elif lease is None:
        print("The antenna is free.")
    else:
        print(f"Leased to {printable(lease['holder'])} for {lease['expires_in_s']:.0f} s more.")


@talks_to_daemon
def acquire(
    holder: Annotated[str, typer.Argument(help="The name that others see.")],
    ttl_s: Annotated[float, typer.Option(help=_TTL_HELP)] = 3600.0,
    take_over: Annotated[bool, typer.Option("--take-over", help="End another's lease.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Take the lease, and print its token.

    Later commands use the token in DMACTL_LEASE: `export DMACTL_LEASE=$(dmactl lease acquire NAME)`
    """
    with connect() as client:
        granted = client.call("lease.acquire", holder=holder, ttl_s=ttl_s, take_over=take_over)
    if as_json:
        print_json(granted)
        return
    print(granted["lease"])
    if sys.stdout.isatty():
        print(f"Yours for {ttl_s:g} s. To use it, set DMACTL_LEASE to that token.")


@talks_to_daemon
def renew(
    token: _Token = None,
    ttl_s: Annotated[float | None, typer.Option(help=f"{_TTL_HELP} Default: as before.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Extend your lease."""
    with connect() as client:
        granted = client.call("lease.renew", lease=_own(token), ttl_s=ttl_s)
    print_result(as_json, granted, f"Yours for {granted['expires_in_s']:g} s more.")


@talks_to_daemon
def release(
    token: _Token = None,
    as_json: JsonOption = False,
) -> None:
    """End your lease."""
    with connect() as client:
        client.call("lease.release", lease=_own(token))
    print_result(as_json, {"lease": None}, "The antenna is free. If DMACTL_LEASE is set, unset it.")


def _own(token: str | None) -> str:
    if not (token := token or lease_token()):
        raise InvalidError("give the lease's token, with --lease or in DMACTL_LEASE")
    return token


@talks_to_daemon
def list_jobs(as_json: JsonOption = False) -> None:
    """List the running jobs, and those that ended lately."""
    with connect() as client:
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


@talks_to_daemon
def cancel(
    job: Annotated[str, typer.Argument(help="Its id, from `dmactl jobs list`.")],
    as_json: JsonOption = False,
) -> None:
    """Stop a job, and return once it has stopped."""
    with connect() as client:
        client.cancel_job(job)
        status = client.call("job.status", job=job)
    print_result(as_json, status, f"Job {job}: {status['state']}.")
