"""The `[analyser]` section."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from dmactl.config.base import Section
from dmactl.errors import InvalidError
from dmactl.model.schema import Number, WholeNumber

_Port = Annotated[WholeNumber, Field(ge=1, le=99)]
_Coordinate = Annotated[Number, Field(ge=-1e4, le=1e4)]


def _in_front(position_m: tuple[float, float, float]) -> tuple[float, float, float]:
    if position_m[2] <= 0:
        raise ValueError("must be in front of the antenna, at z > 0")
    return position_m


ProbePosition = Annotated[tuple[_Coordinate, _Coordinate, _Coordinate], AfterValidator(_in_front)]


class _Instrument(Section):
    address: str = Field(
        min_length=1, description="A VISA resource, a serial device or a pyserial URL."
    )
    baud_rate: WholeNumber = Field(115200, ge=50, le=10**8, description="Speed of a serial link.")
    timeout_s: Number = Field(
        5.0, gt=0, le=600, description="Longest wait for an answer, beyond a sweep's own time."
    )
    visa_library: str = Field(
        "@py", description='"@py" is pyvisa-py; "@ivi" or a path selects a vendor\'s library.'
    )


class ProbeSettings(Section):
    """A receiving antenna on one of the analyser's ports."""

    position_m: ProbePosition = Field(description="Its phase centre, `[x, y, z]`.")
    port: _Port = Field(2, description="The analyser's port.")
    gain_db: Number = Field(
        0.0,
        ge=-200,
        le=200,
        description="Its gain, less any loss in cables and switch that the analyser's own "
        "calibration leaves in. Predicted power is only as right as this.",
    )


class SwitchSettings(_Instrument):
    """An RF switch between the analyser's source port and the feeds."""

    command: str = Field(
        pattern=r"^[ -~]+$", description="Selects a feed, such as `ROUT:CLOS (@{channel})`."
    )
    channels: list[WholeNumber] | None = Field(
        None, description="Each feed's `{channel}`. Default: 1, 2, 3, ..."
    )
    reply: str | None = Field(
        None, description="Its answer to that command. Default: none, so it is asked `*OPC?`."
    )
    settle_s: Number = Field(0.02, ge=0, le=60, description="Wait after switching.")

    @model_validator(mode="after")
    def _tells_feeds_apart(self) -> Self:
        if "{channel}" not in self.command:
            raise ValueError("command must contain {channel}")
        if self.channels and len(set(self.channels)) < len(self.channels):
            raise ValueError("two feeds have the same channel")
        return self

    def channels_for(self, feeds: int) -> list[int]:
        return list(range(1, feeds + 1)) if self.channels is None else self.channels


class AnalyserSettings(_Instrument):
    """The network analyser. With neither `strip_ports` nor `switch`, an operator moves a cable."""

    driver: Literal[
        "keysight-pna",
        "keysight-ena",
        "rohde-schwarz-znb",
        "copper-mountain",
        "librevna",
        "nanovna",
        "nanovna-v2",
    ] = Field(description="The instrument's family.")
    probes: list[ProbeSettings] = Field(min_length=1, description="Calibration uses the first.")
    source_port: _Port = Field(1, description="The port with the switch, or with the cable.")
    strip_ports: list[_Port] | None = Field(None, description="A port for each feed, in order.")
    switch: SwitchSettings | None = Field(None, description="A switch that selects the feed.")
    averages: WholeNumber = Field(1, ge=1, le=10_000, description="Sweeps for each reading.")
    if_bandwidth_hz: Number | None = Field(None, gt=0, description="Default: as you left it.")
    power_dbm: Number | None = Field(None, description="Source power. Default: as you left it.")

    @model_validator(mode="after")
    def _ports_fit(self) -> Self:
        if self.strip_ports is not None and self.switch is not None:
            raise ValueError("give strip_ports or switch, not both")
        ports = [*(self.strip_ports or [self.source_port]), *(probe.port for probe in self.probes)]
        if len(set(ports)) < len(ports):
            raise ValueError("a port is used twice among the feeds and the probes")
        if self.driver.startswith("nanovna"):
            if ports != [1, 2]:
                raise ValueError("a NanoVNA has its source on port 1, and one probe on port 2")
            if (self.if_bandwidth_hz, self.power_dbm) != (None, None):
                raise ValueError("set a NanoVNA's bandwidth and power on the instrument itself")
        return self

    def check_feeds(self, feeds: int) -> None:
        """Raise `InvalidError` unless each feed has its port or channel."""
        lists = {
            "strip_ports": self.strip_ports,
            "switch.channels": self.switch.channels if self.switch else None,
        }
        for key, entries in lists.items():
            if entries is not None and len(entries) != feeds:
                raise InvalidError(
                    f"analyser.{key}: needs one entry for each feed, so {feeds}, but has "
                    f"{len(entries)}"
                )
