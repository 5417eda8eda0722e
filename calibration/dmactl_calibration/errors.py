"""`TableError`, which this package raises for a table or file that it cannot use."""


class TableError(ValueError):
    """A calibration table, or its file, cannot be used. The message says why."""
