"""Calibration tables: what each element does in each state, and how to find that out.

It owns the table and its files, imports from other tools (`importing`), the plans and readings of
a measurement, and the fit (`fitting`). It touches no hardware, and never imports `dmactl`.
"""

from dmactl_calibration.errors import TableError
from dmactl_calibration.table import CalibrationTable

__all__ = ["CalibrationTable", "TableError"]
