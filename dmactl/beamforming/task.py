"""What every method is given, and what it gives back."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dmactl.beamforming.kernels.palette import Palette, palette_of
from dmactl.beamforming.options import SolveOptions
from dmactl.beamforming.precoding.min_power import Engine
from dmactl.beamforming.precoding.problem import Problem
from dmactl.model.antenna import AntennaModel, Moments, field_overlaps
from dmactl.model.metrics import unit_basis
from dmactl.model.schema import Complexes, Integers

if TYPE_CHECKING:
    from dmactl.beamforming.quantization import Quantizer

# Elements that lose none of their power could be superdirective without limit.
_DIGITAL_LOSS = 0.01


class PreparedAntenna(AntennaModel):
    """An antenna, with what the methods derive from its table kept between solves."""

    _last: tuple[Integers, Moments] | None = None

    def moments(self, states: Integers) -> Moments:
        """A trim follows its solve, and need not pay for the same dense system again."""
        if not self.is_coupled:
            return super().moments(states)
        last = self._last
        if last is None or not np.array_equal(last[0], states.ravel()):
            last = self._last = states.flatten(), super().moments(states)
        return last[1]

    @cached_property
    def palette(self) -> Palette:
        return palette_of(self.table.response)

    @cached_property
    def digital_basis(self) -> Complexes | None:
        """Where elements couple, emissions `basis @ x` that radiate ‖x‖², nearly."""
        if not self.is_coupled:
            return None
        overlaps = field_overlaps(self.aperture)
        return unit_basis(overlaps + _DIGITAL_LOSS * np.eye(len(overlaps))).astype(np.complex128)

    @cached_property
    def quantizer(self) -> "Quantizer":
        from dmactl.beamforming.quantization import Quantizer

        return Quantizer(self.table, self.aperture.feeds)


@dataclass(frozen=True, eq=False)
class Task:
    problem: Problem
    antenna: PreparedAntenna
    options: SolveOptions
    start: Integers | None = None  # the pattern to track from
    deadline_s: float | None = None  # on the `time.perf_counter` clock

    def scaled(self, fraction: float) -> "Task":
        return self if fraction == 1 else replace(self, problem=self.problem.scaled(fraction))

    def precoders(self, moments: Moments) -> Complexes | None:
        """Eq. 15 for a pattern, on the engine that the request chose."""
        return self.problem.precoders(moments, self.engine)

    def design(self, states: Integers) -> "Design | None":
        """These states with their best precoders; None if no precoders meet the targets."""
        moments = self.antenna.moments(states)
        precoders = self.precoders(moments)
        return None if precoders is None else Design(precoders, moments, states)

    @cached_property
    def digital_bound_mw(self) -> float | None:
        """What a fully digital array of the same elements radiates; None if even that fails."""
        x = self.problem.digital_precoders(self.antenna.digital_basis)
        return None if x is None else float(np.vdot(x, x).real) / len(x.reshape(-1, *x.shape[-2:]))

    @cached_property
    def as_in_the_paper(self) -> Problem:
        """At one frequency and without leaks: what the paper's methods choose weights for."""
        problem = self.problem.middle_tone()
        return problem if problem.leaks is None else replace(problem, leaks=None)

    @property
    def engine(self) -> Engine | None:
        if self.options.engine == "fast":
            return None
        from dmactl.beamforming.programs import reference

        return reference.min_power_precoders


@dataclass(frozen=True, eq=False)
class Design:
    """A method's answer. The precoders are the best ones for exactly these moments."""

    precoders: Complexes
    moments: Moments | None = None  # None for the fully digital array
    states: Integers | None = None  # None for weights that are not from the table
    convergence_mw: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
