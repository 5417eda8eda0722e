"""A configuration's boards and analyser as emulators, all wired to one simulated antenna."""

import fcntl
import threading
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import tomli_w
from numpy.typing import NDArray

from dmactl.config import Config
from dmactl.config.simulator import SimulatorSettings
from dmactl.errors import InvalidError
from dmactl.model.schema import Reals, parse
from dmactl.testbed.analyser_emulation import emulate_analyser, emulate_meter
from dmactl.testbed.antenna import configured_table
from dmactl.testbed.backends.hardware import hardware_settings, load_wiring
from dmactl.testbed.backends.simulator import build_antenna
from dmactl_drivers.boards import BoardSettings, DacSettings, SourceSettings
from dmactl_drivers.links import is_visa_resource
from dmactl_drivers.wiring import UNWIRED, BoardWiring
from dmactl_simulator.emulators import Device, Faults, Port, PtyPort, TcpPort
from dmactl_simulator.emulators.boards import BoardEmulator, find_emulator

_HEADING = "# Written by `dmactl emulate`, and valid for as long as that runs.\n\n"
_ONLY_FOR_THE_REAL_DEVICE = ("identity", "visa_library")


class Emulation:
    """Serves from construction until `close`. Ports, state and logs are kept in `folder`.

    `keys` and `config` are the configuration again, pointing at the emulators. `ports` and
    `boards` go by the boards' names.
    """

    def __init__(
        self,
        config: Config,
        folder: Path,
        simulator: SimulatorSettings | None = None,
        faults: Faults | None = None,
    ) -> None:
        boards, wiring = hardware_settings(config).named_boards, load_wiring(config)
        self._folder, self._faults = folder.absolute(), faults or Faults()
        self._table = configured_table(config)
        self.antenna = build_antenna(simulator or SimulatorSettings(), config.aperture, self._table)
        self._tuning = threading.Lock()
        self.ports: dict[str, Port] = {}
        self.boards: dict[str, BoardEmulator] = {}
        self.keys = rehearsal_keys(config, self._folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        self._lock_file = (self._folder / "emulation.lock").open("w")
        try:
            self._claim_folder()
            for name, keys in zip(boards, self.keys["backend"]["boards"], strict=True):
                self.serve(name, self._make_board(name, boards[name], wiring[name]), keys)
            if config.analyser is not None:
                emulated = emulate_analyser(config.analyser, self.antenna, self.serve)
                self.keys["analyser"] = emulated[0]
            if config.meter is not None:
                self.serve("meter", emulate_meter(config.meter, self.antenna), self.keys["meter"])
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def config(self) -> Config:
        return parse(Config, self.keys, folder=self._folder)

    def serve(self, name: str, device: Device, keys: dict[str, Any]) -> None:
        """Serve a device on the kind of link that `keys` name, and point them at it."""
        if name in self.ports:
            raise InvalidError(f"two emulators would be called {name}; rename the board")
        faults = replace(self._faults, seed=self._faults.seed + len(self.ports))
        is_serial_resource = keys["address"].upper().startswith("ASRL")
        port: Port
        if is_visa_resource(keys["address"]) and not is_serial_resource:
            port = TcpPort(device, faults)
            keys["address"] = port.address
        else:
            port = PtyPort(device, self._folder / f"{name}.tty", faults)
            keys["address"] = port.visa_resource if is_serial_resource else port.address
        self.ports[name] = port
        for key in _ONLY_FOR_THE_REAL_DEVICE:
            keys.pop(key, None)

    def write_config(self, path: Path) -> None:
        write_rehearsal(self.keys, path)

    def close(self) -> None:
        for port in self.ports.values():
            port.close()
        self._lock_file.close()

    def _claim_folder(self) -> None:
        try:
            fcntl.flock(self._lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InvalidError(
                f"another emulation is using {self._folder}; stop it first"
            ) from None

    def _make_board(self, name: str, settings: BoardSettings, wiring: BoardWiring) -> BoardEmulator:
        emulator = find_emulator(settings.driver)
        if emulator is None:
            raise InvalidError(
                f"{name}: the package with driver {settings.driver} has no emulator for it; one "
                "is added through the entry point dmactl.emulators"
            )
        board = self.boards[name] = emulator(settings.model_dump(), settings.output_count)
        board.serial_number = len(self.boards)
        board.on_change = partial(self._tune, board, settings, wiring)
        board.on_change()
        return board

    def _tune(self, board: BoardEmulator, settings: BoardSettings, wiring: BoardWiring) -> None:
        """Pass a board's outputs on to the simulated elements, which take the table's codes."""
        table, wired = self._table, wiring.elements != UNWIRED
        step_v = settings.code_step_v if isinstance(settings, DacSettings) else 1.0
        is_source = isinstance(settings, SourceSettings)
        if table.bias_v is not None and step_v and (is_source or table.codes is None):
            bias_v = wiring.gain * step_v * board.outputs + wiring.offset_v
            codes = self._codes_at(table.bias_v, wiring.elements[wired], bias_v[wired])
        elif isinstance(settings, SourceSettings):
            codes = board.outputs[wired] / (settings.volts_per_code or 1.0)
        else:
            codes = board.outputs[wired]
        codes = np.clip(np.round(codes), 0, self.antenna.levels - 1)
        with self._tuning:
            pattern = self.antenna.codes.copy()
            pattern.flat[wiring.elements[wired]] = codes
            self.antenna.set_codes(pattern)

    def _codes_at(self, table_bias_v: Reals, elements: NDArray[np.int64], bias_v: Reals) -> Reals:
        """For each element, the code of the state whose bias is nearest to the one it has."""
        states = np.abs(_rows(table_bias_v, elements) - bias_v[:, None]).argmin(axis=1)
        if self._table.codes is not None:
            states = _rows(self._table.codes, elements)[np.arange(len(elements)), states]
        return np.asarray(states, dtype=np.float64)


def write_rehearsal(keys: dict[str, Any], path: Path) -> None:
    path.write_text(_HEADING + tomli_w.dumps(keys), encoding="utf-8")


def check_replaceable(path: Path) -> None:
    """Refuse to write over anything but the configuration of an earlier emulation."""
    if path.exists() and not path.read_bytes().startswith(_HEADING.encode()):
        raise InvalidError(
            f"{path} exists and is not an emulation's; move it, or give another --output to emulate"
        )


def _rows(column: NDArray[Any], elements: NDArray[np.int64]) -> NDArray[Any]:
    if column.ndim == 1:
        return np.broadcast_to(column, (len(elements), len(column)))
    return column.reshape(-1, column.shape[-1])[elements]


def rehearsal_keys(config: Config, folder: Path) -> dict[str, Any]:
    """A rehearsal must not touch the real set-up's state or logs."""
    keys = config.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    keys.setdefault("service", {})["state_dir"] = str(folder / "state")
    if config.backend.kind == "hardware":
        keys["backend"]["emulated"] = True
    if "wire_log_dir" in keys.get("backend", ()):
        keys["backend"]["wire_log_dir"] = str(folder / "wire-logs")
    return keys
