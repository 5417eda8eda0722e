"""The requests by which the page changes the antenna, if `--allow-control` is given."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pydantic import Field

from dmactl.client import Client
from dmactl.errors import InvalidError, StaleError
from dmactl.model.schema import Number, Schema, WholeNumber
from dmactl.model.users import location_of
from dmactl.solution import Solution

_PATIENCE_S = 60.0
_ATTEMPTS = 5


class Move(Schema):
    user: WholeNumber = Field(ge=0, description="Which of the users being served.")
    x_m: Number = Field(description="Along the strips.")
    z_m: Number = Field(gt=0, description="Away from the antenna.")


def move_user(client: Client, move: Move) -> Solution:
    """Solve again as before, with one user elsewhere. It never undoes a change made meanwhile."""
    for _ in range(_ATTEMPTS - 1):
        with suppress(StaleError):
            return _attempt(client, move)
    return _attempt(client, move)


def go_safe(client: Client) -> Solution:
    return client.safe(timeout_s=_PATIENCE_S)


def moved(user: Mapping[str, Any], x_m: float, z_m: float) -> dict[str, Any]:
    """The same user, at the same y."""
    _, y_m, _ = location_of(user) or (0.0, 0.0, 0.0)
    kept = {key: user[key] for key in user if key not in ("range_m", "theta_deg", "phi_deg")}
    return kept | {"position_m": (x_m, y_m, z_m)}


def _attempt(client: Client, move: Move) -> Solution:
    now = Solution.from_dict(client.call("current", timeout_s=_PATIENCE_S))
    users = list(now.users or ())
    if move.user >= len(users):
        raise InvalidError("that user is no longer being served")
    if users[move.user].get("learnt"):
        raise InvalidError(
            "a learnt user's place is an estimate; move its receiver and sound again"
        )
    if not all(location_of(user) or user.get("learnt") for user in users):
        raise InvalidError("users cannot be moved from here while one has a measured channel")
    users[move.user] = moved(users[move.user], move.x_m, move.z_m)
    return client.reconfigure(
        users,
        method=now.method,
        objective=now.objective,
        best_effort=now.best_effort,
        if_generation=now.generation,
        timeout_s=_PATIENCE_S,
    )
