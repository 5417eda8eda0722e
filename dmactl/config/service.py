"""The `[service]` and `[limits]` sections."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from dmactl.config.base import ConfigPath, Section
from dmactl.model.schema import Flag, Number, WholeNumber
from dmactl.wire import DEFAULT_COMMANDS, DEFAULT_EVENTS

_IPC_PATH_BYTES = 107  # Linux's limit


def _checked_endpoint(endpoint: str) -> str:
    if not endpoint.isprintable():
        raise ValueError("must not hold control characters")
    if endpoint.startswith("ipc://"):
        if not 0 < len(endpoint.removeprefix("ipc://").encode()) <= _IPC_PATH_BYTES:
            raise ValueError(f"an ipc path must have 1 to {_IPC_PATH_BYTES} bytes")
        return endpoint
    match = re.fullmatch(r"tcp://[^\s/]+:(\*|[0-9]{1,5})", endpoint)
    if not match or (match[1] != "*" and int(match[1]) > 65535):
        raise ValueError(f"must be like {DEFAULT_COMMANDS} or ipc:///path, not {endpoint!r}")
    return endpoint


Endpoint = Annotated[str, AfterValidator(_checked_endpoint)]


class ServiceSettings(Section):
    """Sockets, stored state, and what happens at start and stop."""

    commands: Endpoint = Field(
        DEFAULT_COMMANDS, description="Where commands arrive. Port `*` picks a free one."
    )
    events: Endpoint = Field(DEFAULT_EVENTS, description="Where events are published.")
    state_dir: ConfigPath = Field(
        Path("state"), validate_default=True, description="Folder for the state and history."
    )
    on_start: Literal["restore", "safe"] = Field(
        "restore", description="Restore the last acknowledged pattern, or set the safe one."
    )
    on_stop: Literal["hold", "safe"] = Field(
        "hold", description="Leave the pattern on the antenna, or set the safe one."
    )
    safe_state: WholeNumber | None = Field(
        None, ge=0, description="The safe pattern's state. Default: each element's weakest."
    )
    heartbeat_s: Number = Field(1.0, ge=0.01, le=3600, description="Time between heartbeats.")
    history_entries: WholeNumber = Field(
        10_000, ge=1, le=10**12, description="Changes kept in the history."
    )
    history_mb: Number = Field(500.0, gt=0, description="Size at which old changes are dropped.")
    fsync: Flag = Field(
        False, description="Flush each change to disk, so that it also survives a power cut."
    )

    @model_validator(mode="after")
    def _endpoints_differ(self) -> Self:
        if self.commands == self.events and not self.commands.endswith((":*", ":0")):
            raise ValueError("commands and events must be different endpoints")
        return self


class Limits(Section):
    """A request past one of these is refused at once, with an error that names it."""

    message_mb: Number = Field(64.0, ge=0.001, le=1000, description="Size of one request.")
    frames: WholeNumber = Field(8, ge=4, description="Frames in a request, with its envelope.")
    nesting: WholeNumber = Field(32, ge=8, le=200, description="Depth of JSON arrays and objects.")
    values: WholeNumber = Field(
        4_000_000, ge=1000, description="Values in one request, counted by their commas."
    )
    structures: WholeNumber = Field(
        250_000, ge=100, description="Arrays, objects, keys and strings in one request."
    )
    batch: WholeNumber = Field(64, ge=1, description="Requests in one JSON-RPC batch.")
    users: WholeNumber = Field(128, ge=1, description="Users in one request.")
    queue: WholeNumber = Field(128, ge=1, description="Requests that may wait or run at once.")
    solve_s: Number = Field(600.0, gt=0, le=86400, description="Time for one solve.")
    solver_memory_mb: WholeNumber = Field(
        8192, ge=512, le=2**30, description="Memory for the solver."
    )
