"""Taking up a changed configuration and keys, whole or not at all."""

import asyncio
import logging
from collections.abc import Callable
from operator import attrgetter
from typing import TYPE_CHECKING

from dmactl.config import Config
from dmactl.errors import DmactlError, HardwareError, InvalidError
from dmactl.service.commands.patterns import safe
from dmactl.service.control.calls import Call, ControlParams
from dmactl.testbed.antenna import configured_table, fingerprint, safe_states

if TYPE_CHECKING:
    from dmactl.service.daemon import Daemon

_log = logging.getLogger(__name__)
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


async def reload(daemon: "Daemon", load: Callable[[], Config]) -> None:
    """Afterwards, `daemon.reload_refusal` says why the old configuration still runs, if it does."""
    # First, and whatever the file says: a typing error must not keep a revoked key alive.
    daemon.sockets.read_keys()
    daemon.dispatcher.cancel_revoked()
    try:
        await _adopt(daemon, await asyncio.to_thread(_checked, daemon, load))
    except Exception as error:
        daemon.reload_refusal = f"reload refused, and the old configuration still runs: {error}"
        _log.error("%s", daemon.reload_refusal, exc_info=not isinstance(error, DmactlError))
    else:
        daemon.reload_refusal = None
        _log.info("the configuration was reloaded")
    daemon.events.publish("reloaded", error=daemon.reload_refusal)


def _checked(daemon: "Daemon", load: Callable[[], Config]) -> Config:
    config, controller = load(), daemon.controller
    changed = [
        name
        for name in NEEDS_RESTART
        if attrgetter(name)(config) != attrgetter(name)(daemon.config)
    ]
    if changed:
        raise InvalidError(f"a change to {', '.join(changed)} needs a restart")
    safe_states(config, controller.table)
    on_disk = fingerprint(config), configured_table(config).identifier
    if on_disk != (controller.antenna, controller.configured_table):
        _log.warning("the table or wiring file has changed; it is read at the next restart")
    return config


async def _adopt(daemon: "Daemon", config: Config) -> None:
    controller = daemon.controller
    async with controller.settled:  # so that no write straddles the two sets of limits
        if config == daemon.config:
            return
        daemon.config = controller.config = config
        controller.history.settings = config.service
    if not controller.fits(controller.solution):
        try:
            await safe(daemon, Call("reload", "dmactl"), ControlParams())
        except HardwareError as error:
            _log.error("%s", error)
