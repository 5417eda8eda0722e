"""The `[backend.room]` and `[[backend.receivers]]` sections, for the simulator."""

from pydantic import Field

from dmactl.config.analyser import ProbePosition
from dmactl.config.base import Section
from dmactl.model.schema import Flag, Name, Number, WholeNumber


class RoomSettings(Section):
    """Echoes and leaks in the simulator. Without this section the room is empty."""

    seed: WholeNumber = Field(0, ge=0, lt=2**63, description="Seeds the echoes and leaks.")
    echoes: WholeNumber = Field(6, ge=0, le=64, description="Echoes that reach each receiver.")
    echo_db: Number = Field(
        -6.0, ge=-200, le=40, description="Their energy together, against the direct path's."
    )
    delay_ns: Number = Field(
        20.0, ge=0, le=1e5, description="The longest that one comes after the direct path."
    )
    leak_db: Number = Field(
        -25.0,
        ge=-300,
        le=40,
        description="From each feed straight to a receiver, against one strip's direct paths.",
    )
    at_probes: Flag = Field(
        True, description="False keeps the room from the probes, as a chamber would."
    )


class ReceiverSettings(Section):
    """A simulated receiver, which `sound` and `focus` know only by its name."""

    name: Name = Field(description='What `sound` and `{"learnt": ...}` call it.')
    position_m: ProbePosition = Field(description="Where it really is, `[x, y, z]`.")
    noise_dbm: Number = Field(-75.0, ge=-200, le=60, description="Its noise power.")
