"""The `trim` command: correct the precoders from a measurement."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pydantic import Field

from dmactl.beamforming.options import TrimOptions
from dmactl.errors import InvalidError, StaleError
from dmactl.model import Solution, User
from dmactl.model.schema import WholeNumber
from dmactl.model.users import Users
from dmactl.service.calls import Call, ChangeParams
from dmactl.service.commands import Access, command

if TYPE_CHECKING:
    from dmactl.beamforming.solver import Solver
    from dmactl.service.daemon import Daemon


class TrimParams(ChangeParams, TrimOptions):
    generation: WholeNumber | None = Field(
        None, ge=0, lt=2**63, description="The generation that was measured; refused if stale."
    )
    users: Users | None = Field(
        None, description="Targets and noise, after `apply`. Default: the users being served."
    )


@command(
    "trim",
    TrimParams,
    Access.CHANGE,
    returns="The solution applied. `sinr_db` is predicted from the measurement, and "
    "`measured_sinr_db` is that of the measurement given, before the correction.",
)
async def trim(daemon: "Daemon", call: Call, params: TrimParams) -> Solution:
    """Correct the precoders from what the users measured, and publish them. States stay."""
    controller = daemon.controller
    if params.generation not in (None, controller.generation):
        raise StaleError(
            f"generation: {params.generation} was measured, but {controller.generation} is in "
            "force; measure again",
            generation=controller.generation,
        )
    users = params.users or controller.users
    return await controller.commit(call, await trimmed(daemon, users, params), users, write=False)


async def trimmed(daemon: "Daemon", users: Sequence[User], options: TrimOptions) -> Solution:
    """The current solution, corrected but not yet applied."""
    solution = daemon.controller.solution
    if solution.precoders is None:
        raise InvalidError("there are no precoders to trim; reconfigure first")
    if not users:
        raise InvalidError(
            "users: this pattern was set by hand, so give the targets", field="users"
        )
    keys = {name: getattr(options, name) for name in TrimOptions.model_fields}
    return Solution.from_dict(
        await daemon.worker.run(_trim, solution=solution, users=users, **keys)
    )


def _trim(solver: "Solver", solution: dict[str, Any], **arguments: Any) -> Solution:
    return solver.trim(Solution.from_dict(solution), **arguments)
