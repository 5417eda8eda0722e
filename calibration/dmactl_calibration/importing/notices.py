"""How an import tells what it understood, and warns of what it assumed, left out or doubts."""

import logging
import shlex
import warnings

from dmactl_fileio.notices import FileWarning

account = logging.getLogger("dmactl_calibration.importing")
"""Gets a line at level INFO for each step. The command line prints them."""


class TableWarning(FileWarning):
    """The table was made, but its owner should check something."""


def notice(message: str) -> None:
    warnings.warn(message, TableWarning, stacklevel=2)


def explain(message: str) -> None:
    account.info("%s", message)


def column_option(heading: str, meaning: str) -> str:
    """As it must be typed."""
    return f"--column {shlex.quote(f'{heading}={meaning}')}"
