"""Making a calibration table from a lab's Touchstone, CSV, Excel or MATLAB files.

Each kind of source has a reader that gives `Readings`, one complex response for each setting.
`pipeline` turns those into a table, and `notices` tells the user what was assumed.
"""

from dmactl_calibration.importing.notices import TableWarning
from dmactl_calibration.importing.options import ImportOptions
from dmactl_calibration.importing.pipeline import import_table
from dmactl_calibration.resampling import Dac

__all__ = ["Dac", "ImportOptions", "TableWarning", "import_table"]
