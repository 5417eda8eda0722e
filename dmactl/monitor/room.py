"""The picture of the field, quick enough to redo for every change."""

import base64
import math
from typing import Any

import numpy as np

from dmactl.model import Aperture
from dmactl.model.field import emission_of, places_of, plane_points_m
from dmactl.solution import Solution

_RANGE_DB = 30
_MOST_COLUMNS = 192
_MOST_PATHS = 5_000_000  # 40 MB; a large aperture gets a coarser picture
_MOST_LEVELS = 1_000_000  # in a frame; many streams get coarser pictures too
_MARGIN = 1.2


class Room:
    """Keeps the paths to every pixel, and holds its scales still while the users move a little."""

    def __init__(self) -> None:
        self._depth_m, self._top_dbm = 1.0, math.inf
        self._paths_for: tuple[Aperture, float] | None = None
        self._paths = np.zeros((0, 0, 0), dtype=np.complex64)

    def picture(self, aperture: Aperture, solution: Solution) -> dict[str, Any]:
        """`levels` is bytes `[stream][z][x]`, from 0 at `bottom_dbm` to 255 at `top_dbm`."""
        self._fit(solution)
        if (radiated := emission_of(solution, aperture)) is None:
            return {"depth_m": self._depth_m, "levels": None}
        self._prepare(aperture)
        step = math.ceil(math.sqrt(self._paths[..., 0].size * radiated.shape[1] / _MOST_LEVELS))
        paths = self._paths[::step, ::step]
        rows, columns, elements = paths.shape
        fields = paths.reshape(-1, elements) @ radiated.astype(np.complex64)
        power_dbm = 20 * np.log10(np.abs(fields.T) + 1e-30)
        bright_dbm = float(np.percentile(power_dbm.max(axis=0), 97))
        if abs(bright_dbm - self._top_dbm) > 4:
            self._top_dbm = round(bright_dbm)
        bottom_dbm = self._top_dbm - _RANGE_DB
        levels = np.clip((power_dbm - bottom_dbm) * (255 / _RANGE_DB), 0, 255).astype(np.uint8)
        return {
            "depth_m": self._depth_m,
            "columns": columns,
            "rows": rows,
            "top_dbm": self._top_dbm,
            "bottom_dbm": bottom_dbm,
            "levels": base64.b64encode(levels.tobytes()).decode(),
        }

    def _fit(self, solution: Solution) -> None:
        places = (place.position_m for place in places_of(solution) if place and place.range_m)
        reach_m = max((max(abs(x_m), z_m) for x_m, _, z_m in places), default=0.0)
        # Refit before a user reaches the edge, where its label would be cut off.
        if reach_m > 0 and not self._depth_m / 2.5 <= reach_m <= self._depth_m / 1.1:
            decade_m = 10.0 ** math.floor(math.log10(_MARGIN * reach_m))
            depths_m = (step * decade_m for step in (1, 1.5, 2, 3, 4, 6, 8, 10))
            self._depth_m = next(depth_m for depth_m in depths_m if depth_m >= _MARGIN * reach_m)

    def _prepare(self, aperture: Aperture) -> None:
        if self._paths_for == (aperture, self._depth_m):
            return
        elements = math.prod(aperture.shape)
        rows = max(1, min(_MOST_COLUMNS // 2, math.isqrt(_MOST_PATHS // elements // 2)))
        self._paths = np.empty((rows, 2 * rows, elements), dtype=np.complex64)
        for row, points_m in zip(self._paths, plane_points_m(self._depth_m, 2 * rows), strict=True):
            row[:] = aperture.channel(points_m).reshape(-1, elements)
        self._paths_for = aperture, self._depth_m
