"""From a pattern and precoders that a client chose to a solution that can be applied."""

from collections.abc import Sequence
from typing import Any

from dmactl.model import User
from dmactl.model.antenna import AntennaModel
from dmactl.model.patterns import checked_precoders, checked_states
from dmactl.model.prediction import reception, transmission
from dmactl.model.schema import Complexes, Integers
from dmactl.service.control.controller import Controller
from dmactl.solution import Solution


def solution_by_hand(
    controller: Controller,
    states: Integers,
    precoders: Complexes | None,
    users: Sequence[User] = (),
) -> Solution:
    """Check a pattern against the antenna, and work out the figures that follow from it."""
    aperture, table = controller.config.aperture, controller.table
    states = checked_states(states, aperture, table.state_count, "states")
    moments = AntennaModel(aperture, table).moments(states)
    figures: dict[str, Any] = {}
    if precoders is not None:
        precoders = checked_precoders(precoders, aperture)
        figures |= transmission(aperture, moments, precoders)
    if users:
        figures |= reception(aperture, moments, precoders, users)
    return Solution(
        aperture=aperture, states=states, weights=moments.weights, table=table.identifier, **figures
    )
