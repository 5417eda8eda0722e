"""The sweep that an analyser must make for a set of tones, and each tone's value in it."""

from collections.abc import Sequence

import numpy as np

from dmactl.config.analyser import AnalyserSettings
from dmactl.errors import InvalidError
from dmactl.model.schema import Complexes, Reals
from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.frequency import gate_weights, value_at
from dmactl_drivers.analysers import ANALYSERS, SweepSettings
from dmactl_drivers.analysers.base import NARROWEST_HALF_SPAN_HZ

_DEFAULT_POINTS = 401
# Sweeping 4 / length beyond each tone blurs either edge of a gate over ±0.27 of its length.
_GATE_REACH = 4.0
_ON_GRID_HZ = 100.0  # 0.04° of phase after a microsecond


class Band:
    """Plans one evenly spaced sweep. With no `offsets_hz`, its one tone is the carrier.

    Its points are the tones themselves, or the coarsest grid that holds them all. Failing that,
    and behind a time gate, it is as fine as `sweep_points` allows.
    """

    def __init__(
        self,
        settings: AnalyserSettings,
        frequency_hz: float,
        offsets_hz: Sequence[float] | Reals | None = None,
    ) -> None:
        family = ANALYSERS[settings.driver]
        self._tones_hz = frequency_hz + np.array([0.0] if offsets_hz is None else offsets_hz)
        most = settings.sweep_points or min(_DEFAULT_POINTS, family.most_points)
        half_span_hz = float(np.ptp(self._tones_hz)) / 2
        if settings.gate_s is not None:
            length_s = settings.gate_s[1] - settings.gate_s[0]
            half_span_hz += (settings.gate_span_hz or 2 * _GATE_REACH / length_s) / 2
            points = most
        elif half_span_hz <= NARROWEST_HALF_SPAN_HZ:
            half_span_hz, points = NARROWEST_HALF_SPAN_HZ, family.fewest_points
        else:
            points = _coarsest_grid(self._tones_hz, family.fewest_points, most)
        self.sweep = SweepSettings(
            float(self._tones_hz.min() + self._tones_hz.max()) / 2,
            settings.averages,
            settings.if_bandwidth_hz,
            settings.power_dbm,
            half_span_hz,
            points,
        )
        if self.sweep.start_hz <= 0:
            raise InvalidError(
                "the analyser would have to sweep below 0 Hz; lengthen analyser.gate_ns, or narrow "
                "gate_span_hz or the tones"
            )
        self._swept_hz = np.linspace(self.sweep.start_hz, self.sweep.stop_hz, points)
        self._gate = None if settings.gate_s is None else self._gate_for(settings.gate_s)

    def at_tones(self, trace: Complexes) -> Complexes:
        """`[tone]`, from what the analyser read at each point of `sweep`."""
        if self._gate is not None:
            return np.asarray(np.einsum("tp,p->t", self._gate, trace))
        if self.sweep.half_span_hz == NARROWEST_HALF_SPAN_HZ:
            return np.full(len(self._tones_hz), trace.mean())
        # The ends of the sweep were rounded to whole hertz.
        tones_hz = np.clip(self._tones_hz, self._swept_hz[0], self._swept_hz[-1])
        return np.array([value_at(self._swept_hz, trace, hz, "analyser") for hz in tones_hz])

    def strongest_delay_s(self, trace: Complexes) -> float:
        """Delays repeat with 1 / step. This one lies between -0.1 and 0.9 of that."""
        profile = np.abs(np.fft.ifft(trace * np.hanning(len(trace)), 16 * len(trace)))
        share = (profile.argmax() / len(profile) + 0.1) % 1 - 0.1
        return float(share / (self._swept_hz[1] - self._swept_hz[0]))

    def _gate_for(self, gate_s: tuple[float, float]) -> Complexes:
        try:
            return np.array(
                [
                    gate_weights(self._swept_hz, hz, gate_s, "analyser.gate_ns")
                    for hz in self._tones_hz
                ]
            )
        except TableError as error:
            raise InvalidError(f"{error} (see gate_span_hz and sweep_points)") from None


def _coarsest_grid(tones_hz: Reals, fewest: int, most: int) -> int:
    above_hz = tones_hz - tones_hz.min()
    for points in range(fewest, most):
        step_hz = above_hz.max() / (points - 1)
        if np.abs(above_hz - step_hz * np.round(above_hz / step_hz)).max() <= _ON_GRID_HZ:
            return points
    return most
