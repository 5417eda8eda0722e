"""Reading the bias, code, state, strip and element from the names of a folder's files.

`patterns` reads them as the user says, and `inference` from what varies between them.
"""

from dmactl_calibration.importing.names.inference import settings_from_names
from dmactl_calibration.importing.names.patterns import settings_from_pattern
from dmactl_calibration.importing.names.spelling import Settings

__all__ = ["Settings", "settings_from_names", "settings_from_pattern"]
