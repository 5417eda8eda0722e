"""The client's call for closing the loop."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmactl.client.calibration import CalibrationCalls, OnProgress
from dmactl.errors import InfeasibleError, InvalidError, LimitError, StaleError
from dmactl.model.schema import Reals
from dmactl.solution import Solution


@dataclass(frozen=True, eq=False)
class LoopReport:
    """How a loop ended. `measured_sinr_db` is `[round][user]`, and `added_power_db` `[round]`."""

    converged: bool
    outcome: str
    message: str
    source: str
    tolerance_db: float
    trims: int
    generation: int
    measured_sinr_db: Reals
    added_power_db: Reals

    @classmethod
    def _from_reply(cls, reply: Mapping[str, Any]) -> "LoopReport":
        arrays = {
            name: np.array([entry[name] for entry in reply["rounds"]], dtype=np.float64)
            for name in ("measured_sinr_db", "added_power_db")
        }
        keys = {**reply, **arrays}
        return cls(**{name: keys[name] for name in cls.__dataclass_fields__})


class LoopCalls(CalibrationCalls):
    def close_loop(
        self,
        receiver: Callable[[Solution], ArrayLike] | None = None,
        *,
        on_progress: OnProgress | None = None,
        **options: Any,
    ) -> LoopReport:
        """Measure and trim until the targets are met or a bound is reached; see `converged`.

        `receiver(solution)` must transmit with `solution.precoders` and return what arrived,
        `[user][stream]` in √mW. Without it, the daemon measures. `options` are those of the
        command `close_loop`. An exception here, or Ctrl-C, cancels the job.
        """
        if receiver is not None and options.setdefault("source", "receiver") != "receiver":
            raise InvalidError("source: cannot go with a receiver of your own", field="source")
        job = self._control("close_loop", **options)["job"]

        def watch(status: dict[str, Any]) -> None:
            if on_progress is not None:
                on_progress(status)
            if receiver is not None and status["state"] == "running":
                self._measure_for(job, receiver, status["result"])

        return LoopReport._from_reply(self._see_through(job, watch))

    def _measure_for(
        self, job: str, receiver: Callable[[Solution], ArrayLike], report: Mapping[str, Any]
    ) -> None:
        """Feed the loop until it ends, or has only to watch."""
        while report["outcome"] is None:
            solution = Solution.from_dict(self.call("current"))
            if solution.generation != report["generation"]:
                return
            received = np.asarray(receiver(solution), dtype=np.complex128)
            if self.call("job.status", job=job)["state"] != "running":
                return  # a trim would now be outside the loop's bounds
            try:
                reply = self._control("trim", received=received, generation=solution.generation)
            except (InfeasibleError, LimitError, StaleError):
                return  # these end the loop, whose report says why
            if "loop" not in reply or reply["generation"] == solution.generation:
                return
            report = reply["loop"]
