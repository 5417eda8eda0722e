"""Real boards behind the backend interface."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dmactl.config.hardware import HardwareSettings
from dmactl.errors import HardwareError, InvalidError
from dmactl.testbed.assumed import ASSUMED_ORIGINS
from dmactl.testbed.backends.base import Delivery
from dmactl.testbed.backends.wiring_file import read_wires
from dmactl_calibration import CalibrationTable
from dmactl_drivers.antenna import Antenna, PatternError
from dmactl_drivers.errors import SetupError
from dmactl_drivers.links.base import IN_USE
from dmactl_drivers.outputs import BiasRules
from dmactl_drivers.wiring import BoardWiring, wire_by_rows, wire_in_order
from dmactl_fileio.sheets import SheetError

if TYPE_CHECKING:
    from dmactl.config import Config

UNCALIBRATED = (
    "the antenna is uncalibrated: an assumed table serves for bring-up, but its predictions will "
    "not hold on real elements; import or measure a table"
)

log = logging.getLogger(__name__)


class HardwareBackend:
    """See `Backend`. Wiring or limits that do not fit raise `InvalidError` on construction."""

    def __init__(self, config: "Config") -> None:
        self._settings = settings = hardware_settings(config)
        rules = BiasRules(
            settings.bias_limits_v, settings.max_step_v, settings.step_delay_s, settings.settle_s
        )
        self._wiring_warnings: list[str] = []
        with as_dmactl_errors():
            self.antenna = Antenna(
                settings.named_boards,
                load_wiring(config, self._wiring_warnings),
                config.aperture.shape,
                rules,
                settings.poll_s,
                settings.wire_log_dir,
            )

    def check_table(self, table: CalibrationTable) -> list[str]:
        codes = np.arange(table.state_count) if table.codes is None else table.codes
        with as_dmactl_errors("the table does not fit the boards: "):
            warnings = self.antenna.check_table(codes, table.bias_v, table.codes is not None)
        return warnings + self._wiring_warnings + [UNCALIBRATED] * (table.origin in ASSUMED_ORIGINS)

    def open(self) -> None:
        if self._settings.wire_log_dir is not None:
            try:
                self._settings.wire_log_dir.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InvalidError(f"backend.wire_log_dir cannot be made: {error}") from error
        self.antenna.open()

    def write(self, codes: NDArray[np.int64], bias_v: NDArray[np.float64] | None) -> Delivery:
        with as_dmactl_errors():
            return self.antenna.write(codes, bias_v)

    def resume(self, codes: NDArray[np.int64], bias_v: NDArray[np.float64] | None) -> None:
        try:
            self.antenna.resume(codes, bias_v)
        except SetupError as error:
            self.antenna.forget()
            log.error("the pattern was not resumed: %s", error)

    def delivery(self) -> Delivery:
        return self.antenna.delivery()

    def links(self) -> list[dict[str, Any]]:
        return [
            {"name": each.name, "driver": each.settings.driver, "address": each.settings.address}
            | asdict(each.health)
            | {"in_use": IN_USE in each.health.detail}
            for each in self.antenna.connections
        ]

    def close(self) -> None:
        self.antenna.close()


def hardware_settings(config: "Config") -> HardwareSettings:
    if not isinstance(config.backend, HardwareSettings):
        raise InvalidError('this configuration has no boards: its backend.kind is not "hardware"')
    return config.backend


def load_wiring(config: "Config", warnings: list[str] | None = None) -> dict[str, BoardWiring]:
    """What the wiring file holds in vain is added to `warnings`."""
    settings, shape = hardware_settings(config), config.aperture.shape
    with as_dmactl_errors():
        if settings.wiring is None:
            return wire_in_order(settings.named_boards, shape)
        wires, notices = read_wires(settings.wiring)
        if warnings is not None:
            warnings += notices
        return wire_by_rows(settings.named_boards, shape, wires, str(settings.wiring))


@contextmanager
def as_dmactl_errors(prefix: str = "") -> Iterator[None]:
    try:
        yield
    except (SetupError, SheetError) as error:
        raise InvalidError(f"{prefix}{error}") from error
    except PatternError as error:
        raise HardwareError(str(error), boards=error.holds) from error
