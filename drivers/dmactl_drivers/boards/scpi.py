"""Any voltage source that takes lines of text, described by templates in the configuration."""

import time
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from dmactl_drivers.boards.base import Board, SourceSettings, Values, unexpected
from dmactl_drivers.errors import ProtocolError
from dmactl_drivers.links import Link
from dmactl_drivers.scpi_text import OneOrMore, number_in, take_errors, template_fields, template_of

SLEW_POLL_S = 0.02

Command = Annotated[str, template_of()]
ChannelCommand = Annotated[str, template_of("channel")]
VoltageCommand = Annotated[str, template_of("channel", "volts")]


class ScpiSettings(SourceSettings):
    """Templates use Python's format fields `{channel}` and `{volts}`."""

    channels: int = Field(ge=1, le=65536, description="How many outputs it has.")
    first_channel: int = Field(1, ge=0, description="The number of its first output.")
    output_range_v: list[float] = Field(
        min_length=2, max_length=2, description="Lowest and highest voltage that it can put out."
    )
    set_voltage: Annotated[list[VoltageCommand], OneOrMore] = Field(
        description='Sets one output, such as "SOUR{channel}:VOLT {volts:.4f}". May be a list.'
    )
    read_voltage: ChannelCommand = Field(
        "", description='Asks for one output\'s voltage, such as "SOUR{channel}:VOLT?".'
    )
    error_query: Command = Field(
        "SYST:ERR?", description='Asks for the next error, 0 meaning none. "" if there is none.'
    )
    identity_query: Command = Field("*IDN?", description='Asks who it is. "" if there is none.')
    setup: Annotated[list[ChannelCommand], OneOrMore] = Field(
        [], description="Sent for each wired output before its first voltage on a connection."
    )
    enable: Annotated[list[ChannelCommand], OneOrMore] = Field(
        [], description="Sent for each wired output after its first voltage on a connection."
    )
    tolerance_v: float = Field(1e-3, gt=0, description="How far a read-back voltage may differ.")
    line_end: str = Field("\n", pattern=r"^(\n|\r|\r\n)$", description="Ends lines both ways.")

    @model_validator(mode="after")
    def _can_set_each_output(self) -> Self:
        if self.output_range_v[0] >= self.output_range_v[1]:
            raise ValueError("output_range_v must be [lowest, highest]")
        fields = template_fields("".join(self.set_voltage))
        if "volts" not in fields or (self.channels > 1 and "channel" not in fields):
            raise ValueError("set_voltage needs {volts}, and {channel} if there are several")
        awkward_v = 1.444444
        if abs(float(format(awkward_v, fields["volts"])) - awkward_v) > self.tolerance_v:
            raise ValueError("set_voltage rounds {volts} by more than tolerance_v; add digits")
        return self

    @property
    def output_count(self) -> int:
        return self.channels

    @property
    def first_output(self) -> int:
        return self.first_channel

    @property
    def range_v(self) -> tuple[float, float]:
        return self.output_range_v[0], self.output_range_v[1]


class Scpi(Board[ScpiSettings]):
    Settings = ScpiSettings

    def __init__(self, settings: ScpiSettings, link: Link) -> None:
        super().__init__(settings, link)
        self.acknowledges = bool(settings.read_voltage or settings.error_query)
        self.read_back_tolerance = settings.tolerance_v
        self._ready: set[int] = set()
        self._identity = ""

    @classmethod
    def line_end_for(cls, settings: ScpiSettings) -> bytes:
        return settings.line_end.encode()

    def identify(self) -> str:
        query = self.settings.identity_query
        self._identity = self.link.query(query.format()) if query else "a voltage source"
        self.take_errors()  # Those left by an earlier user are not ours to report.
        return self._identity

    def write(self, values: Values) -> None:
        wired = np.flatnonzero(~np.isnan(values)).tolist()
        fresh = [index for index in wired if index not in self._ready]
        # A refused range or voltage must come to light before an output is switched on.
        self._send(self.settings.setup, fresh, values)
        self._send(self.settings.set_voltage, wired, values)
        self._send(self.settings.enable, fresh, values)
        self._ready.update(fresh)
        if not self.acknowledges:
            self.link.wait_until_sent()
        elif not self.settings.read_voltage and self.settings.identity_query:
            # One "no error" looks like another. This answer shows that the last was ours.
            query = self.settings.identity_query.format()
            if (reply := self.link.query(query)) != self._identity:
                raise unexpected(query, reply)
        deadline = time.monotonic() + self.settings.timeout_s
        while True:
            try:
                return super().verify(values)
            except _Unreadable:
                raise
            except ProtocolError:  # An output with a slew limit may be on its way.
                if not self.settings.read_voltage or time.monotonic() > deadline:
                    raise
                time.sleep(SLEW_POLL_S)

    def read_back(self, wanted: NDArray[np.bool_]) -> Values | None:
        if not self.settings.read_voltage:
            return None
        held = np.full(self.settings.channels, np.nan)
        for index in np.flatnonzero(wanted).tolist():
            query = self.settings.read_voltage.format(channel=index + self.settings.first_channel)
            reply = self.link.query(query)
            if (volts := number_in(reply, "V")) is None:
                raise _Unreadable(str(unexpected(query, reply)))
            held[index] = volts
        return held

    def verify(self, values: Values) -> None:
        super().verify(values)
        if not self.settings.read_voltage:
            self._raise_errors()

    def _send(self, templates: list[str], indices: list[int], values: Values) -> None:
        for index in indices:
            channel = index + self.settings.first_channel
            volts = round(float(values[index]), 6) + 0.0  # never "-0.0"
            for template in templates:
                self.link.write_line(template.format(channel=channel, volts=volts))
        if templates and indices:
            self._raise_errors()

    def _raise_errors(self) -> None:
        if errors := self.take_errors():
            raise ProtocolError(f"it reports {errors[0]!r:.200}")

    def take_errors(self) -> list[str]:
        """Empty the error queue."""
        query = self.settings.error_query.format()
        return take_errors(self.link, query) if query else []


class _Unreadable(ProtocolError):
    """An answer that is no voltage, after which later answers may be out of step."""
