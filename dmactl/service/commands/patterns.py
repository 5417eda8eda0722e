"""Commands that set a pattern without solving."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from pydantic import Field

from dmactl.errors import CancelledError, InvalidError
from dmactl.model import Aperture, User
from dmactl.model.patterns import checked_precoders, checked_states, power_warnings
from dmactl.model.schema import ComplexArray, Complexes, IntegerArray, Integers
from dmactl.model.sinr import radiated_power_mw, sinr_db
from dmactl.model.users import Users, channels_of, noise_amplitudes
from dmactl.service.commands import Access, command
from dmactl.service.control.calls import Call, ChangeParams, ControlParams
from dmactl.solution import Solution

if TYPE_CHECKING:
    from dmactl.service.daemon import Daemon


class ApplyParams(ChangeParams):
    states: IntegerArray = Field(description="Rows of the table, `[strip][element]`.")
    precoders: ComplexArray | None = Field(
        None, description="`[strip][stream]` in √mW. Without them, nothing is transmitted."
    )
    users: Users | None = Field(
        None, description="One for each stream, so that SINR can be predicted and measured."
    )


@command("apply", ApplyParams, Access.CHANGE, returns="The solution applied.")
async def apply(daemon: "Daemon", call: Call, params: ApplyParams) -> Solution:
    """Set a pattern by hand. Returns once the hardware has it."""
    solution = solution_by_hand(daemon, params.states, params.precoders)
    if params.users:
        solution = _with_users(daemon.config.aperture, solution, params.users)
    return await daemon.controller.commit(call, solution, params.users or ())


def _with_users(aperture: Aperture, solution: Solution, users: Sequence[User]) -> Solution:
    weights, precoders = solution.weights, solution.precoders
    if weights is None or precoders is None or len(users) != precoders.shape[1]:
        raise InvalidError("users: give precoders too, with one stream for each", field="users")
    gains = (channels_of(aperture, users) * (aperture.guide() * weights)).sum(axis=2)
    predicted_db = sinr_db(gains @ precoders / noise_amplitudes(users)[:, None])
    return replace(solution, users=[user.summary() for user in users], sinr_db=predicted_db)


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
