"""The Python client. Each module adds the calls for one subject."""

from dmactl.client.beams import BeamCalls, Sweep
from dmactl.client.calibration import CalibrationCalls
from dmactl.client.events import Event, EventCalls, Subscription
from dmactl.client.history import HistoryCalls
from dmactl.client.learning import FocusReport, LearningCalls
from dmactl.client.loop import LoopCalls, LoopReport
from dmactl.client.patterns import Measurement, PatternCalls

__all__ = ["Client", "Event", "FocusReport", "LoopReport", "Measurement", "Subscription", "Sweep"]


class Client(
    BeamCalls, LearningCalls, LoopCalls, PatternCalls, EventCalls, HistoryCalls, CalibrationCalls
):
    """A connection to `dmactl serve`. Arrays go in and come out as numpy arrays.

    Each kind of error raises its own exception from `dmactl.errors`. After `NoReplyError` the
    outcome is unknown and the client still works; give a `request_key` to retry safely.
    """
