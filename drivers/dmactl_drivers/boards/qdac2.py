"""The QDevil QDAC-II: 24 channels of ±10 V."""

import re

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from dmactl_drivers.boards.base import Board, SourceSettings, Values, wrong_device
from dmactl_drivers.boards.scpi import Scpi, ScpiSettings
from dmactl_drivers.errors import MismatchError
from dmactl_drivers.links import Link

OLDEST_FIRMWARE = (0, 17, 5)


class Qdac2Settings(SourceSettings):
    """Outputs are channels 1 to 24. Wired channels are put in the high range."""

    baud_rate: int = Field(921600, ge=50, le=10**8, description="Speed of its USB serial port.")

    @property
    def output_count(self) -> int:
        return 24

    @property
    def range_v(self) -> tuple[float, float]:
        return -10.0, 10.0


class Qdac2(Board[Qdac2Settings]):
    """Sets channels in turn: no source confirms that a bus trigger moves them all together."""

    Settings = Qdac2Settings

    def __init__(self, settings: Qdac2Settings, link: Link) -> None:
        super().__init__(settings, link)
        commands = ScpiSettings(
            **settings.model_dump(),
            channels=settings.output_count,
            output_range_v=list(settings.range_v),
            setup=["sour{channel}:rang high"],
            set_voltage=["sour{channel}:volt:mode fix", "sour{channel}:volt {volts:.6f}"],
            read_voltage="sour{channel}:volt?",
            error_query="syst:err:all?",
        )
        self._source = Scpi(commands, link)
        self.read_back_tolerance = commands.tolerance_v

    def identify(self) -> str:
        identity = self.link.query("*IDN?")
        fields = re.fullmatch(r"QDevil, *QDAC-II, *[^,]+, *\d+-(\d+(?:\.\d+)*).*", identity)
        if not fields:
            raise wrong_device("a QDAC-II", identity)
        if tuple(map(int, fields[1].split("."))) < OLDEST_FIRMWARE:
            raise MismatchError(f"its firmware is {fields[1]}; update it to 0.17.5 or later")
        self._source.take_errors()
        return identity

    def write(self, values: Values) -> None:
        self._source.write(values)

    def read_back(self, wanted: NDArray[np.bool_]) -> Values | None:
        return self._source.read_back(wanted)
