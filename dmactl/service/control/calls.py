"""A command in progress, and the conditions its sender attached to it."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pydantic import Field

from dmactl.errors import DmactlError
from dmactl.model.schema import Name, Number, Schema, WholeNumber


class ControlParams(Schema):
    """Accepted by every command that alters anything."""

    client: Name | None = Field(None, description="Who is asking, for the history.")
    lease: Name | None = Field(None, description="The token from `lease.acquire`, if one is held.")
    request_key: Name | None = Field(
        None, description="A unique text. However often it is sent, the command runs once."
    )


class ChangeParams(ControlParams):
    """Accepted by every command that changes the pattern or the precoders."""

    if_generation: WholeNumber | None = Field(
        None, ge=0, lt=2**63, description="Refuse unless this is still the generation."
    )
    deadline_unix_s: Number | None = Field(
        None, description="Refuse to move the hardware after this time, on the daemon's clock."
    )


@dataclass(eq=False)
class Call:
    """One per request, and one per job."""

    command: str
    client: str
    request: dict[str, Any] = field(default_factory=dict)  # the parameters, without the lease
    guards: ChangeParams = field(default_factory=ChangeParams)
    is_job: bool = False
    task: asyncio.Task[Any] | None = None
    cancellation: DmactlError | None = None
    public_key: str | None = None  # the sender's, where keys are in use
    is_read_only: bool = False  # that key is
    sender: str = ""  # its key's name and its address
    origin: object = None  # the same for all the sockets of one client, as far as can be told
    needs_lease: bool = False  # so it ends with the lease that it carries
    digest: str = ""  # of the request as it arrived, if it has a `request_key`
    stored_reply: Any = None  # what `Replies` already holds for its `request_key`
    published: tuple[Any, bytes] | None = None  # its latest solution, and the JSON of that
    _shields: int = 0
    _interrupted: bool = False

    def cancel(self, reason: DmactlError) -> None:
        """End the call with this error, unless it is already writing to the hardware."""
        if self.cancellation is None:
            self.cancellation = reason
            self._interrupt()

    def check(self) -> None:
        """Raise if it has been cancelled. Work on a thread calls this between its steps."""
        if self.cancellation is not None:
            raise self.cancellation

    def has_sender_of(self, other: "Call") -> bool:
        """A client that gives no name is known by its sockets, as others may share its host."""
        is_named = self.client != self.sender
        return self.client == other.client and (is_named or self.origin == other.origin)

    @contextmanager
    def shield(self) -> Iterator[None]:
        """Hold off cancellation. A command then ends with its result; a job ends at once."""
        self._shields += 1
        try:
            yield
        finally:
            self._shields -= 1
            if self.is_job and self.cancellation is not None:
                # Not now: the job's next `await` may lie inside another shield.
                asyncio.get_running_loop().call_soon(self._interrupt)

    def _interrupt(self) -> None:
        if self.task is not None and not self._shields and not self._interrupted:
            self._interrupted = True
            self.task.cancel()
