"""The study of coupling: the simulator's efficient elements, solved for knowingly and not."""

import numpy as np

from dmactl.errors import InvalidError
from dmactl.model import Aperture, User
from dmactl.model.antenna import AntennaModel
from dmactl.model.sinr import sinr_db
from dmactl.solution import Solution
from dmactl_calibration import CalibrationTable
from dmactl_calibration.network import MOST_ELEMENTS, Network
from dmactl_calibration.plans import typical_curve

# What each method's outcome gains when it is also solved as if nothing coupled.
COLUMNS = ("ignoring_worst_sinr_db", "ignoring_radiated_power_mw", "ignoring_drive_power_mw")


def uncoupled_table(table: CalibrationTable) -> CalibrationTable:
    """One curve for all elements, turned and scaled so that it lies on the Lorentzian circle."""
    from dmactl.beamforming.quantization import alignment

    curve = typical_curve(table)
    return CalibrationTable(curve * alignment(curve[None]))


def coupled_table(
    aperture: Aperture, table: CalibrationTable, efficiency: float
) -> CalibrationTable:
    """The exact model of the simulator's coupled antenna, built with no other flaw."""
    from dmactl_simulator import Element, Layout
    from dmactl_simulator.coupled import CoupledAntenna, CoupledImperfections

    if (count := aperture.strips * aperture.elements_per_strip) > MOST_ELEMENTS:
        raise InvalidError(f"the study takes at most {MOST_ELEMENTS} elements, not {count}")
    flaws = CoupledImperfections(
        kappa=min(aperture.element_coupling, 0.5),
        air_coupling=efficiency,
        end_reflection=0.0,
        placement_spread_wavelengths=0.0,
    )
    antenna = CoupledAntenna(Layout(**aperture.model_dump()), Element.ideal(2), flaws)
    exchange, feeds = antenna.network(aperture.frequency_hz)
    # The simulator's polarisability is a response over j.
    network = Network(-1j * exchange, feeds, np.ones(count, dtype=np.complex128), aperture.guide())
    responses = np.tile(uncoupled_table(table).response, (*aperture.shape, 1))
    return CalibrationTable(responses, network=network)


def cost_of_ignoring(
    truth: AntennaModel, users: list[User], solution: Solution
) -> dict[str, float]:
    """What a pattern chosen without coupling delivers, and needs once its precoders are right."""
    from dmactl.beamforming.precoding.problem import Problem

    assert solution.states is not None and solution.precoders is not None
    problem = Problem.of(truth.aperture, users, str(solution.objective))
    moments = truth.moments(solution.states)
    figures = [float(sinr_db(problem.gains(moments) @ solution.precoders).min())]
    if (corrected := problem.precoders(moments)) is not None:
        drive_mw = float(truth.aperture.drive_power_mw(corrected).sum())
        figures += [moments.radiated_power_mw(corrected), drive_mw]
    return dict(zip(COLUMNS, figures, strict=False))
