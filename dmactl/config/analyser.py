"""The `[analyser]` section."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from dmactl.config.base import Section
from dmactl.errors import InvalidError
from dmactl.model.schema import Name, Number, WholeNumber
from dmactl_drivers.analysers import ANALYSERS
from dmactl_drivers.links import FlowControl

_SHORTEST_GATE_NS = 0.01
_Delay = Annotated[Number, Field(ge=-1e5, le=1e5)]
_Port = Annotated[WholeNumber, Field(ge=1, le=99)]
_Coordinate = Annotated[Number, Field(ge=-1e4, le=1e4)]


def _in_front(position_m: tuple[float, float, float]) -> tuple[float, float, float]:
    if position_m[2] <= 0:
        raise ValueError("must be in front of the antenna, at z > 0")
    return position_m


ProbePosition = Annotated[tuple[_Coordinate, _Coordinate, _Coordinate], AfterValidator(_in_front)]


class InstrumentSettings(Section):
    """The link to an instrument."""

    address: str = Field(
        min_length=1, description="A VISA resource, a serial device or a pyserial URL."
    )
    baud_rate: WholeNumber = Field(115200, ge=50, le=10**8, description="Speed of a serial link.")
    flow_control: FlowControl = Field("none", description="Flow control of a serial link.")
    timeout_s: Number = Field(
        5.0, gt=0, le=600, description="Longest wait for an answer, beyond a sweep's own time."
    )
    visa_library: str = Field(
        "@py", description='"@py" is pyvisa-py; "@ivi" or a path selects a vendor\'s library.'
    )


class ProbeSettings(Section):
    """A receiving antenna on one of the analyser's ports."""

    position_m: ProbePosition | None = Field(
        None, description="Its phase centre, `[x, y, z]`. A probe with a `name` needs none."
    )
    name: Name | None = Field(None, description="Makes it a user that `sound` can learn.")
    port: _Port = Field(2, description="The analyser's port.")
    gain_db: Number = Field(
        0.0,
        ge=-200,
        le=200,
        description="Its gain, less any loss in cables and switch that the analyser's own "
        "calibration leaves in. Predicted power is only as right as this.",
    )

    @model_validator(mode="after")
    def _can_be_found(self) -> Self:
        if self.position_m is None and self.name is None:
            raise ValueError("give position_m, name, or both")
        return self


class SwitchSettings(InstrumentSettings):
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


class AnalyserSettings(InstrumentSettings):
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
    probes: list[ProbeSettings] = Field(
        min_length=1, description="Calibration uses the first, unless told."
    )
    source_port: _Port = Field(1, description="The port with the switch, or with the cable.")
    strip_ports: list[_Port] | None = Field(None, description="A port for each feed, in order.")
    switch: SwitchSettings | None = Field(None, description="A switch that selects the feed.")
    averages: WholeNumber = Field(1, ge=1, le=10_000, description="Sweeps for each reading.")
    if_bandwidth_hz: Number | None = Field(None, gt=0, description="Default: as you left it.")
    power_dbm: Number | None = Field(None, description="Source power. Default: as you left it.")
    gate_ns: tuple[_Delay, _Delay] | None = Field(
        None,
        description="`[start, stop]`: keep only what arrives between these delays, counted from "
        "the analyser's reference planes. Default: no time gate.",
    )
    gate_span_hz: Number | None = Field(
        None,
        gt=0,
        le=1e12,
        description="The band swept about each tone for the gate. Default: 8 / its length.",
    )
    sweep_points: WholeNumber | None = Field(
        None,
        ge=11,
        le=1601,
        description="Points of a gated sweep, and the most for tones. Default: 401, or as many as "
        "a NanoVNA takes.",
    )

    @property
    def gate_s(self) -> tuple[float, float] | None:
        return self.gate_ns and (self.gate_ns[0] / 1e9, self.gate_ns[1] / 1e9)

    @model_validator(mode="after")
    def _sweep_fits(self) -> Self:
        if self.gate_ns is not None and self.gate_ns[1] - self.gate_ns[0] < _SHORTEST_GATE_NS:
            raise ValueError(f"gate_ns must be [start, stop], {_SHORTEST_GATE_NS} ns apart or more")
        if self.gate_span_hz is not None and self.gate_ns is None:
            raise ValueError("gate_span_hz needs gate_ns")
        if (self.sweep_points or 0) > (most := ANALYSERS[self.driver].most_points):
            raise ValueError(f"sweep_points must be at most {most} for {self.driver}")
        return self

    @model_validator(mode="after")
    def _ports_fit(self) -> Self:
        if self.strip_ports is not None and self.switch is not None:
            raise ValueError("give strip_ports or switch, not both")
        ports = [*(self.strip_ports or [self.source_port]), *(probe.port for probe in self.probes)]
        if len(set(ports)) < len(ports):
            raise ValueError("a port is used twice among the feeds and the probes")
        names = [probe.name for probe in self.probes if probe.name]
        if len(set(names)) < len(names):
            raise ValueError("two probes have the same name")
        if self.driver.startswith("nanovna"):
            if ports != [1, 2]:
                raise ValueError("a NanoVNA has its source on port 1, and one probe on port 2")
            if self.flow_control != "none":
                raise ValueError("a NanoVNA takes no flow_control")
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
