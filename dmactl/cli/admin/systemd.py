"""`dmactl systemd install` and `dmactl reload`: run the daemon as a system service."""

from pathlib import Path
from typing import Annotated

import typer

from dmactl.cli.common import group
from dmactl.errors import InvalidError
from dmactl_fileio.escaping import printable

_SYSTEM = Path("/")


def register(app: typer.Typer) -> None:
    group(app, "systemd", "Run the daemon as a system service.").command()(install)
    app.command()(reload)


def reload(
    pid: Annotated[int, typer.Argument(min=2, max=2**31 - 1, help="The daemon's process id.")],
) -> None:
    """Send the daemon SIGHUP, and fail if it refuses its configuration."""
    from dmactl.service.system.reload import ask_for_reload

    for warning in ask_for_reload(pid):
        print(f"warning: {printable(warning)}")
    print("The daemon has taken up its configuration and keys.")


def install(
    antenna: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="One of several antennas: its unit is dmactl@NAME."),
    ] = None,
    root: Annotated[Path, typer.Option(help="Write under this staging folder instead.")] = _SYSTEM,
) -> None:
    """Write the units, the service's user, device rules and a first configuration."""
    from dmactl.service.system import installation

    try:
        written = installation.install(root, antenna)
    except PermissionError as error:
        raise InvalidError(f"cannot write {error.filename}; use sudo, or give --root") from None
    for path in written:
        print(f"Wrote {path}")
    print(
        f"\nEdit /{installation.CONFIG_DIR}/{antenna or 'dmactl'}.toml, then run as root:\n"
        f"  dmactl systemd install{f' --antenna {antenna}' if antenna else ''}"
        "   # again, for the rules of your serial ports\n"
        "  systemd-sysusers && systemd-tmpfiles --create dmactl.conf\n"
        "  udevadm control --reload && udevadm trigger\n"
        "  systemctl daemon-reload\n"
        f"  systemctl enable --now {f'dmactl@{antenna}' if antenna else 'dmactl'}"
    )
