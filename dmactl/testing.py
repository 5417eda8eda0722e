"""A conformance test that runs any board driver against its emulator."""

import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, cast

import numpy as np

from dmactl.config import Config
from dmactl.errors import HardwareError
from dmactl.model.schema import parse
from dmactl.testbed.backends.hardware import HardwareBackend, hardware_settings
from dmactl.testbed.emulation import Emulation
from dmactl_drivers.boards import BoardSettings, DacSettings, SourceSettings
from dmactl_simulator.emulators import Faults

_PATIENCE_S = 30.0
_ARRIVAL_S, _BUSY_S = 0.02, 0.08
_GARBAGE = b"1.2340\r\n\xfe\x00\xff noise\r\n"  # an old reading, and a port waking up


def check_driver(
    board: Mapping[str, Any], *, tolerance_v: float = 1e-3, idle_s: float = 1.2
) -> None:
    """Raise `AssertionError` unless this board's driver and its emulator stay in agreement.

    `board` is one `[[backend.boards]]` entry. It meets garbage at every opening, old replies, an
    unplugging, and a reopening both at once and after `idle_s`, which by default outlasts the
    second for which an Arduino waits.
    """
    keys: dict[str, Any] = {"kind": "hardware", "boards": [dict(board, gain=1.0, offset_v=0.0)]}
    settings = hardware_settings(parse(Config, {"backend": keys})).boards[0]
    if isinstance(settings, SourceSettings):
        keys["bias_limits_v"] = settings.range_v
    aperture = {"strips": 1, "elements_per_strip": min(settings.output_count, 4096)}
    config = parse(Config, {"aperture": aperture, "backend": keys | {"poll_s": 3600}})
    with (
        tempfile.TemporaryDirectory() as folder,
        Emulation(config, Path(folder), faults=Faults(at_open=_GARBAGE)) as emulation,
        closing(_Trial(emulation, settings, tolerance_v)) as trial,
    ):
        trial.open()
        trial.write()
        trial.write_behind_old_replies()
        trial.reopen(0.0)
        trial.write()
        trial.reopen(idle_s)
        trial.write()
        trial.unplug()


class _Trial:
    def __init__(self, emulation: Emulation, settings: BoardSettings, tolerance_v: float) -> None:
        self._config, self._settings, self._tolerance_v = emulation.config, settings, tolerance_v
        (self._port,), (self._emulator,) = emulation.ports.values(), emulation.boards.values()
        self._backend = HardwareBackend(self._config)
        self._random = np.random.default_rng(0)
        self._sent = np.zeros(self._config.aperture.shape)
        self._replies = bytearray()
        receive = self._emulator.receive

        def record(data: bytes) -> bytes:
            self._replies += (reply := receive(data))
            return reply

        self._emulator.receive = record  # type: ignore[method-assign]

    def close(self) -> None:
        self._backend.close()

    def open(self) -> str:
        """Returns the identity."""
        self._backend.open()
        (link,) = self._backend.links()
        if not link["healthy"]:
            raise AssertionError(
                f"it did not connect, with garbage at the opening: {link['detail']}"
            )
        if "1.2340" in link["identity"]:
            raise AssertionError(f"garbage was taken for its identity: {link['identity']!r}")
        return str(link["identity"])

    def write(self, failure: str = "the outputs are not the pattern that was reported") -> None:
        self._replies.clear()
        try:
            self._send()
        except HardwareError as error:
            raise AssertionError(f"a pattern was refused: {error}") from None
        acknowledged = self._backend.delivery() == "acknowledged"
        _require(self._holds, 0 if acknowledged else _PATIENCE_S, failure)

    def write_behind_old_replies(self) -> None:
        """The board is held up, so a driver that believes the old replies answers too soon."""
        self._port.faults.at_open += bytes(self._replies)
        self._port.send(bytes(self._replies))
        busy = threading.Event()

        def hold_up() -> None:
            with self._port.lock:
                time.sleep(_ARRIVAL_S)
                busy.set()
                time.sleep(_BUSY_S)

        threading.Thread(target=hold_up, daemon=True).start()
        busy.wait()
        self.write("an old reply was taken to confirm a new pattern")

    def reopen(self, idle_s: float) -> None:
        identity, moves = self._backend.links()[0]["identity"], []
        self._emulator.on_change = lambda: moves.append(not self._holds())
        time.sleep(idle_s)
        self._backend.close()
        self._backend = HardwareBackend(self._config)
        if (found := self.open()) != identity:
            raise AssertionError(f"its identity was {identity!r}, and then {found!r}")
        with self._port.lock:
            self._emulator.on_change = lambda: None
        if any(moves):
            raise AssertionError(f"opening the port again after {idle_s:g} s moved an output")

    def unplug(self) -> None:
        self._port.unplug()
        self._emulator.reboot()
        try:
            self._send()
        except HardwareError:
            self._port.plug()
        else:
            raise AssertionError("a pattern was reported while the board was unplugged")
        _require(self._holds, _PATIENCE_S, "the pattern was not restored after replugging")

    def _send(self) -> None:
        shape = self._sent.shape
        if isinstance(self._settings, SourceSettings):
            values = self._random.uniform(*self._settings.range_v, shape)
            self._backend.write(np.zeros(shape, dtype=np.int64), values)
        else:
            codes = self._random.integers(0, cast(DacSettings, self._settings).levels, shape)
            self._backend.write(codes, None)
            values = codes.astype(np.float64)
        self._sent = values

    def _holds(self) -> bool:
        error = self._emulator.outputs[: self._sent.size] - self._sent
        return bool(np.abs(error).max() <= self._tolerance_v)


def _require(condition: Callable[[], bool], patience_s: float, failure: str) -> None:
    deadline = time.monotonic() + patience_s
    while not condition():
        if time.monotonic() >= deadline:
            raise AssertionError(failure)
        time.sleep(0.01)
