"""Asking for a reload, and hearing how it went, with neither a key nor a readable configuration.

The request is SIGHUP, so the right to send that is the right to ask. The daemon sends the outcome
of every reload to an address made from its process id, where somebody may be listening.
"""

import json
import os
import signal
import socket
import time
from contextlib import suppress
from pathlib import Path

from dmactl.errors import BusyError, InvalidError, NoReplyError

_PATIENCE_S = 60.0
_LONGEST_TEXT = 2000
_MOST_WARNINGS = 4


def _address(pid: int) -> str:
    return f"\0dmactl-reload-{pid}"


def report_reload(began_s: float, refusal: str | None, warnings: list[str]) -> None:
    texts = [text[:_LONGEST_TEXT] for text in (refusal or "", *warnings[:_MOST_WARNINGS])]
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        outcome = json.dumps([began_s, *texts]).encode()
        link.sendto(outcome, socket.MSG_DONTWAIT, _address(os.getpid()))


def ask_for_reload(pid: int) -> list[str]:
    """Return any warnings, or raise the daemon's refusal."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        try:
            link.bind(_address(pid))
        except OSError:
            raise BusyError(f"another dmactl reload is waiting for process {pid}") from None
        link.settimeout(_PATIENCE_S)
        asked_s = time.monotonic()
        try:
            # SIGHUP would end most other programs.
            if b"serve" not in Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0"):
                raise InvalidError(f"process {pid} is not dmactl serve")
            os.kill(pid, signal.SIGHUP)
            while (outcome := json.loads(link.recv(2**17)))[0] < asked_s:
                pass  # that one read the files before we asked
        except TimeoutError:
            raise NoReplyError(f"process {pid} reported no reload in {_PATIENCE_S:g} s") from None
        except OSError as error:
            raise InvalidError(f"cannot signal process {pid}: {error.strerror}") from None
    _, refusal, *warnings = outcome
    if refusal:
        raise InvalidError(refusal)
    return list(warnings)
