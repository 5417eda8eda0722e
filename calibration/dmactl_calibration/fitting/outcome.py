"""What the fit of either model hands back, and the levels at which both call an element faulty."""

from dataclasses import dataclass

from dmactl_calibration.coupling import Coupling
from dmactl_calibration.fitting.observations import Complex, Mask
from dmactl_calibration.network import Network

# An element that tuning moves less than this, against a good one, does not respond.
UNRESPONSIVE_SWING = 0.12
DEAD_STRIP = 0.02  # against the best strip
# One that is held weaker than this, against a healthy one's strongest state, is dead.
DEAD_LEVEL = 0.15


@dataclass(frozen=True)
class Misfit:
    """Against the signal, from the fitted readings alone."""

    unexplained: float  # the power, in one reading, of the noise and of what the model lacks
    used_share: float  # of the readings, spent on fixing unknowns

    @property
    def expected(self) -> float:
        """The error on other patterns, by generalised cross-validation."""
        return self.unexplained / max(1 - self.used_share, 0.05)


@dataclass(frozen=True)
class Outcome:
    response: Complex
    model: Coupling | Network
    dead: Mask  # [strip][element]
    stuck: Mask
    misfit: Misfit
    checks: Complex  # predicted for `Observations.check_patterns`, [pattern][probe][feed]
    probes: Complex  # [probe - 1][4], amounts of `Observations.probe_basis`
    fitted_readings: int
    polarity: str | None
    unfed_strips: tuple[int, ...] = ()
    probe_scatter: float | None = None  # the power by which probes' views of an element differ
