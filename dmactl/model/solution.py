"""A solution: a pattern, its precoders and what they are predicted to deliver."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dmactl.errors import InvalidError
from dmactl.model.aperture import Aperture
from dmactl.model.schema import Complexes, Integers, Reals, complex_from_json, parse
from dmactl.model.tones import interpolated


@dataclass(frozen=True, eq=False, kw_only=True)
class SolutionData:
    """Figures are computed from the states actually chosen. What is unknown is None.

    `states` and `weights` are `[strip][element]`; `precoders` is `[feed][user]` in √mW, or
    `[element][user]` for the method `digital`. `sinr_db` is always a prediction.

    Over a band, `tone_precoders` is `[tone][feed][user]` and `precoders` is for the carrier. Powers
    are then means over the tones, and each SINR is that of the user's worst tone.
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
    emission: Complexes | None = None  # [element][stream], where the weights cannot give it
    offsets_hz: Reals | None = None
    tone_precoders: Complexes | None = None
    tone_sinr_db: Reals | None = None  # [tone][user]
    measured_tone_sinr_db: Reals | None = None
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

    def precoders_at(self, offsets_hz: ArrayLike) -> Complexes:
        """Precoders at any offsets from the carrier, such as an FFT's bins: `[bin][feed][user]`.

        They are interpolated between the tones. Without tones, every bin has `precoders`.
        """
        wanted_hz = np.asarray(offsets_hz, dtype=np.float64).ravel()
        if self.precoders is None:
            raise InvalidError("this solution has no precoders")
        if not np.isfinite(wanted_hz).all():
            raise InvalidError("offsets_hz: must be finite", field="offsets_hz")
        if self.offsets_hz is None or self.tone_precoders is None:
            return np.tile(self.precoders, (len(wanted_hz), 1, 1))
        if self.aperture and np.abs(wanted_hz).max(initial=0) > self.aperture.frequency_hz / 2:
            raise InvalidError(
                "offsets_hz: give offsets from the carrier, not frequencies", field="offsets_hz"
            )
        return interpolated(self.offsets_hz, self.tone_precoders, wanted_hz)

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


def sent_precoders(solution: SolutionData) -> Complexes | None:
    """What the figures and a measurement refer to: the precoders of every tone, if it has tones."""
    return solution.precoders if solution.tone_precoders is None else solution.tone_precoders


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


def _complexes(values: Any) -> Complexes:
    """The daemon's own arrays need none of the checks on a request, which take twice as long."""
    if not isinstance(values, Mapping):
        return complex_from_json(values)
    return _reals(values["re"]) + 1j * _reals(values["im"])


_FIELDS = tuple(entry.name for entry in fields(SolutionData))
_APERTURE_KEYS = frozenset(Aperture.model_fields)
_ARRAY_READERS: dict[str, Any] = {
    "states": lambda values: np.array(values, dtype=np.int64),
    "weights": _complexes,
    "precoders": _complexes,
    "emission": _complexes,
    "offsets_hz": _reals,
    "tone_precoders": _complexes,
    "tone_sinr_db": _reals,
    "measured_tone_sinr_db": _reals,
    "sinr_db": _reals,
    "measured_sinr_db": _reals,
    "worst_case_sinr_db": _reals,
    "convergence_mw": _reals,
}
