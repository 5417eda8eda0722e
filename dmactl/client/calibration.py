"""The client's calls for calibration."""

import base64
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from dmactl.client.connection import Connection
from dmactl.client.sharing import SharingCalls
from dmactl.errors import DmactlError, InvalidError, NoReplyError

if TYPE_CHECKING:
    from dmactl_calibration import CalibrationTable

OnProgress = Callable[[dict[str, Any]], None]


class CalibrationCalls(Connection):
    def measure_calibration(
        self,
        *,
        on_start: OnProgress | None = None,
        on_progress: OnProgress | None = None,
        move_cable: Callable[[int], None] | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        """Measure the antenna, and return the entry of `calibration.list` for its readings.

        `options` are those of `calibration.measure`, whose reply `on_start` gets. Where a cable
        selects the feed, `move_cable(feed)` must return once it is there. An exception here,
        or Ctrl-C, cancels the job; its readings are kept and can be resumed.
        """
        started: dict[str, Any] = self._control("calibration.measure", **options)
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
        return started if job is None else dict(self._see_through(job, watch))

    def fit_calibration(
        self,
        readings: str | None = None,
        *,
        probe_position_m: Sequence[float] | None = None,
        on_progress: OnProgress | None = None,
    ) -> "CalibrationTable":
        """Fit a table to the named readings, or to the latest. It is not yet in force."""
        job = self._control("calibration.fit", readings=readings, probe_position_m=probe_position_m)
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

    def _see_through(self, job: str, on_progress: OnProgress | None) -> Any:
        jobs = cast(SharingCalls, self)  # `Client` is both.
        try:
            return jobs.wait_for_job(job, on_progress)
        except NoReplyError:
            raise
        except BaseException:
            with suppress(DmactlError):
                jobs.cancel_job(job)
            raise


def _table_in(reply: dict[str, Any]) -> "CalibrationTable":
    from dmactl_calibration import CalibrationTable

    return CalibrationTable.from_bytes(base64.b64decode(reply["table"]))
