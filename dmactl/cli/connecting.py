"""The options by which every command reaches the daemon, and the client that they make."""

import inspect
import os
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from dmactl.client import Client

_FIRST_CONTACT_S = 3.0
_given: dict[str, Any] = {}


def _option(flag: str, metavar: str, summary: str, **limits: Any) -> Any:
    panel = "Reaching the daemon"
    return typer.Option(flag, metavar=metavar, help=summary, rich_help_panel=panel, **limits)


KeyOption = Annotated[
    str | None, _option("--key", "FILE", "From `dmactl keys add`. Default: DMACTL_KEY.")
]
LeaseOption = Annotated[
    str | None, _option("--lease", "TOKEN", "From `dmactl lease acquire`. Default: DMACTL_LEASE.")
]
_OPTIONS = {
    "connect": Annotated[
        str | None,
        _option("--connect", "ENDPOINT", "Default: DMACTL_CONNECT, or else tcp://127.0.0.1:5570."),
    ],
    "timeout_s": Annotated[
        float | None,
        _option("--timeout-s", "SECONDS", "How long to wait for each reply.", min=0.001, max=1e6),
    ],
    "key": KeyOption,
    "lease": LeaseOption,
}


def begin(key: str | None, lease: str | None) -> None:
    """Start a command line, with the options that stand before its command."""
    _given.clear()
    _remember(key=key, lease=lease)


def talks_to_daemon(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that `connect` uses. Those given to a group hold for its commands too."""

    @wraps(command)
    def run(**values: Any) -> None:
        _remember(**{name: values.pop(name) for name in _OPTIONS})
        command(**values)

    own = inspect.signature(command)
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option)
        for name, option in _OPTIONS.items()
    ]
    # Typer finds a command's options in these two.
    vars(run)["__signature__"] = own.replace(parameters=[*own.parameters.values(), *added])
    run.__annotations__ = command.__annotations__ | _OPTIONS
    return run


def connect(usual_timeout_s: float = 600.0) -> "Client":
    """A client whose daemon has answered, so that a wrong endpoint fails in seconds."""
    from dmactl.client import Client
    from dmactl.errors import ForbiddenError, NoReplyError
    from dmactl.wire import DEFAULT_COMMANDS

    key, timeout_s = _chosen("key"), _given.get("timeout_s", usual_timeout_s)
    endpoint = _chosen("connect") or DEFAULT_COMMANDS
    client = Client(endpoint, timeout_s=timeout_s, name="dmactl command line", key=key)
    client._lease = lease_token()
    try:
        client.status(timeout_s=min(timeout_s, _FIRST_CONTACT_S))
    except ForbiddenError as error:
        raise ForbiddenError(f"{error} (--key or DMACTL_KEY names the key file)") from None
    except NoReplyError:
        other_key = f", or {key} is for another daemon" if key else ""
        raise NoReplyError(
            f"no daemon answers at {client.endpoint}{other_key}; start one with `dmactl serve`, or "
            "with `dmactl rehearse` on emulators, or give --connect"
        ) from None
    return client


def lease_token() -> str | None:
    return _chosen("lease")


def _remember(**values: Any) -> None:
    _given.update({name: value for name, value in values.items() if value is not None})


def _chosen(name: str) -> str | None:
    return _given.get(name, os.environ.get(f"DMACTL_{name.upper()}")) or None
