"""Commands for leases and jobs."""

import asyncio
from typing import Annotated, Any

from pydantic import Field

from dmactl.errors import CancelledError
from dmactl.model.schema import Flag, Name, Number, Schema
from dmactl.service.commands import Access, NoParams, command
from dmactl.service.control.calls import Call, ControlParams
from dmactl.service.control.leases import Leases
from dmactl.service.jobs.registry import Jobs

_Lifetime = Annotated[Number, Field(ge=0.05, le=7 * 86400)]
_LEASE = "`lease` (the token), `holder`, `expires_in_s`, and `warnings` if it could not be saved."
_JOB = (
    "`job`, `command`, `client`, `state` (`running`, `done`, `failed` or `cancelled`), `progress`, "
    "`detail`, `remaining_s`, `started_unix_s`, `error`, `result`."
)


class AcquireParams(ControlParams):
    holder: Name = Field(description="The name that others see.")
    ttl_s: _Lifetime = Field(30.0, description="The lease ends this long after its last renewal.")
    take_over: Flag = Field(False, description="End another client's lease.")


class ReleaseParams(ControlParams):
    lease: Name = Field(description="The token.")


class RenewParams(ReleaseParams):
    ttl_s: _Lifetime | None = Field(None, description="Default: as before.")


class JobParams(Schema):
    job: Name = Field(description="The job's id.")
    wait_s: Number = Field(0.0, ge=0, le=60, description="Wait this long for the job to end.")


class CancelParams(ControlParams):
    job: Name = Field(description="The job's id.")


@command("lease.acquire", AcquireParams, Access.CONTROL, quick=True, returns=_LEASE)
async def acquire(call: Call, params: AcquireParams, leases: Leases, jobs: Jobs) -> dict[str, Any]:
    """Reserve the antenna. Until the lease ends, others can only read and send `safe`."""
    with call.shield():
        granted = await leases.acquire(params.holder, params.ttl_s, params.take_over)
        await jobs.let_cancelled_end()
    return granted


@command("lease.renew", RenewParams, Access.CONTROL, quick=True, returns=_LEASE)
async def renew(call: Call, params: RenewParams, leases: Leases) -> dict[str, Any]:
    """Extend a lease that has not yet ended."""
    with call.shield():
        return await leases.renew(params.lease, params.ttl_s)


@command(
    "lease.release",
    ReleaseParams,
    Access.CONTROL,
    quick=True,
    returns="An empty object, or `warnings`.",
)
async def release(call: Call, params: ReleaseParams, leases: Leases, jobs: Jobs) -> dict[str, Any]:
    """End your lease, and the jobs begun under it. One that has already expired is no error."""
    with call.shield():
        released = await leases.release(params.lease)
        await jobs.let_cancelled_end()
    return released


@command(
    "job.list", NoParams, Access.READ, quick=True, returns="`jobs`, oldest first, without results."
)
async def job_list(jobs: Jobs) -> dict[str, Any]:
    """List the running jobs, and those that ended lately."""
    return {"jobs": [job.describe() for job in jobs.kept()]}


@command("job.status", JobParams, Access.READ, waits=True, returns=_JOB)
async def job_status(params: JobParams, jobs: Jobs) -> dict[str, Any]:
    """Report a job's progress, or its result. The last 32 are kept, or fewer if they are huge."""
    job = jobs.get(params.job)
    if params.wait_s and job.call.task is not None:
        await asyncio.wait([job.call.task], timeout=params.wait_s)
    return job.describe() | {"result": job.result}


@command("job.cancel", CancelParams, Access.JOB, quick=True, returns=_JOB)
async def job_cancel(
    call: Call, params: CancelParams, jobs: Jobs, leases: Leases
) -> dict[str, Any]:
    """Stop a job. Returns once it has stopped."""
    job = jobs.get_own(params.job, call, leases)
    job.call.cancel(CancelledError(f"cancelled by {call.client}"))
    with call.shield():
        return dict(await job_status(JobParams(job=params.job, wait_s=60), jobs))
