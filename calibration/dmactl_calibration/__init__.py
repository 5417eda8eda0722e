"""Calibration tables: what each element does in each state, and how to find that out."""

from dmactl_calibration.errors import TableError
from dmactl_calibration.table import CalibrationTable

__all__ = ["CalibrationTable", "TableError"]
