"""One exception for each kind of error, the same in the library, the daemon and the client."""

from typing import Any, ClassVar


class DmactlError(Exception):
    """Base of every dmactl error. `data` holds what a program may want beyond the message."""

    kind: ClassVar[str] = "internal"
    code: ClassVar[int] = -32603

    def __init__(self, message: str, **data: Any) -> None:
        super().__init__(message)
        self.data = data


class InvalidError(DmactlError, ValueError):
    """A request, file or setting is malformed or out of range."""

    kind, code = "invalid", -32602


class InfeasibleError(DmactlError):
    """No pattern was found that meets the targets."""

    kind, code = "infeasible", -32001


class HardwareError(DmactlError):
    """A board or instrument failed. The message says what the antenna now holds."""

    kind, code = "hardware", -32002


class LeasedError(DmactlError):
    """Another client holds the lease."""

    kind, code = "leased", -32003


class BusyError(DmactlError):
    """A job has the antenna, or the daemon is stopping."""

    kind, code = "busy", -32004


class LimitError(DmactlError):
    """The request goes past a limit, which the message names."""

    kind, code = "limit", -32005


class StaleError(DmactlError):
    """The generation has moved on, or the deadline has passed."""

    kind, code = "stale", -32006


class CancelledError(DmactlError):
    """The command was overtaken before it moved the hardware."""

    kind, code = "cancelled", -32007


class ForbiddenError(DmactlError):
    """The client's key does not allow the command."""

    kind, code = "forbidden", -32008


class StorageError(DmactlError):
    """The state file cannot be read or written."""

    kind, code = "storage", -32009


class SolverError(DmactlError):
    """A solver crashed, or gave an answer that failed its check."""

    kind, code = "solver", -32010


class NoReplyError(DmactlError, TimeoutError):
    """No reply came in time, so the outcome is unknown. Raised by the client only."""

    kind, code = "timeout", -32011


def error_of_kind(kind: str) -> type[DmactlError]:
    """The exception for a reply's `data.kind`; the base class for a kind this version lacks."""
    return next((cls for cls in DmactlError.__subclasses__() if cls.kind == kind), DmactlError)
