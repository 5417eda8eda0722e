"""The one error of this package."""


class TableError(ValueError):
    """A calibration table, or its file, cannot be used. The message says why."""
