"""The base class of board drivers: what each declares, and the methods that it must have."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from dmactl_drivers.errors import ProtocolError
from dmactl_drivers.links import FlowControl, Link

# One number for each output: a code, or volts at the terminal of a voltage source. A source's
# channels that lead to no element are NaN, and are left alone: they may power something else.
Values = NDArray[np.float64]


class BoardSettings(BaseModel):
    """The keys that every board takes. Drivers extend `DacSettings` or `SourceSettings`."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )

    driver: str = Field(description="The driver's name.")
    address: str = Field(
        min_length=1, description="A serial device, a pyserial URL or a VISA resource."
    )
    name: str | None = Field(
        None,
        pattern=r"^\w[\w.-]{0,39}$",
        description="Its name in the wiring file and in messages. Default: board0, board1, ...",
    )
    identity: str | None = Field(
        None, description="Text that its identity must contain, such as its serial number."
    )
    baud_rate: int = Field(115200, ge=50, le=10**8, description="Speed of a serial link.")
    flow_control: FlowControl = Field("none", description="Flow control of a serial link.")
    command_pause_s: float = Field(
        0.0, ge=0, le=10, description="Pause after each command, for a device that needs one."
    )
    timeout_s: float = Field(1.0, gt=0, le=600, description="Longest wait for one answer.")
    connect_timeout_s: float = Field(
        4.0, gt=0, le=600, description="Longest wait for it to start after its port is opened."
    )
    visa_library: str = Field(
        "@py", description='"@py" is pyvisa-py; "@ivi" or a path selects a vendor\'s library.'
    )
    gain: float = Field(1.0, description="Element bias = gain × output voltage + offset_v.")
    offset_v: float = Field(0.0, description="Element bias when the output is at 0 V.")

    @field_validator("gain")
    @classmethod
    def _not_zero(cls, gain: float) -> float:
        if gain == 0:
            raise ValueError("must not be zero")
        return gain

    @model_validator(mode="after")
    def _bytes_get_through(self) -> Self:
        if self.flow_control == "xon-xoff" and self.is_binary:
            raise ValueError('flow_control = "xon-xoff" would swallow two of the bytes it sends')
        return self

    @property
    def is_binary(self) -> bool:
        """Whether any byte may turn up on its link."""
        return False

    @property
    def output_count(self) -> int:
        raise NotImplementedError

    @property
    def first_output(self) -> int:
        """The number that the device's own manual gives its first output."""
        return 0


class DacSettings(BoardSettings):
    """A board that is sent whole codes: DACs, or switches when it has two levels."""

    full_scale_v: float | None = Field(
        None, gt=0, description="Output voltage = full_scale_v × code / 2^bits."
    )
    unused_code: int | None = Field(
        None, ge=0, description="For outputs that lead to no element. Default: nearest to 0 V."
    )

    @property
    def levels(self) -> int:
        """How many codes there are."""
        raise NotImplementedError

    @property
    def code_step_v(self) -> float | None:
        """Output volts for each code, if that is known and the outputs are not switches."""
        if self.full_scale_v is None or self.levels == 2:
            return None
        return self.full_scale_v / self.levels


class SourceSettings(BoardSettings):
    """A board that is sent volts."""

    volts_per_code: float | None = Field(
        None, description="For a table without bias_v: output voltage = volts_per_code × code."
    )

    @property
    def first_output(self) -> int:
        return 1

    @property
    def range_v(self) -> tuple[float, float]:
        """The lowest and highest voltage that it can put out."""
        raise NotImplementedError


SettingsT = TypeVar("SettingsT", bound=BoardSettings)


class Board(ABC, Generic[SettingsT]):
    """One device's protocol, and nothing else.

    The caller opens the link, checks limits, retries and reconnects, and makes a new `Board`
    for each connection. A method that cannot vouch for its result raises a `DriverError`.
    """

    Settings: ClassVar[type[BoardSettings]]
    line_end: bytes = b"\n"
    acknowledges: bool = True
    read_back_tolerance: float = 0.0
    # For `give_back`: the user's settings as first found. It outlasts reconnections.
    borrowed: dict[str, str]

    def __init__(self, settings: SettingsT, link: Link) -> None:
        self.settings = settings
        self.link = link
        self.borrowed = {}

    @classmethod
    def line_end_for(cls, settings: SettingsT) -> bytes:
        return cls.line_end

    @abstractmethod
    def identify(self) -> str:
        """Greet the device without moving an output, and return what tells it from others."""

    def stage(self, values: Values) -> None:
        """Load a pattern without moving an output, if the device can. `write` may follow."""

    @abstractmethod
    def write(self, values: Values) -> None:
        """Set the outputs, staged or not, and return once the device has confirmed them."""

    def read_back(self, wanted: NDArray[np.bool_]) -> Values | None:
        """What the device says that it holds, for at least the `wanted` outputs, if it can."""
        return None

    def give_back(self) -> None:
        """Before dmactl lets go: put back the settings that it changed, and move no output."""

    def verify(self, values: Values) -> None:
        """Raise if there is any sign that the device no longer holds these values."""
        held = self.read_back(~np.isnan(values))
        if held is None:
            if unasked := self.link.read_pending():
                raise ProtocolError(f"it sent {unasked[:40]!r} unasked, so it may have restarted")
            return
        agrees = np.isnan(values) | (np.abs(held - values) <= self.read_back_tolerance)
        if not agrees.all():
            index = int(agrees.argmin())
            raise ProtocolError(
                f"output {index + self.settings.first_output} reads back {held[index]:g}, "
                f"not {values[index]:g}"
            )


def unexpected(command: str, reply: str | bytes) -> ProtocolError:
    return ProtocolError(f"it answered {command:.40} with {reply!r:.80}")


def wrong_device(expected: str, reply: str | bytes) -> ProtocolError:
    return ProtocolError(
        f"it does not answer like {expected} (it sent {reply!r:.80}); check driver, address and "
        "baud_rate"
    )
