"""The client's calls for learning users from what they hear, and for focusing on power alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmactl.client.receivers import OnProgress, ReceiverCalls, ReceiverFunction, as_readings
from dmactl.model.schema import Reals
from dmactl.solution import Solution

Names = str | Sequence[str]
Reports = dict[str, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class FocusReport:
    """The solution left applied, what the receiver read under it, and every reading in order."""

    solution: Solution
    best_dbm: float
    power_dbm: Reals
    source: str


class LearningCalls(ReceiverCalls):
    """`options` are the command's other parameters. An exception, or Ctrl-C, cancels the job."""

    def sound(
        self,
        receiver: ReceiverFunction | None = None,
        names: Names | None = None,
        *,
        on_progress: OnProgress | None = None,
        **options: Any,
    ) -> Reports:
        """Learn and store each named receiver's channel. Returns a report for each name.

        `receiver(solution)` must transmit with `solution.precoders` and return what arrived,
        `[receiver][stream]` in √mW, or `[tone][receiver][stream]` with `offsets_hz`. Without it,
        the daemon reads the simulator or the analyser.
        """
        job = self._start("sound", receiver, names=_listed(names), **options)["job"]
        return _by_name(self._see_through(job, on_progress, receiver))

    def learn(
        self,
        names: Names,
        states: ArrayLike,
        *,
        received: ArrayLike | None = None,
        power_dbm: ArrayLike | None = None,
        precoders: ArrayLike | None = None,
        on_progress: OnProgress | None = None,
        **options: Any,
    ) -> Reports:
        """As `sound`, from readings already taken. NaN or None is a missing value."""
        given = {"received": received, "power_dbm": power_dbm, "precoders": precoders}
        for key, values in given.items():
            if values is not None:
                options[key] = as_readings(values, key, real=key == "power_dbm")
        patterns = as_readings(states, "states", real=True)  # one-bit states are often booleans
        job = self._control("learn", names=_listed(names), states=patterns, **options)["job"]
        return _by_name(self._see_through(job, on_progress))

    def learnt_users(self) -> Reports:
        """Each stored user's report, with its `age_s`, oldest first."""
        return _by_name(self.call("learnt.list"))

    def delete_learnt_users(self, names: Names) -> list[str]:
        """Delete them all, or none if one is unknown."""
        return list(self._control("learnt.delete", names=_listed(names))["deleted"])

    def focus(
        self,
        receiver: ReceiverFunction | None = None,
        readings: int | None = None,
        *,
        on_progress: OnProgress | None = None,
        **options: Any,
    ) -> FocusReport:
        """Find the pattern that gives one receiver the most power, and leave it applied.

        `receiver(solution)` must transmit with `solution.precoders`, `[feed][1]`, and return the
        power in dBm. Without it, the daemon reads the simulator, the analyser or the meter.
        """
        job = self._start("focus", receiver, readings=readings, **options)["job"]
        result = self._see_through(job, on_progress, receiver)
        solution, power_dbm = Solution.from_dict(result["solution"]), np.array(result["power_dbm"])
        return FocusReport(solution, result["best_dbm"], power_dbm, result["source"])


def _listed(names: Names | None) -> Any:
    return names if names is None or isinstance(names, str) else list(names)


def _by_name(reply: dict[str, Any]) -> Reports:
    return {user["name"]: user for user in reply["users"]}
