"""A conformance test that runs any board driver against its emulator."""

import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from dmactl.config import Config
from dmactl.errors import HardwareError
from dmactl.model.schema import Reals, parse
from dmactl.testbed.backends.hardware import HardwareBackend, hardware_settings
from dmactl.testbed.emulation import Emulation
from dmactl_drivers.boards import DacSettings, SourceSettings

_PATIENCE_S = 30.0


def check_driver(board: Mapping[str, Any], *, tolerance_v: float = 1e-3) -> None:
    """Raise `AssertionError` unless this board's driver sets its emulator's outputs, reports an
    unplugging, and restores the pattern afterwards. `board` is one `[[backend.boards]]` entry.
    """
    keys: dict[str, Any] = {"kind": "hardware", "boards": [dict(board, gain=1.0, offset_v=0.0)]}
    settings = hardware_settings(parse(Config, {"backend": keys})).boards[0]
    shape, random = (1, min(settings.output_count, 4096)), np.random.default_rng(0)
    if isinstance(settings, SourceSettings):
        keys["bias_limits_v"] = settings.range_v
    aperture = {"strips": shape[0], "elements_per_strip": shape[1]}
    config = parse(Config, {"aperture": aperture, "backend": keys})
    with (
        tempfile.TemporaryDirectory() as folder,
        Emulation(config, Path(folder)) as emulation,
        closing(HardwareBackend(emulation.config)) as backend,
    ):
        (port,), (emulator,) = emulation.ports.values(), emulation.boards.values()

        def write() -> Reals:
            if isinstance(settings, DacSettings):
                codes = random.integers(0, settings.levels, shape)
                backend.write(codes, None)
                return codes.astype(np.float64)
            low_v, high_v = keys["bias_limits_v"]
            bias_v = random.uniform(low_v, high_v, shape)
            backend.write(np.zeros(shape, dtype=np.int64), bias_v)
            return bias_v

        def holds() -> bool:
            return bool(np.abs(emulator.outputs[: shape[1]] - sent).max() <= tolerance_v)

        backend.open()
        for _ in range(2):
            sent = write()
            patience_s = 0 if backend.delivery() == "acknowledged" else _PATIENCE_S
            _require(holds, patience_s, "the outputs are not the pattern that was reported")
        port.unplug()
        emulator.reboot()
        try:
            write()
        except HardwareError:
            port.plug()
        else:
            raise AssertionError("a pattern was reported while the board was unplugged")
        _require(holds, _PATIENCE_S, "the pattern was not restored after replugging")


def _require(condition: Callable[[], bool], patience_s: float, failure: str) -> None:
    deadline = time.monotonic() + patience_s
    while not condition():
        if time.monotonic() >= deadline:
            raise AssertionError(failure)
        time.sleep(0.01)
