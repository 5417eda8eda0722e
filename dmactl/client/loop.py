"""The client's call for closing the loop."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmactl.client.receivers import OnProgress, ReceiverCalls, ReceiverFunction
from dmactl.model.schema import Reals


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


class LoopCalls(ReceiverCalls):
    def close_loop(
        self,
        receiver: ReceiverFunction | None = None,
        *,
        on_progress: OnProgress | None = None,
        **options: Any,
    ) -> LoopReport:
        """Measure and trim until the targets are met or a bound is reached; see `converged`.

        `receiver(solution)` must transmit with `solution.precoders` and return what arrived,
        `[user][stream]` in √mW, or `[tone][user][stream]` under `tone_precoders`. Without it, the
        daemon measures. `options` are those of the command `close_loop`. An exception here, or
        Ctrl-C, cancels the job.
        """
        job = self._start("close_loop", receiver, **options)["job"]
        return LoopReport._from_reply(self._see_through(job, on_progress, receiver))
