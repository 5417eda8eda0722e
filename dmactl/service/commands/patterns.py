"""Commands that set a pattern without solving."""

from dataclasses import replace
from typing import TYPE_CHECKING

from pydantic import Field

from dmactl.errors import CancelledError
from dmactl.model import Solution
from dmactl.model.figures import radiated_power_mw
from dmactl.model.patterns import checked_precoders, checked_states, power_warnings
from dmactl.model.schema import ComplexArray, Complexes, IntegerArray, Integers
from dmactl.service.calls import Call, ChangeParams, ControlParams
from dmactl.service.commands import Access, command

if TYPE_CHECKING:
    from dmactl.service.daemon import Daemon


class ApplyParams(ChangeParams):
    states: IntegerArray = Field(description="Rows of the table, `[strip][element]`.")
    precoders: ComplexArray | None = Field(
        None, description="`[strip][stream]` in √mW. Without them, nothing is transmitted."
    )


@command("apply", ApplyParams, Access.CHANGE, returns="The solution applied, with null SINR.")
async def apply(daemon: "Daemon", call: Call, params: ApplyParams) -> Solution:
    """Set a pattern by hand. Returns once the hardware has it."""
    solution = solution_by_hand(daemon, params.states, params.precoders)
    return await daemon.controller.commit(call, solution)


def solution_by_hand(daemon: "Daemon", states: Integers, precoders: Complexes | None) -> Solution:
    """Check a pattern against the antenna, and work out the powers that follow from it."""
    aperture, controller = daemon.config.aperture, daemon.controller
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


@command("safe", ControlParams, Access.CONTROL, quick=True, returns="The solution applied.")
async def safe(daemon: "Daemon", call: Call, params: ControlParams) -> Solution:
    """Set the safe pattern and withdraw the precoders.

    Needs no lease. Cancels waiting changes and running jobs, and waits only for a write that has
    already begun.
    """
    reason = CancelledError("cancelled by safe")
    daemon.jobs.cancel_all(reason)
    daemon.turns.clear(reason)
    async with daemon.turns.take(call):
        return await daemon.controller.go_safe(call)
