"""The `[meter]` section."""

import re
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from dmactl.config.analyser import InstrumentSettings, ProbePosition
from dmactl.model.schema import Number, WholeNumber
from dmactl_drivers.scpi_text import OneOrMore, template_of

_Line = Annotated[str, template_of("frequency_hz")]
_Lines = Annotated[list[_Line], Field(max_length=100), OneOrMore]
_UNITS = {"dbm": "dBm", "w": "W", "mw": "mW"}
_AnyCase = BeforeValidator(lambda unit: _UNITS.get(str(unit).lower(), unit))


class MeterSettings(InstrumentSettings):
    """A power meter or spectrum analyser. Its lines may hold the carrier, `{frequency_hz}`."""

    timeout_s: Number = Field(
        10.0, gt=0, le=600, description="Longest wait for an answer, or for a measurement."
    )
    setup: _Lines = Field([], description="Sent once, before the first reading.")
    trigger: _Lines = Field(
        [], description="Sent for each reading. After each line, `*OPC?` waits for its end."
    )
    query: _Line = Field(description="Asks for the reading, such as `FETC?`.")
    unit: Annotated[Literal["dBm", "W", "mW"], _AnyCase] = Field(description="The reading's unit.")
    restore: _Lines | None = Field(
        None,
        description="Sent afterwards. Default: each `HEADER value` of `setup` gets back what "
        "`HEADER?` gave before.",
    )
    error_query: _Line = Field(
        "SYST:ERR?", description='Asks for the next error, 0 meaning none. "" if there is none.'
    )
    settle_s: Number = Field(0.0, ge=0, le=60, description="Wait before each reading.")
    averages: WholeNumber = Field(1, ge=1, le=10_000, description="Measurements for each reading.")
    position_m: ProbePosition = Field(
        (0.0, 0.0, 1.0), description="Where its antenna stands in a rehearsal."
    )

    @field_validator("setup", "trigger", "restore")
    @classmethod
    def _asks_nothing(cls, lines: list[str] | None) -> list[str] | None:
        for line in lines or []:
            if "?" in line or not line.strip():
                raise ValueError(f"{line!r:.60} must be a command, which gets no answer")
        return lines

    @field_validator("query", "error_query")
    @classmethod
    def _asks_once(cls, line: str) -> str:
        if line and line.count("?") != 1:
            raise ValueError("must ask one question, so hold one '?'")
        return line

    @model_validator(mode="after")
    def _reads_afresh_and_can_be_undone(self) -> Self:
        if not self.query:
            raise ValueError("query must not be empty")
        triggers_itself = re.match(r":?(READ|MEAS|INIT)", self.query, re.IGNORECASE)
        if not (self.trigger or triggers_itself or self.settle_s):
            raise ValueError(
                "with no trigger, query could give the previous pattern's reading; give trigger, "
                "or a settle_s of two measurements for a meter that runs freely"
            )
        for line in self.setup if self.restore is None else []:
            if ";" in line or re.match(r"\*R(ST|CL)|:?SYST(EM)?:PRES|:?CONF", line, re.IGNORECASE):
                raise ValueError(
                    f"setup: {line!r:.60} cannot be undone by asking first; give one setting a "
                    "line, or give restore ([] leaves the meter as dmactl set it)"
                )
        return self
