"""Making a calibration table from what analysers, solvers, spreadsheets and MATLAB save.

`formats` and `arrays` cut a file into columns, which the `interpreter` turns into `Readings`; a
`folder` gives one for each file. `pipeline` makes the table, and `notices` tells the user how.
"""

from dmactl_calibration.importing.notices import TableWarning
from dmactl_calibration.importing.options import ImportOptions
from dmactl_calibration.importing.pipeline import import_table
from dmactl_calibration.resampling import Dac

__all__ = ["Dac", "ImportOptions", "TableWarning", "import_table"]
