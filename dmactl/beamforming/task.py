"""What every method is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

from dmactl.beamforming.kernels.palette import Palette, palette_of
from dmactl.beamforming.options import SolveOptions
from dmactl.beamforming.precoding.min_power import min_power_precoders
from dmactl.beamforming.precoding.problem import Problem
from dmactl.model.antenna import AntennaModel, Moments
from dmactl.model.schema import Complexes, Integers, Reals

if TYPE_CHECKING:
    from dmactl.beamforming.quantization import Quantizer


class PreparedAntenna(AntennaModel):
    """An antenna, with what the methods derive from its table kept between solves."""

    @cached_property
    def palette(self) -> Palette:
        return palette_of(self.table.response)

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
        gains, costs = self.problem.gains(moments), self.problem.costs(moments)
        return self.precoder_solver(gains, costs, self.problem.targets)

    def design(self, states: Integers) -> "Design | None":
        """These states with their best precoders; None if no precoders meet the targets."""
        moments = self.antenna.moments(states)
        precoders = self.precoders(moments)
        return None if precoders is None else Design(precoders, moments, states)

    @cached_property
    def digital_precoders(self) -> Complexes | None:
        return self.problem.digital_precoders()

    @property
    def precoder_solver(self) -> Callable[[Complexes, Reals, Reals], Complexes | None]:
        if self.options.engine == "fast":
            return min_power_precoders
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
