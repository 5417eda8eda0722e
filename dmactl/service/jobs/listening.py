"""The one receiver whose power a search listens to, wherever that power comes from."""

from collections.abc import Callable
from typing import Self

from pydantic import Field, model_validator

from dmactl.config.analyser import ProbePosition
from dmactl.errors import InvalidError
from dmactl.model.schema import Name
from dmactl.service.control.calls import ChangeParams
from dmactl.service.control.measuring import Measuring, Pilots, PowerSource
from dmactl.service.jobs.own_receiver import PATIENCE_S, OwnReceiver, Patience, Questions
from dmactl.service.jobs.registry import Job
from dmactl.testbed.receivers import PowerReceiver


class ListenerParams(ChangeParams):
    source: PowerSource | None = Field(
        None,
        description="`receiver` waits for your answers. Default: the simulator, or else the "
        "analyser, or else the meter.",
    )
    name: Name | None = Field(
        None, description="The simulated receiver or the probe that listens. Default: the first."
    )
    position_m: ProbePosition | None = Field(
        None,
        description="Or where the simulated receiver hides, or where that probe stands. The search "
        "sees only its power.",
    )
    pilots: Pilots = 100
    wait_s: Patience = PATIENCE_S

    @model_validator(mode="after")
    def _names_one_listener(self) -> Self:
        if self.name is not None and self.position_m is not None:
            raise ValueError("give name or position_m, not both")
        return self


def listener_for(
    params: ListenerParams, source: str, measuring: Measuring, questions: Questions
) -> Callable[[Job], PowerReceiver]:
    """Check the request now, and give the receiver once there is a job."""
    for key in ("name", "position_m"):
        if source in ("receiver", "meter") and getattr(params, key) is not None:
            raise InvalidError(f"{key}: does not go with the source {source}", field=key)
    if source == "receiver":
        return lambda job: OwnReceiver(questions, job, 1, params.wait_s)
    receiver = measuring.listener(source, params.name, params.position_m, params.pilots)
    return lambda job: receiver
