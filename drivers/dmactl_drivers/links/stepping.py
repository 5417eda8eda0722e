"""Getting in step with a device after stale, late or garbage bytes.

One stale line leaves every later reply one behind, and each of those looks plausible: a refused
voltage is then confirmed by the answer to the command before it.
"""

import time
from collections.abc import Callable

from dmactl_drivers.errors import DriverError, ProtocolError
from dmactl_drivers.links.base import QUIET_S, Link

_LONGEST_QUIET_S = 1.0


def get_in_step(link: Link, greet: Callable[[], str], patience_s: float | None = None) -> str:
    """What `greet` returns, once that is sure to be the device's own answer to this greeting.

    A question is asked until two answers in a row agree and silence follows them. A banner comes
    only once, so a greeting that begins by listening is repeated only while it fails.
    """
    deadline = time.monotonic() + (link.settings.timeout_s if patience_s is None else patience_s)
    earlier = None
    while True:
        link.listened_first = None
        answers: list[str] = []
        failure = _ask(greet, answers)
        if link.listened_first:
            if failure is None:
                return answers[0]
            if time.monotonic() > deadline:
                raise failure
            continue
        asked_at = time.monotonic()
        failure = failure or _ask(greet, answers)
        extra = link.drain(min(QUIET_S + 2 * (time.monotonic() - asked_at), _LONGEST_QUIET_S))
        agree = len(answers) == 2 and answers[0] == answers[1]
        # Noise does not repeat itself. What does is the device's way: a prompt after each
        # answer, a greeting that it takes only once, or the wrong device.
        outcome = answers, str(failure), extra
        if agree and (not extra.strip() or outcome == earlier):
            return answers[0]
        if failure and earlier and str(failure) == earlier[1]:
            if earlier[0] and not answers:
                return earlier[0][0]
            raise failure
        if earlier and time.monotonic() > deadline:
            raise failure or ProtocolError(
                f"{link.settings.address} does not answer one question twice alike "
                f"({answers[0]!r:.60}, {answers[1]!r:.60}, then {extra[:40]!r}); check the cable "
                "and baud_rate"
            )
        earlier = outcome


def _ask(greet: Callable[[], str], answers: list[str]) -> Exception | None:
    """Add an answer, or return why what came was none."""
    try:
        answers.append(greet())
    except Exception as error:  # Garbage can trip another package's parser in any way.
        if isinstance(error, DriverError) and not isinstance(error, ProtocolError):
            raise
        return error
    return None
