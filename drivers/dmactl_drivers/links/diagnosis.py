"""Explaining why a link would not open, and what to do about it."""

import errno
from pathlib import Path

from dmactl_drivers.errors import LinkError
from dmactl_drivers.links.base import IN_USE


def open_failure(address: str, error: BaseException) -> LinkError:
    number = _error_number(error)
    if number == errno.ENOENT:
        cause = "does not exist; plug the device in, or find its name with `dmactl hardware list`"
    elif number in (errno.EACCES, errno.EPERM):
        cause = (
            f"may not be opened by this user; run `sudo usermod -aG {_group_of(address)} $USER` "
            "and log in again"
        )
    elif number in (errno.EBUSY, errno.EWOULDBLOCK):
        cause = IN_USE
    elif number == errno.ECONNREFUSED:
        cause = "refused the connection; check the port number, and that the device is on"
    elif number in (errno.ENOTTY, errno.EISDIR):
        cause = "is not a serial port; `dmactl hardware list` shows those that are"
    else:
        cause = f"could not be opened ({error}); check the address, cable and power"
    return LinkError(f"{address} {cause}")


def _error_number(error: BaseException | None) -> int | None:
    # pyserial often leaves the number only on the exception that it was handling.
    while error is not None:
        if error.args and isinstance(error.args[0], int):
            return error.args[0]
        error = error.__context__
    return None


def _group_of(address: str) -> str:
    try:
        group = Path(address).group()
    except (OSError, KeyError, NotImplementedError):
        return "dialout"
    return "dialout" if group == "root" else group
