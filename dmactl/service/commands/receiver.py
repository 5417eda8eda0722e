"""The two commands by which a lab's own receiver gives a job its readings."""

from typing import Any, Self

from pydantic import Field, model_validator

from dmactl.model.schema import (
    ComplexReadings,
    Name,
    Number,
    RealReadings,
    Schema,
    WholeNumber,
)
from dmactl.service.commands import Access, command
from dmactl.service.control.calls import Call, ControlParams
from dmactl.service.control.leases import Leases
from dmactl.service.jobs.own_receiver import Questions
from dmactl.service.jobs.registry import Job, Jobs

_STATUS = (
    "As `job.status`, and `wanted`: null, or the `reading` (its number), what it `wants` "
    "(`received` or `power_dbm`), the `shape` of that, the receivers' `names`, `shared_clock`, "
    "and the `solution` to transmit."
)


class NextParams(Schema):
    job: Name = Field(description="A job that was started with `source` `receiver`.")
    wait_s: Number = Field(
        1.0, ge=0, le=60, description="Wait this long for the job to want a reading, or to end."
    )


class AnswerParams(ControlParams, NextParams):
    reading: WholeNumber = Field(ge=1, lt=2**63, description="The number that was wanted.")
    received: ComplexReadings | None = Field(
        None, description="`[receiver][stream]` in √mW, or `[tone][receiver][stream]`."
    )
    power_dbm: RealReadings | None = Field(None, description="Or one power, where that is wanted.")
    error: str | None = Field(
        None, strict=True, max_length=1000, description="Or what went wrong, which ends the job."
    )

    @model_validator(mode="after")
    def _has_one_answer(self) -> Self:
        if sum(each is not None for each in (self.received, self.power_dbm, self.error)) != 1:
            raise ValueError("give exactly one of received, power_dbm and error")
        return self


@command("receiver.next", NextParams, Access.READ, waits=True, returns=_STATUS)
async def next_reading(params: NextParams, jobs: Jobs, questions: Questions) -> dict[str, Any]:
    """Ask which reading a job wants. The antenna already has that solution's states."""
    return await _status(jobs.get(params.job), questions, params.wait_s)


@command("receiver.answer", AnswerParams, Access.JOB, returns=_STATUS)
async def answer(
    call: Call, params: AnswerParams, jobs: Jobs, leases: Leases, questions: Questions
) -> dict[str, Any]:
    """Give a job the reading that it wants, and get the next.

    Any other number is refused as `stale`. A wrong shape, NaN or a constant ends the job.
    """
    job = jobs.get_own(params.job, call, leases)
    if job.state != "running":
        pass  # the reply says how it ended
    elif params.received is not None:
        questions.answer(job, params.reading, "received", params.received)
    elif params.power_dbm is not None:
        questions.answer(job, params.reading, "power_dbm", params.power_dbm)
    else:
        questions.give_up(job, params.reading, str(params.error))
    return await _status(job, questions, params.wait_s)


async def _status(job: Job, questions: Questions, wait_s: float) -> dict[str, Any]:
    wanted = await questions.wanted(job, wait_s)
    return job.describe() | {"result": job.result, "wanted": wanted}
