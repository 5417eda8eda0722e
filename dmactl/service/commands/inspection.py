"""Commands that describe the daemon."""

from functools import cache
from typing import Any

from dmactl._version import __version__
from dmactl.service.commands import Access, Command, NoParams, all_commands, command
from dmactl.service.control.controller import Controller
from dmactl.service.control.health import Health
from dmactl.service.control.turns import Turns
from dmactl.service.jobs.registry import Jobs
from dmactl.service.transport.encoding import sendable
from dmactl.service.transport.events import Events
from dmactl.service.transport.sockets import Sockets
from dmactl.service.worker.handle import Worker

_LONGEST_ORIGIN = 2000


@command(
    "status",
    NoParams,
    Access.READ,
    quick=True,
    returns="`generation`, `version`, `events` (the endpoint), `backend`, `emulated`, `delivery`, "
    "`links`, `aperture`, `table`, `method`, `lease`, `jobs`, `queued`, `plans` (who sent "
    "each that runs or waits), `limits`, `uptime_s`, `solver_pid`, `warnings`.",
)
async def status(
    controller: Controller,
    turns: Turns,
    jobs: Jobs,
    sockets: Sockets,
    worker: Worker,
    health: Health,
) -> dict[str, Any]:
    """Report the daemon's health. Answered at once, whatever else is going on."""
    aperture, table = controller.config.aperture, controller.table
    return {
        "generation": controller.generation,
        "version": __version__,
        "events": sockets.events_endpoint,
        "backend": controller.config.backend.kind,
        "emulated": controller.config.is_emulated,
        "delivery": controller.backend.delivery(),
        "links": controller.backend.links(),
        "aperture": aperture.model_dump() | {"feeds": aperture.feeds},
        "table": {
            "id": table.identifier,
            "states": table.state_count,
            "origin": sendable(table.origin[:_LONGEST_ORIGIN]),
            "has_bias": table.bias_v is not None,
        },
        "method": controller.config.solver.method,
        "lease": controller.leases.describe(),
        "jobs": [job.describe() for job in jobs.running()],
        "queued": len(turns),
        "plans": [{"client": call.client} for call in turns.plans()],
        "limits": controller.config.limits.model_dump(),
        "uptime_s": health.uptime_s,
        "solver_pid": worker.pid,
        "warnings": sendable(health.warnings()),
    }


@command(
    "current",
    NoParams,
    Access.READ,
    quick=True,
    returns="A solution, with the `sequence` and `instance` of the last event published.",
)
async def current(controller: Controller, events: Events) -> dict[str, Any]:
    """Return the solution last applied. What is unknown is null."""
    marker = {"sequence": events.sequence, "instance": events.instance}
    return controller.current().to_dict() | marker


@command("rpc.discover", NoParams, Access.READ, returns="An OpenRPC 1.3 document.")
async def discover() -> dict[str, Any]:
    """Describe every command."""
    return openrpc_document()


@cache
def openrpc_document() -> dict[str, Any]:
    schemas: dict[str, Any] = {}
    return {
        "openrpc": "1.3.2",
        "info": {"title": "dmactl", "version": __version__},
        "methods": [_method(entry, schemas) for entry in all_commands().values()],
        "components": {"schemas": schemas},
    }


def _method(entry: Command, schemas: dict[str, Any]) -> dict[str, Any]:
    schema = entry.params.model_json_schema(ref_template="#/components/schemas/{model}")
    schemas.update(schema.get("$defs", {}))
    params = [
        {"name": name, "required": name in schema.get("required", ()), "schema": field}
        for name, field in schema["properties"].items()
    ]
    return {
        "name": entry.name,
        "description": entry.description,
        "tags": [{"name": entry.access.value}],
        "paramStructure": "by-name",
        "params": sorted(params, key=lambda param: not param["required"]),
        "result": {"name": "result", "description": entry.returns, "schema": {"type": "object"}},
    }
