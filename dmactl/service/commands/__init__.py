"""The socket commands. Every module here is loaded, so adding a command means adding a file.

A handler names what it needs by its parameters' annotations, in any order: its parameter model,
the `Call`, and any of the daemon's parts, such as `Controller` or `Jobs`.
"""

import inspect
import pkgutil
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from importlib import import_module
from typing import Any, TypeVar, get_type_hints

from dmactl.model.schema import Schema

Handler = TypeVar("Handler", bound=Callable[..., Awaitable[Any]])


class Access(Enum):
    """What a command needs before it runs."""

    READ = "read"  # nothing
    CONTROL = "control"  # a control key, where keys are in use
    JOB = "job"  # also the lease, unless the sender started that job without one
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
    handler: Callable[..., Awaitable[Any]]
    quick: bool  # costs next to nothing, so it is answered however full the queue is
    waits: bool  # a read that only waits for others' work, so further reads may pass it

    @property
    def description(self) -> str:
        return inspect.getdoc(self.handler) or ""

    @cached_property
    def needs(self) -> dict[str, type]:
        """The type of each of the handler's arguments."""
        hints = get_type_hints(self.handler)
        return {name: hints[name] for name in inspect.signature(self.handler).parameters}


_COMMANDS: dict[str, Command] = {}


def command(
    name: str,
    params: type[Schema],
    access: Access,
    *,
    returns: str,
    quick: bool = False,
    waits: bool = False,
) -> Callable[[Handler], Handler]:
    """Register a handler. Its docstring, `returns` and `params` are its documentation."""

    def register(handler: Handler) -> Handler:
        _COMMANDS[name] = Command(name, params, access, returns, handler, quick, waits)
        return handler

    return register


def all_commands() -> dict[str, Command]:
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    return dict(sorted(_COMMANDS.items()))
