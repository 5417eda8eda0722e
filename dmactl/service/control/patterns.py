"""From a pattern and precoders that a client chose to a solution that can be applied."""

from dataclasses import replace

from dmactl.model.patterns import checked_precoders, checked_states, power_warnings
from dmactl.model.schema import Complexes, Integers
from dmactl.model.sinr import radiated_power_mw
from dmactl.service.control.controller import Controller
from dmactl.solution import Solution


def solution_by_hand(
    controller: Controller, states: Integers, precoders: Complexes | None
) -> Solution:
    """Check a pattern against the antenna, and work out the powers that follow from it."""
    aperture = controller.config.aperture
    states = checked_states(states, aperture, controller.table.state_count, "states")
    solution = controller.pattern(states)
    if precoders is None or solution.weights is None:
        return solution
    precoders = checked_precoders(precoders, aperture)
    radiated_mw = radiated_power_mw(aperture.guide(), solution.weights, precoders)
    drive_mw = float(aperture.drive_power_mw(precoders).sum())
    return replace(
        solution,
        precoders=precoders,
        radiated_power_mw=radiated_mw,
        drive_power_mw=drive_mw,
        warnings=power_warnings(radiated_mw, drive_mw),
    )
