"""A solution: a pattern, its precoders and what they are predicted to deliver."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from dmactl.model.aperture import Aperture
from dmactl.model.schema import Complexes, Integers, Reals, complex_from_json, parse


@dataclass(frozen=True, eq=False, kw_only=True)
class SolutionData:
    """Figures are computed from the states actually chosen. What is unknown is None.

    `states` and `weights` are `[strip][element]`; `precoders` is `[feed][user]` in √mW, or
    `[element][user]` for the method `digital`. `sinr_db` is always a prediction.
    """

    generation: int | None = None
    method: str | None = None
    objective: str | None = None
    table: str | None = None
    aperture: Aperture | None = None
    users: list[dict[str, Any]] | None = None
    # For each user: None, or a learnt one's strongest path, with the keys of `learning.Estimate`.
    estimates: list[dict[str, Any] | None] | None = None
    states: Integers | None = None
    weights: Complexes | None = None
    precoders: Complexes | None = None
    sinr_db: Reals | None = None
    measured_sinr_db: Reals | None = None
    worst_case_sinr_db: Reals | None = None
    best_effort: bool = False
    target_fraction: float | None = None
    radiated_power_mw: float | None = None
    drive_power_mw: float | None = None
    digital_bound_mw: float | None = None
    robustness_cost_db: float | None = None
    added_power_db: float | None = None
    convergence_mw: Reals | None = None
    delivery: str | None = None
    timing_ms: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def gap_to_bound_db(self) -> float | None:
        """Radiated power over that of a fully digital array with the same elements."""
        if not self.radiated_power_mw or not self.digital_bound_mw:
            return None
        return 10 * math.log10(self.radiated_power_mw / self.digital_bound_mw)

    def to_dict(self) -> dict[str, Any]:
        """The keys of the daemon's reply. Arrays stay arrays."""
        aperture = self.aperture and self.aperture.model_dump()
        return vars(self) | {"aperture": aperture, "gap_to_bound_db": self.gap_to_bound_db}

    @classmethod
    def from_dict(cls, reply: Mapping[str, Any]) -> Self:
        """Read `to_dict` or the daemon's JSON, ignoring keys that a later version adds."""
        known = {name: reply[name] for name in _FIELDS if reply.get(name) is not None}
        for name, convert in _ARRAY_READERS.items():
            if name in known and not isinstance(known[name], np.ndarray):
                known[name] = convert(known[name])
        if "aperture" in known:
            keys = {k: v for k, v in dict(known["aperture"]).items() if k in _APERTURE_KEYS}
            known["aperture"] = parse(Aperture, keys)
        return cls(**known)


def stream_names(solution: SolutionData) -> list[str]:
    """What to call each stream: its user's name, or its number."""
    if solution.users:
        return [
            user.get("name") or user.get("learnt") or f"user {index}"
            for index, user in enumerate(solution.users)
        ]
    streams = 0 if solution.precoders is None else solution.precoders.shape[1]
    return [f"stream {index}" for index in range(streams)]


def _reals(values: Any) -> Reals:
    return np.array(values, dtype=np.float64)


_FIELDS = tuple(entry.name for entry in fields(SolutionData))
_APERTURE_KEYS = frozenset(Aperture.model_fields)
_ARRAY_READERS: dict[str, Any] = {
    "states": lambda values: np.array(values, dtype=np.int64),
    "weights": complex_from_json,
    "precoders": complex_from_json,
    "sinr_db": _reals,
    "measured_sinr_db": _reals,
    "worst_case_sinr_db": _reals,
    "convergence_mw": _reals,
}
