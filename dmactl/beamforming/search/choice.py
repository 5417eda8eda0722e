"""Which search suits an antenna and a problem."""

from dmactl.beamforming.precoding.problem import Problem
from dmactl.beamforming.search.base import Search
from dmactl.beamforming.search.coupled import CoupledSearch
from dmactl.beamforming.search.strips import BandSearch, StripSearch
from dmactl.beamforming.task import PreparedAntenna


def search_for(problem: Problem, antenna: PreparedAntenna, deadline_s: float | None) -> Search:
    if antenna.is_coupled:
        return CoupledSearch(problem, antenna, deadline_s)
    kind = StripSearch if problem.offsets_hz is None else BandSearch
    return kind(problem, antenna.palette, deadline_s)
