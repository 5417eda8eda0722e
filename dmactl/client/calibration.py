"""The client's calls for calibration."""

import base64
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmactl.client.receivers import OnProgress, ReceiverCalls, ReceiverFunction
from dmactl.errors import InvalidError

if TYPE_CHECKING:
    from dmactl_calibration import CalibrationTable


class CalibrationCalls(ReceiverCalls):
    def measure_calibration(
        self,
        receiver: ReceiverFunction | None = None,
        *,
        on_start: OnProgress | None = None,
        on_progress: OnProgress | None = None,
        move_cable: Callable[[int], None] | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        """Measure the antenna, and return the entry of `calibration.list` for its readings.

        `receiver(solution)` takes the analyser's place, as in `sound`, and needs `probes_m`.
        `options` are those of `calibration.measure`, whose reply `on_start` gets. Where a cable
        selects the feed, `move_cable(feed)` must return once it is there. An exception here,
        or Ctrl-C, cancels the job; its readings are kept and can be resumed.
        """
        started: dict[str, Any] = self._start("calibration.measure", receiver, **options)
        job = started["job"]

        def watch(status: dict[str, Any]) -> None:
            if on_progress is not None:
                on_progress(status)
            waiting = re.match(r"waiting for strip (\d+)", status["detail"])
            if waiting and status["state"] == "running":
                if move_cable is None:
                    raise InvalidError("this set-up needs a cable moved; give move_cable")
                move_cable(int(waiting[1]))
                self._control("calibration.continue", job=job, strip=int(waiting[1]))

        if on_start is not None:
            on_start(started)
        return started if job is None else dict(self._see_through(job, watch, receiver))

    def fit_calibration(
        self,
        readings: str | None = None,
        *,
        probe_position_m: Sequence[float] | None = None,
        on_progress: OnProgress | None = None,
        **options: Any,
    ) -> "CalibrationTable":
        """Fit a table to the named readings, or to the latest. It is not yet in force.

        `options` are those of `calibration.fit`, such as `model` and `probes_m`.
        """
        job = self._control(
            "calibration.fit", readings=readings, probe_position_m=probe_position_m, **options
        )
        return _table_in(self._see_through(job["job"], on_progress))

    def load_table(self, table: "CalibrationTable | str | Path", **guards: Any) -> dict[str, Any]:
        """Put a table, or a file of one on this machine, in force. The antenna goes safe."""
        from dmactl_calibration import CalibrationTable, TableError

        try:
            loaded = table if isinstance(table, CalibrationTable) else CalibrationTable.load(table)
        except TableError as error:
            raise InvalidError(str(error)) from None
        text = base64.b64encode(loaded.to_bytes()).decode()
        reply = self._control("calibration.load", table=text, **guards)
        return {key: reply[key] for key in ("generation", "table", "warnings")}

    def table(self) -> "CalibrationTable":
        """The table in force."""
        return _table_in(self.call("calibration.table"))


def _table_in(reply: dict[str, Any]) -> "CalibrationTable":
    from dmactl_calibration import CalibrationTable

    return CalibrationTable.from_bytes(base64.b64decode(reply["table"]))
