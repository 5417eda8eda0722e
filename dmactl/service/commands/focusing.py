"""The `focus` command: find the pattern that gives one receiver the most power."""

import math
from typing import Any

import numpy as np
from pydantic import Field

from dmactl.errors import InvalidError
from dmactl.learning.focus import progress_warnings
from dmactl.learning.readings import FEWEST_PATTERNS, MOST_PATTERNS, check_size
from dmactl.model.schema import WholeNumber
from dmactl.service.commands import Access, command
from dmactl.service.control.calls import Call
from dmactl.service.control.controller import Controller
from dmactl.service.control.learnt import LearntUsers
from dmactl.service.control.measuring import Measuring, chosen_source
from dmactl.service.control.patterns import solution_by_hand
from dmactl.service.jobs.listening import ListenerParams, listener_for
from dmactl.service.jobs.own_receiver import Questions
from dmactl.service.jobs.registry import Job, Jobs
from dmactl.service.jobs.stepping import Drive, Stepping, checked_drive_mw, precoder_level
from dmactl.service.worker import learning

_READINGS_PER_ELEMENT = 3
_FEWEST_BY_DEFAULT = 32


class FocusParams(ListenerParams):
    readings: WholeNumber | None = Field(
        None,
        ge=FEWEST_PATTERNS,
        le=MOST_PATTERNS,
        description=f"Readings to take. Default: {_READINGS_PER_ELEMENT} for each element.",
    )
    drive_mw: Drive = None
    seed: WholeNumber = Field(0, ge=0, lt=2**63, description="Seeds the patterns.")


@command(
    "focus",
    FocusParams,
    Access.CHANGE,
    returns="`job`, whose result has the `solution` applied, its reading `best_dbm`, every reading "
    "in `power_dbm`, and `source`.",
)
async def focus(
    call: Call,
    params: FocusParams,
    controller: Controller,
    jobs: Jobs,
    measuring: Measuring,
    stepping: Stepping,
    questions: Questions,
    learnt: LearntUsers,
) -> dict[str, Any]:
    """Start a job that searches on one receiver's power alone, and leaves the best pattern applied.

    It needs no calibration. If it fails or is cancelled, the earlier solution is back.
    """
    config, aperture = controller.config, controller.config.aperture
    source = chosen_source(config, params.source, power_only=True)
    if source == "meter" and aperture.feeds > 1:
        raise InvalidError(
            "source: a meter cannot tell your transmitter which phases to try on "
            f"{aperture.feeds} feeds; use the source receiver, or aperture.feeds = 1 if a divider "
            "drives them all",
            field="source",
        )
    listener = listener_for(params, source, measuring, questions)
    usual = max(_READINGS_PER_ELEMENT * math.prod(aperture.shape), _FEWEST_BY_DEFAULT)
    count = params.readings or usual
    check_size(learnt.model, count, power_only=True)
    # An analyser's reading is for any precoder, so the drive is still that of the result.
    level = precoder_level(config, checked_drive_mw(config, params.drive_mw))

    async def work(job: Job) -> dict[str, Any]:
        search: dict[str, Any] = {
            "job": job.identifier,
            "readings": count,
            "level": level,
            "seed": params.seed,
        }
        receiver, powers_dbm = listener(job), np.zeros(count)

        async def after(taken: int) -> Any:
            return await learnt.learner.run(learning.focus, powers_dbm=powers_dbm[:taken], **search)

        learnt.learner.start_soon()
        async with stepping.steps(job, receiver, count, restore=True) as steps:
            for index in range(count):
                powers_dbm[index] = await steps.read(receiver.power_dbm, *await after(index))
                job.detail += f", at most {powers_dbm[: index + 1].max():.1f} dBm"
            states, precoder, best_dbm = await after(count)
            found = await solution_by_hand(controller, states, precoder)
            found.warnings.extend(progress_warnings(powers_dbm))
            best = await controller.commit(job.call, found)
        return {"solution": best, "best_dbm": best_dbm, "power_dbm": powers_dbm, "source": source}

    return jobs.start(call, work, antenna=True).describe()
