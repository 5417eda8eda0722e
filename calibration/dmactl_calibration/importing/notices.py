"""The warnings by which an import reports what it assumed, left out or finds suspicious."""

import warnings


class TableWarning(UserWarning):
    """The table was made, but its owner should check something."""


def notice(message: str) -> None:
    warnings.warn(message, TableWarning, stacklevel=2)
