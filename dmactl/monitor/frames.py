"""The updates that browsers poll for. Each is made once, and only if one asks for it.

A browser asks for the next frame when it has drawn the last. One that stalls stops asking, so
nothing queues up for it.
"""

import asyncio
import time
from contextlib import suppress
from typing import Any

from dmactl.model import Aperture
from dmactl.model.field import places_of
from dmactl.model.solution import stream_names
from dmactl.monitor.follower import Follower, View
from dmactl.monitor.room import Room
from dmactl.solution import Solution
from dmactl.wire import to_json

_LONGEST_WAIT_S = 2.0
_SHORTEST_INTERVAL_S = 1 / 40
_STATUS_KEYS = (
    *("backend", "emulated", "delivery", "links", "aperture"),
    *("table", "lease", "jobs", "warnings"),
)
_NOT_DRAWN = ("weights", "precoders", "tone_precoders", "emission")


class Frames:
    """Use from the server's loop."""

    def __init__(self, follower: Follower, endpoint: str, allow_control: bool) -> None:
        self._follower, self._room = follower, Room()
        self._fixed = {"endpoint": endpoint, "allow_control": allow_control}
        self._changed, self._making = asyncio.Event(), asyncio.Lock()
        self._version, self._frame, self._made_s = -1, b"", 0.0
        self._drawn: tuple[Solution | None, dict[str, Any] | None] = (None, None)

    def announce(self) -> None:
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()

    async def after(self, version: str | None) -> bytes:
        """The newest frame, as soon as it is not this version, or after a short wait anyway."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_WAIT_S):
                while version == str(self._follower.view.version):
                    await self._changed.wait()
        wanted = self._follower.view.version
        async with self._making:
            if self._version < wanted:
                await asyncio.sleep(self._made_s + _SHORTEST_INTERVAL_S - time.monotonic())
                view, self._made_s = self._follower.view, time.monotonic()
                self._frame = await asyncio.to_thread(self._make, view)
                self._version = view.version
            return self._frame

    def _make(self, view: View) -> bytes:
        solution = view.solution
        if view.status and self._drawn[0] is not solution:
            aperture = solution.aperture or Aperture(**view.status["aperture"])
            self._drawn = solution, self._room.picture(aperture, solution)
        places, depth_m = places_of(solution), (self._drawn[1] or {}).get("depth_m", 1.0)
        return to_json(
            self._fixed
            | {
                "version": view.version,
                "problem": view.problem,
                "status": {key: view.status.get(key) for key in _STATUS_KEYS}
                if view.status
                else None,
                "solution": solution.to_dict() | dict.fromkeys(_NOT_DRAWN),
                "streams": stream_names(solution),
                "places_m": [place and place.drawn_m(0.8 * depth_m) for place in places],
                "place_kinds": [place and place.kind for place in places],
                "measured": view.measured,
                "room": self._drawn[1],
                "changes": view.changes,
            }
        )
