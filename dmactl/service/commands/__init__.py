"""The socket commands. Every module here is loaded, so adding a command means adding a file."""

import inspect
import pkgutil
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import Enum
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

from dmactl.model.schema import Schema
from dmactl.service.control.calls import Call

if TYPE_CHECKING:
    from dmactl.service.daemon import Daemon

Params = TypeVar("Params", bound=Schema)
Handler = Callable[["Daemon", Call, Params], Awaitable[Any]]


class Access(Enum):
    """What a command needs before it runs."""

    READ = "read"  # nothing
    CONTROL = "control"  # a control key, where keys are in use
    OWNER = "owner"  # also the lease, if one is held
    CHANGE = "change"  # also a turn at the antenna


class NoParams(Schema):
    pass


@dataclass(frozen=True)
class Command:
    name: str
    params: type[Schema]
    access: Access
    returns: str
    handler: Handler[Any]
    quick: bool  # never waits, so it is answered however full the queue is

    @property
    def description(self) -> str:
        return inspect.getdoc(self.handler) or ""


_COMMANDS: dict[str, Command] = {}


def command(
    name: str, params: type[Params], access: Access, *, returns: str, quick: bool = False
) -> Callable[[Handler[Params]], Handler[Params]]:
    """Register a handler. Its docstring, `returns` and `params` are its documentation."""

    def register(handler: Handler[Params]) -> Handler[Params]:
        _COMMANDS[name] = Command(name, params, access, returns, handler, quick)
        return handler

    return register


def all_commands() -> dict[str, Command]:
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    return dict(sorted(_COMMANDS.items()))
