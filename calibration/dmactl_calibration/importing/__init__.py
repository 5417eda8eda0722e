"""Make a calibration table from what a lab already has: Touchstone, CSV, Excel or MATLAB files."""

from dmactl_calibration.importing.notices import TableWarning
from dmactl_calibration.importing.options import ImportOptions
from dmactl_calibration.importing.pipeline import import_table
from dmactl_calibration.resampling import Dac

__all__ = ["Dac", "ImportOptions", "TableWarning", "import_table"]
