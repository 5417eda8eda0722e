"""The client's calls for solving, applying and measuring."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmactl.client.connection import Connection
from dmactl.model import User
from dmactl.model.schema import Complexes, Reals, complex_from_json
from dmactl.solution import Solution

UserLike = User | Mapping[str, Any]
UsersLike = Sequence[UserLike] | UserLike


@dataclass(frozen=True, eq=False)
class Measurement:
    """What the users received under one generation. `received` is `[user][stream]`, in √mW.

    With tones it is `[tone][user][stream]`, and `measured_sinr_db` is that of each user's worst.
    """

    generation: int
    received: Complexes
    measured_sinr_db: Reals
    source: str
    measured_tone_sinr_db: Reals | None = None


def with_complex_precoders(options: dict[str, Any]) -> dict[str, Any]:
    """The daemon takes them only as complex arrays, even if they happen to be real."""
    given = [key for key in ("precoders", "tone_precoders") if options.get(key) is not None]
    return options | {key: np.asarray(options[key], dtype=np.complex128) for key in given}


class PatternCalls(Connection):
    """`options` are the command's other parameters, and `timeout_s`."""

    def status(self, *, timeout_s: float | None = None) -> dict[str, Any]:
        """The daemon's generation, links, table, lease and jobs."""
        return dict(self.call("status", timeout_s=timeout_s))

    def plan(self, users: UsersLike, **options: Any) -> Solution:
        """Solve, and touch nothing."""
        return Solution.from_dict(self.call("plan", users=users, **options))

    def reconfigure(self, users: UsersLike, **options: Any) -> Solution:
        """Solve and apply. Returns once the hardware has the pattern."""
        return Solution.from_dict(self._control("reconfigure", users=users, **options))

    def current(self) -> Solution:
        """The solution last applied."""
        return Solution.from_dict(self.call("current"))

    def apply(
        self, states: ArrayLike, precoders: ArrayLike | None = None, **options: Any
    ) -> Solution:
        """Set a pattern by hand. For a band, give `offsets_hz` and `tone_precoders` instead."""
        options = with_complex_precoders(options | {"precoders": precoders})
        return Solution.from_dict(self._control("apply", states=states, **options))

    def trim(self, received: ArrayLike, **options: Any) -> Solution:
        """Correct the precoders from `received[user][stream]`, measured under them in √mW.

        For a solution with tones, it is `received[tone][user][stream]`.
        """
        matrix = np.asarray(received, dtype=np.complex128)
        return Solution.from_dict(self._control("trim", received=matrix, **options))

    def safe(self, **options: Any) -> Solution:
        """Set the safe pattern, overtaking everything else."""
        return Solution.from_dict(self._control("safe", **options))

    def measure(self, users: UsersLike | None = None, **options: Any) -> Measurement:
        """What the users receive under the current precoders."""
        reply = self._control("measure", users=users, **options)
        by_tone = reply.get("measured_tone_sinr_db")
        return Measurement(
            reply["generation"],
            complex_from_json(reply["received"]),
            np.array(reply["measured_sinr_db"], dtype=np.float64),
            reply["source"],
            None if by_tone is None else np.array(by_tone, dtype=np.float64),
        )
