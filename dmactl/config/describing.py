"""From a few facts about a testbed to the keys of its configuration, for `dmactl init`."""

import math
from dataclasses import dataclass, field
from typing import Any

from dmactl.config.base import NO_ADDRESS
from dmactl.errors import InvalidError
from dmactl.model import Aperture
from dmactl.model.aperture import LIGHT_M_PER_S
from dmactl.model.schema import parse
from dmactl.wire import DEFAULT_COMMANDS, DEFAULT_EVENTS
from dmactl_drivers.boards.duke import MOST_CHIPS_A, OUTPUTS_PER_CHIP
from dmactl_drivers.boards.registry import find_driver

_MOST_BOARDS = 256
_FIRST_PROBE = {"name": "probe", "position_m": [0.0, 0.0, 1.0]}
_PAPER_KEYS = {
    *("strips", "elements_per_strip", "frequency_hz", "gain_exponent", "element_coupling"),
    *("attenuation_per_m", "propagation_rad_per_m"),
}


@dataclass
class Description:
    """What is left out is the paper's antenna, on the simulator.

    `aperture` holds `[aperture]` keys. `settings` holds any others by their dotted names, in which
    `board` stands for every board.
    """

    aperture: dict[str, Any] = field(default_factory=dict)
    guide_index: float | None = None
    element: str | None = None
    board: str | None = None
    board_addresses: list[str] = field(default_factory=list)
    analyser: str | None = None
    probes: list[dict[str, Any]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)

    def keys(self) -> dict[str, Any]:
        keys: dict[str, Any] = {
            "aperture": (aperture := self._aperture()),
            "calibration": {"element": self.element} if self.element else {"ideal_states": 256},
            "amplifiers": {},
            "solver": {"method": "direct"},
            "backend": self._backend(aperture["strips"] * aperture["elements_per_strip"]),
        }
        if self.element is None and (self.board or self._under("calibration")):
            keys["calibration"] = {}  # the board or the user's key decides
        if self.analyser:
            keys["analyser"] = self._analyser(self.analyser)
        keys["service"] = {
            "commands": DEFAULT_COMMANDS,
            "events": DEFAULT_EVENTS,
            "state_dir": "state",
            "on_start": "restore",
            "on_stop": "hold",
        }
        for name, value in self.settings.items():
            if not name.startswith("board."):
                _put(keys, name, value)
        return keys

    def missing_board_keys(self) -> dict[str, str]:
        """Those that the driver requires and only the user knows, each with its meaning."""
        fields = find_driver(self.board).Settings.model_fields if self.board else {}
        known = {
            "driver",
            "address",
            *(self._sized(1) if self.board else ()),
            *self._under("board"),
        }
        required = (name for name, each in fields.items() if each.is_required())
        return {name: fields[name].description or "" for name in required if name not in known}

    def _under(self, section: str) -> dict[str, Any]:
        names = (name for name in self.settings if name.startswith(f"{section}."))
        return {name.partition(".")[2]: self.settings[name] for name in names}

    def _aperture(self) -> dict[str, Any]:
        paper = Aperture().model_dump(include=_PAPER_KEYS)
        given = self.aperture | self._under("aperture")
        keys = paper | given
        parse(Aperture, keys)
        if self.guide_index is not None:
            if "propagation_rad_per_m" in given:
                raise InvalidError("give --guide-index or --propagation-rad-per-m, not both")
            wavenumber = 2 * math.pi * keys["frequency_hz"] / LIGHT_M_PER_S
            keys["propagation_rad_per_m"] = float(f"{self.guide_index * wavenumber:.7g}")
        elif "propagation_rad_per_m" not in given and keys["frequency_hz"] != paper["frequency_hz"]:
            raise InvalidError(
                f"give --guide-index or --propagation-rad-per-m for your guide at "
                f"{keys['frequency_hz'] / 1e9:g} GHz. The index is the free-space wavelength over "
                "the guided one: about 1.4 for a microstrip on PTFE"
            )
        return {name: keys[name] for name in Aperture.model_fields if name in keys}

    def _backend(self, elements: int) -> dict[str, Any]:
        if self.board is None:
            if self.board_addresses or self._under("board"):
                raise InvalidError("give --board too, the driver's name")
            keys: dict[str, Any] = {"kind": "simulator"}
            keys |= {"profile": "realistic"} if self.element else {}
            return keys | ({"receivers": self.probes} if self.probes else {})
        if missing := self.missing_board_keys():
            flags = " ".join(f"--set board.{name}=..." for name in missing)
            raise InvalidError(f"the driver {self.board} also needs {flags}; see the manual")
        if self.probes and not self.analyser:
            raise InvalidError("--probe: give --analyser too")
        addresses = self.board_addresses or self._addresses_for(elements)
        keys = self._sized(math.ceil(elements / len(addresses))) | self._under("board")
        boards = [{"driver": self.board, "address": address} | keys for address in addresses]
        return {"kind": "hardware", "boards": boards}

    def _sized(self, outputs: int) -> dict[str, Any]:
        """The keys that make one board drive this many elements."""
        is_diode = self.element == "diode"
        keys = {
            "outputs": outputs,
            "bits": 1 if is_diode else 8,
            "firmware": "shift-register" if is_diode else "a",
            "chips": math.ceil(outputs / OUTPUTS_PER_CHIP),
        }
        fields = find_driver(str(self.board)).Settings.model_fields
        return {name: value for name, value in keys.items() if name in fields}

    def _addresses_for(self, elements: int) -> list[str]:
        """Stand-ins, for as many boards as it takes."""
        keys = self._sized(elements) | self._under("board")
        if keys.get("firmware") == "a" and "board.chips" not in self.settings:
            keys["chips"] = min(keys["chips"], MOST_CHIPS_A)
        settings = find_driver(str(self.board)).Settings
        one = parse(settings, {"driver": self.board, "address": NO_ADDRESS} | keys)
        if (count := math.ceil(elements / one.output_count)) > _MOST_BOARDS:
            raise InvalidError(f"--board: that takes {count} boards, over {_MOST_BOARDS}")
        return [f"/dev/serial/by-id/{NO_ADDRESS}-{index}" for index in range(count)]

    def _analyser(self, driver: str) -> dict[str, Any]:
        address = f"TCPIP::{NO_ADDRESS}.invalid::5025::SOCKET"
        if driver.startswith("nanovna"):
            address = f"/dev/serial/by-id/{NO_ADDRESS}"
        probes = self.probes or [_FIRST_PROBE]
        listed = [probe | {"port": port} for port, probe in enumerate(probes, start=2)]
        return {"driver": driver, "address": address, "probes": listed}


def _put(keys: dict[str, Any], name: str, value: Any) -> None:
    *sections, key = name.split(".")
    for section in sections:
        keys = keys.setdefault(section, {})
        if not isinstance(keys, dict):
            raise InvalidError(f"--set {name}: {section} is not a section")
    keys[key] = value
