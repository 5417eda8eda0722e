"""Printing solutions, status and events for people to read."""

import math
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from dmactl.cli.common import print_json, print_table
from dmactl_fileio.escaping import printable

if TYPE_CHECKING:
    from dmactl.solution import Solution

_DELIVERY = {
    "acknowledged": "acknowledged",
    "unconfirmed": "sent, but the boards cannot confirm it",
    "unknown": "UNKNOWN: the antenna may not hold this pattern",
}


def show_solution(solution: "Solution", as_json: bool) -> None:
    if as_json:
        print_json(solution)
        return
    if solution.users:
        print_users(solution)
        print()
    facts = {
        "generation": solution.generation,
        "pattern": _DELIVERY.get(solution.delivery or "", solution.delivery),
        "precoders": "none: transmit nothing" if solution.precoders is None else None,
        "BEST EFFORT": _shortfall(solution),
        "method": solution.method,
        "tones": _tones(solution),
        "table": solution.table,
        "radiated power": milliwatts(solution.radiated_power_mw),
        "drive power": milliwatts(solution.drive_power_mw),
        "fully digital bound": milliwatts(solution.digital_bound_mw),
        "above the bound": _decibels(solution.gap_to_bound_db),
        "cost of robustness": _decibels(solution.robustness_cost_db),
        "added by trims": _decibels(solution.added_power_db),
        "time": ", ".join(f"{step} {ms:.1f} ms" for step, ms in solution.timing_ms.items()) or None,
    }
    _print_facts(facts, solution.warnings)


def print_users(solution: "Solution") -> None:
    users = solution.users or []
    columns: dict[str, Any] = {
        "user": [user.get("name") or user.get("learnt", index) for index, user in enumerate(users)],
        "place": [*map(describe_place, users, solution.estimates or [None] * len(users))],
    }
    for title, values in (
        ("target dB", [user["sinr_db"] for user in users]),
        ("predicted dB", solution.sinr_db),
        ("worst case dB", solution.worst_case_sinr_db),
        ("measured dB", solution.measured_sinr_db),
    ):
        if values is not None:
            columns[title] = [f"{value:.2f}" for value in values]
    print_table(list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def milliwatts(power_mw: float | None) -> str | None:
    return None if power_mw is None else f"{power_mw:.4g} mW"


def _decibels(value_db: float | None) -> str | None:
    return None if value_db is None else f"{value_db:.2f} dB"


def _tones(solution: "Solution") -> str | None:
    if solution.offsets_hz is None:
        return None
    low_mhz, high_mhz = solution.offsets_hz.min() / 1e6, solution.offsets_hz.max() / 1e6
    return (
        f"{len(solution.offsets_hz)}, from {low_mhz:g} to {high_mhz:g} MHz; SINR is the worst "
        "tone's, and powers are means"
    )


def _shortfall(solution: "Solution") -> str | None:
    if not solution.best_effort or not solution.target_fraction:
        return None
    return f"every user is {-10 * math.log10(solution.target_fraction):.2f} dB below its target"


def describe_estimate(path: Mapping[str, Any]) -> str:
    distance = "range unknown" if path["range_m"] is None else f"about {path['range_m']:.2g} m"
    turn = f", φ {path['phi_deg']:z.0f}°" * (abs(path["theta_deg"]) >= 0.5)  # none on boresight
    return f"{distance}, θ {path['theta_deg']:z.1f}°{turn}"


def describe_place(user: Mapping[str, Any], estimate: Mapping[str, Any] | None = None) -> str:
    if "learnt" in user:
        return (
            f"learnt: {describe_estimate(estimate)}" if estimate else f"learnt as {user['learnt']}"
        )
    if "range_m" in user:
        turn = f", φ {user['phi_deg']:g}°" if user.get("phi_deg") else ""
        return f"{user['range_m']:g} m, θ {user['theta_deg']:g}°{turn}"
    if "position_m" in user:
        return "({:g}, {:g}, {:g}) m".format(*user["position_m"])
    return "measured channel"


def print_status(status: Mapping[str, Any]) -> None:
    aperture, table = status["aperture"], status["table"]
    facts = {
        "dmactl": f"{status['version']}, up {status['uptime_s']:.0f} s",
        "antenna": f"{describe_aperture(aperture)}, "
        + ("emulated hardware" if status.get("emulated") else status["backend"]),
        "table": f"{table['id']}, {table['states']} states, {table['origin'] or 'origin unknown'}",
        "default method": status["method"],
        "generation": status["generation"],
        "pattern": _DELIVERY.get(status["delivery"], status["delivery"]),
        "lease": _lease(status["lease"]),
        "events": status["events"],
    }
    facts |= {f"link {link['name']}": _link(link) for link in status["links"]}
    facts |= {f"job {job['job']}": _job(job) for job in status["jobs"]}
    _print_facts(facts, status["warnings"])


def describe_aperture(keys: Mapping[str, Any]) -> str:
    """From `[aperture]` keys. The RF chains are named only where strips share them."""
    from dmactl.model.wording import counted

    strips, feeds = keys["strips"], keys.get("feeds", keys["strips"])
    chains = "" if feeds == strips else f" on {counted(feeds, 'RF chain')}"
    return (
        f"{counted(strips, 'strip')} of {counted(keys['elements_per_strip'], 'element')}{chains} "
        f"at {keys['frequency_hz'] / 1e9:g} GHz"
    )


def event_line(event: Mapping[str, Any]) -> str:
    kind, detail = event["kind"], ""
    if kind in ("applied", "snapshot"):
        power = milliwatts(event["radiated_power_mw"]) or "transmit nothing"
        origin = f", {event['command']} from {event['client']}" if kind == "applied" else ""
        detail = f"generation {event['generation']}, {power}{origin}"
    elif kind == "measured":
        detail = ", ".join(f"{value:.1f}" for value in event["measured_sinr_db"]) + " dB"
    elif kind == "reading":
        detail = f"job {event['job']} wants {event['wants']} for reading {event['reading']}"
    elif kind == "links":
        detail = "; ".join(f"{link['name']} {_link(link)}" for link in event["links"])
    elif kind == "lease":
        detail = _lease(event["lease"])
    elif kind == "job":
        detail = f"{event['job']} {_job(event)}"
    clock = time.strftime("%H:%M:%S", time.localtime(event.get("time")))
    return printable(f"{clock}  {event['sequence']:>6}  {kind:<9} {detail}".rstrip())


def _lease(lease: Mapping[str, Any] | None) -> str:
    return f"{lease['holder']}, for {lease['expires_in_s']:.0f} s more" if lease else "free"


def _link(link: Mapping[str, Any]) -> str:
    return ("ok" if link["healthy"] else "DOWN") + (f": {link['detail']}" if link["detail"] else "")


def _job(job: Mapping[str, Any]) -> str:
    share = "" if job["progress"] is None else f" {job['progress']:.0%}"
    return f"{job['command']} {job['state']}{share} {job['detail']}".rstrip()


def _print_facts(facts: Mapping[str, Any], warnings: list[str]) -> None:
    rows = [[name, value] for name, value in facts.items() if value is not None]
    print_table(["", ""], rows + [["warning", text] for text in warnings])
