"""Getting in step with a device after stale, late or garbage bytes.

One stale line leaves every later reply one behind, and each of those looks plausible: a refused
voltage is then confirmed by the answer to the command before it.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from dmactl_drivers.errors import LinkError, LinkTimeoutError, MismatchError, ProtocolError
from dmactl_drivers.links.base import QUIET_S, Link

T = TypeVar("T")
_LONGEST_QUIET_S = 1.0


def get_in_step(link: Link, greet: Callable[[], str], patience_s: float | None = None) -> str:
    """What `greet` returns, once that is sure to be the device's own answer to this greeting.

    A question is asked until two answers in a row agree and silence follows them. A banner comes
    only once, so a greeting that begins by listening is repeated only while it fails.
    """
    deadline = time.monotonic() + (link.settings.timeout_s if patience_s is None else patience_s)
    earlier: tuple[list[str], bytes] | None = None
    while True:
        link.listened_first = None
        answers: list[str] = []
        failure = _add(greet, answers)
        if link.listened_first:
            if failure is None:
                return answers[0]
            if time.monotonic() > deadline:
                raise failure
            continue
        asked_at = time.monotonic()
        failure = failure or _add(greet, answers)
        quiet_s = min(QUIET_S + 2 * (time.monotonic() - asked_at), _LONGEST_QUIET_S)
        drained: list[bytes] = []
        failure = _add(partial(link.drain, quiet_s), drained) or failure
        extra = b"".join(drained).strip()
        # Noise does not repeat itself, so what follows the answers twice is the device's prompt.
        if not failure and answers[0] == answers[1] and (not extra or (answers, extra) == earlier):
            return answers[0]
        # A device that took its greeting once, and has refused it twice since, has no more to say.
        if earlier and len(earlier[0]) == 1 and not (answers or earlier[1] or extra):
            return earlier[0][0]
        if earlier and time.monotonic() > deadline:
            raise failure or ProtocolError(
                f"{link.settings.address} does not answer one question twice alike "
                f"({answers[0]!r:.60}, {answers[1]!r:.60}, then {extra[:40]!r}); check the cable "
                "and baud_rate"
            )
        earlier = answers, extra


def _add(step: Callable[[], T], results: list[T]) -> Exception | None:
    """Add the step's result, or return the failure that noise may have caused."""
    try:
        results.append(step())
    except (LinkError, LinkTimeoutError, MismatchError):
        raise
    except Exception as error:  # Garbage can trip another package's parser in any way.
        return error
    return None
