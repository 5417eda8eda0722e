"""The client's calls for calibration."""

from dmactl.client.connection import Connection


class CalibrationCalls(Connection):
    pass
