"""The monitor's one subscription, kept as a `View` that any thread may read."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmactl.client import Client, Event
from dmactl.errors import DmactlError, NoReplyError
from dmactl.solution import Solution

_SILENCE_S = 1.5
_RETRY_S = 0.5
_CHANGES_KEPT = 10
_CHANGE_KEYS = ("generation", "time", "command", "client", "method", "radiated_power_mw")


@dataclass(frozen=True, eq=False)
class View:
    """What is known of the daemon. With a `problem`, the rest is what was last known."""

    version: int = 0
    problem: str | None = "Connecting."
    status: dict[str, Any] = field(default_factory=dict)
    solution: Solution = field(default_factory=Solution)
    measured: dict[str, Any] | None = None  # `sinr_db`, and the `generation` it was measured under
    changes: list[dict[str, Any]] = field(default_factory=list)


class Follower:
    """Follows the daemon on a thread, through restarts, from `start` until `stop`."""

    def __init__(self, client: Client) -> None:
        self.view = View()
        self._client = client
        self._stopped = threading.Event()
        self._on_change: Callable[[], object] = lambda: None

    def start(self, on_change: Callable[[], object]) -> None:
        self._on_change = on_change
        threading.Thread(target=self._run, name="follower", daemon=True).start()

    def stop(self) -> None:
        self._on_change = lambda: None
        self._stopped.set()

    def _run(self) -> None:
        try:
            while not self._stopped.is_set():
                try:
                    self._follow()
                except NoReplyError:
                    self._update(problem=f"Nothing answers at {self._client.endpoint}.")
                except DmactlError as error:
                    self._update(problem=str(error))
                self._stopped.wait(_RETRY_S)
        finally:  # a fault of ours must not leave a page that looks live
            self._update(problem="The monitor has stopped following the daemon; restart it.")

    def _follow(self) -> None:
        with self._client.events() as events:
            while not self._stopped.is_set():
                try:
                    event = events.next(_SILENCE_S)
                except NoReplyError:  # gone, moved, or only set to a slow heartbeat
                    if self._client.status()["events"] != self.view.status.get("events"):
                        return
                else:
                    self._take(event)

    def _take(self, event: Event) -> None:
        data, view = event.data, self.view
        if (solution := event.solution) is not None and event.kind == "snapshot":
            status, changes = self._client.status(), self._client.history(_CHANGES_KEPT)
            command = changes[0]["command"] if changes else None
            self._update(
                problem=None,
                status=status,
                solution=solution,
                measured=_measurement_in(solution, command),
                changes=[_change(each) for each in changes],
            )
        elif solution is not None:
            earlier = [each for each in view.changes if each["generation"] < data["generation"]]
            kept = view.measured if _same_users(solution, view.solution) else None
            self._update(
                status=view.status | {"delivery": solution.delivery},
                solution=solution,
                measured=_measurement_in(solution, data["command"]) or kept,
                changes=[_change(data), *earlier[: _CHANGES_KEPT - 1]],
            )
        elif event.kind == "measured":
            if data["generation"] == view.solution.generation:
                self._update(measured=_measurement(data["generation"], data))
        elif event.kind == "stopping":
            self._update(problem="The daemon was stopped.")
        elif event.kind == "job":
            jobs = {job["job"]: job for job in view.status["jobs"]} | {data["job"]: data}
            running = [job for job in jobs.values() if job["state"] == "running"]
            self._update(status=view.status | {"jobs": running})
        elif event.kind in ("links", "lease"):
            news = {key: data[key] for key in ("links", "delivery", "lease") if key in data}
            self._update(status=view.status | news)
        elif event.kind == "heartbeat":  # warnings, the table and a lease's renewal have no event
            self._update(status=self._client.status())

    def _update(self, **changes: Any) -> None:
        self.view = replace(self.view, version=self.view.version + 1, **changes)
        self._on_change()


def _change(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: entry[key] for key in _CHANGE_KEYS}


def _measurement_in(solution: Solution, command: str | None) -> dict[str, Any] | None:
    if solution.measured_sinr_db is None or solution.generation is None:
        return None
    # A trim carries the measurement that it corrects, which belongs to the generation before.
    generation = solution.generation - (command in ("trim", "close_loop"))
    return _measurement(generation, vars(solution))


def _measurement(generation: int, keys: Mapping[str, Any]) -> dict[str, Any]:
    names = ("sinr_db", "tone_sinr_db")
    return {"generation": generation} | {name: keys.get(f"measured_{name}") for name in names}


def _same_users(new: Solution, old: Solution) -> bool:
    """Wherever they now stand, but on the same tones."""
    names = [
        [(user.get("name"), user["sinr_db"]) for user in each.users or ()] for each in (new, old)
    ]
    tones = [np.asarray(each.offsets_hz) for each in (new, old)]
    return names[0] == names[1] and np.array_equal(tones[0], tones[1])
