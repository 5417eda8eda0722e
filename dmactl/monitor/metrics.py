"""`/metrics`, from what the monitor already knows: a scrape costs the daemon nothing."""

from collections.abc import Iterator
from typing import Any

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from dmactl.model.solution import stream_names
from dmactl.monitor.follower import Follower, View


class Metrics(Collector):
    """What is unknown is left out, so that a graph shows a gap and not an old value."""

    def __init__(self, follower: Follower) -> None:
        self._follower = follower

    def collect(self) -> Iterator[GaugeMetricFamily]:
        view = self._follower.view
        yield GaugeMetricFamily("dmactl_up", "1 while the daemon answers.", not view.problem)
        if view.problem:
            return
        for name, (meaning, value) in _single_values(view).items():
            if value is not None:
                yield GaugeMetricFamily(f"dmactl_{name}", meaning, value)
        yield from _per_user(view)
        links = GaugeMetricFamily("dmactl_link_up", "1 while a link is healthy.", labels=["link"])
        for link in view.status["links"]:
            links.add_metric([link["name"]], link["healthy"])
        yield links


def _single_values(view: View) -> dict[str, tuple[str, Any]]:
    solution, status = view.solution, view.status
    return {
        "generation": ("Rises by one with each change.", solution.generation),
        "uptime_seconds": ("Since the daemon started.", status["uptime_s"]),
        "transmitting": ("1 while there are precoders.", solution.precoders is not None),
        "pattern_known": ("0 if a board may not hold it.", status["delivery"] != "unknown"),
        "leased": ("1 while someone holds the lease.", status["lease"] is not None),
        "jobs_running": ("Jobs in progress.", len(status["jobs"])),
        "changes_queued": ("Changes that await their turn.", status["queued"]),
        "radiated_power_watts": ("Predicted.", _unit(solution.radiated_power_mw)),
        "drive_power_watts": ("What the amplifiers supply.", _unit(solution.drive_power_mw)),
        "digital_bound_watts": ("A fully digital array's power.", _unit(solution.digital_bound_mw)),
        "solve_seconds": ("The last change's solve.", _unit(solution.timing_ms.get("solve"))),
        "write_seconds": ("The last change's write.", _unit(solution.timing_ms.get("write"))),
    }


def _per_user(view: View) -> Iterator[GaugeMetricFamily]:
    solution, measured = view.solution, view.measured
    is_fresh = measured is not None and measured["generation"] == solution.generation
    series: dict[str, Any] = {
        "target": [user["sinr_db"] for user in solution.users or ()],
        "predicted": solution.sinr_db,
        "measured": measured["sinr_db"] if measured and is_fresh else None,
    }
    names = stream_names(solution)
    for kind, values_db in series.items():
        family = GaugeMetricFamily(
            f"dmactl_sinr_{kind}_db", f"Each user's {kind} SINR.", labels=["user", "name"]
        )
        for index, value_db in enumerate(() if values_db is None else values_db):
            family.add_metric([str(index), names[index]], value_db)
        yield family


def _unit(milli: float | None) -> float | None:
    return None if milli is None else milli / 1e3
