"""Taking up a changed configuration, whole or not at all."""

import asyncio
import logging
from collections.abc import Callable
from operator import attrgetter

from dmactl.config import Config
from dmactl.errors import HardwareError, InvalidError
from dmactl.service.control.calls import Call
from dmactl.service.control.controller import Controller
from dmactl.service.control.turns import Turns
from dmactl.service.jobs.registry import Jobs, overtake_with_safe
from dmactl.testbed.antenna import configured_table, fingerprint, safe_states

_log = logging.getLogger(__name__)
_FILES_CHANGED = "the table or wiring file has changed; it is read at the next restart"
NEEDS_RESTART = (
    "aperture",
    "calibration",
    "backend",
    "access",
    "service.commands",
    "service.events",
    "service.state_dir",
    "service.fsync",
    "limits.message_mb",
)


async def adopt(
    load: Callable[[], Config], controller: Controller, turns: Turns, jobs: Jobs
) -> list[str]:
    """Put the configuration in force, going safe if the pattern breaks it. Returns warnings."""
    config, warnings = await asyncio.to_thread(_checked, load, controller)
    async with controller.settled:  # so that no write straddles the two sets of limits
        if config == controller.config:
            return warnings
        safe = await asyncio.to_thread(controller.safe_under, config, controller.table)
        controller.config, controller.safe_solution = config, safe
        controller.history.settings = config.service
    if not controller.fits(controller.solution):
        try:
            await overtake_with_safe(Call("reload", "dmactl"), controller, turns, jobs)
        except HardwareError as error:
            _log.error("%s", error)
    return warnings


def _checked(load: Callable[[], Config], controller: Controller) -> tuple[Config, list[str]]:
    config = load()
    changed = [
        name
        for name in NEEDS_RESTART
        if attrgetter(name)(config) != attrgetter(name)(controller.config)
    ]
    if changed:
        raise InvalidError(f"a change to {', '.join(changed)} needs a restart")
    safe_states(config, controller.table)
    on_disk = fingerprint(config), configured_table(config).identifier
    if on_disk == (controller.antenna, controller.configured_table):
        return config, []
    _log.warning("%s", _FILES_CHANGED)
    return config, [_FILES_CHANGED]
