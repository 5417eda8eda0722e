"""A dmactl command that outlives its terminal, and is found again by a lock in its folder."""

import fcntl
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dmactl.errors import BusyError, DmactlError

_LOCK, _LOG = "process.lock", "daemon.log"
_STOP_TIMEOUT_S = 30
_LOOK_S = 0.02


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """The lock ends with the process, so an id that another has since taken is never used."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / _LOCK).open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BusyError(f"another dmactl is using {folder}") from None
        lock.truncate(0)
        print(os.getpid(), file=lock, flush=True)
        yield


def running_in(folder: Path) -> int | None:
    """The id of the process that has claimed the folder."""
    with suppress(FileNotFoundError), (folder / _LOCK).open() as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return int(lock.read() or 0) or None
    return None


def start(arguments: list[str], folder: Path, ready: str) -> None:
    """Pass its output on, up to the line that begins with `ready`. Its errors go to a log."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / _LOG).open("w") as log:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "dmactl", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            start_new_session=True,
        )
    try:
        for line in process.stdout or ():
            print(line, end="", flush=True)
            if line.startswith(ready):
                return
    except BaseException:
        process.terminate()
        raise
    process.wait()
    cause = (folder / _LOG).read_text().rpartition("error: ")[2].strip()
    raise DmactlError(f"it did not start: {cause}")


def stop(folder: Path) -> bool:
    """Return once it has ended, and say whether there was one."""
    if (process := running_in(folder)) is None:
        return False
    os.kill(process, signal.SIGTERM)
    until_s = time.monotonic() + _STOP_TIMEOUT_S
    while running_in(folder):
        if time.monotonic() > until_s:
            raise BusyError(f"process {process} has not ended after {_STOP_TIMEOUT_S} s")
        time.sleep(_LOOK_S)
    return True
