"""The `[backend]` section for a simulated antenna."""

from typing import Literal, Self

from pydantic import Field, model_validator

from dmactl.config.base import Section
from dmactl.config.room import ReceiverSettings, RoomSettings
from dmactl.model.schema import Number, WholeNumber

VARACTOR_KEYS = frozenset({"levels", "max_bias_v", "reach", "varactor_loss"})
_COUPLED_KEYS = frozenset({"end_reflection", "placement_spread_wavelengths"})
_COUPLED_AIR_COUPLING = 0.8


class SimulatorSettings(Section):
    """A simulated antenna inside the daemon. Keys after `profile` are for the imperfect ones."""

    kind: Literal["simulator"] = Field("simulator", description="Selects this backend.")
    profile: Literal["ideal", "realistic", "coupled"] = Field(
        "ideal",
        description="`ideal` does what the table says; `realistic` has imperfections; `coupled` "
        "also has efficient elements that all couple, mismatched guides and placement errors.",
    )
    seed: WholeNumber = Field(0, ge=0, lt=2**63, description="Seeds every random effect.")
    levels: WholeNumber = Field(256, ge=2, le=2**16, description="The varactor's bias steps.")
    max_bias_v: Number = Field(15.0, ge=0.1, le=100, description="Its bias at the last code.")
    reach: Number = Field(
        3.0, ge=0.01, description="It tunes this many half linewidths either side of resonance."
    )
    varactor_loss: Number = Field(
        0.2, ge=0, le=100, description="Its added damping at 0 V, against the resonator's own."
    )
    quality_factor: Number = Field(
        50.0, ge=1, le=1e6, description="Loaded Q, which sets the response across frequency."
    )
    kappa: Number = Field(
        0.05, ge=0, le=0.5, description="Share of the guided wave that a resonant element takes."
    )
    air_coupling: Number = Field(
        0.0,
        ge=0,
        le=1,
        description="Radiated share of that; it couples elements through the air. "
        f"Default with `coupled`: {_COUPLED_AIR_COUPLING}.",
    )
    end_reflection: Number = Field(
        0.15, ge=0, le=0.9, description="With `coupled`: the wave that a guide's ends reflect."
    )
    placement_spread_wavelengths: Number = Field(
        0.004,
        ge=0,
        le=0.03,
        description="With `coupled`: standard deviation of the elements' places, on each axis.",
    )
    detuning_spread: Number = Field(
        0.5, ge=0, le=100, description="Standard deviation of resonances, in half linewidths."
    )
    gain_spread: Number = Field(
        0.1, ge=0, le=1, description="Relative standard deviation of the elements' strength."
    )
    loss_spread: Number = Field(
        0.1, ge=0, le=1, description="Relative standard deviation of their damping."
    )
    chain_gain_spread_db: Number = Field(
        0.5, ge=0, le=20, description="Standard deviation of the RF chains' gain."
    )
    chain_phase_spread_deg: Number = Field(
        5.0, ge=0, le=360, description="Standard deviation of the RF chains' phase."
    )
    stuck_elements: WholeNumber = Field(0, ge=0, description="Elements held at a random code.")
    dead_elements: WholeNumber = Field(0, ge=0, description="Elements that radiate nothing.")
    detuning_drift_per_hour: Number = Field(
        0.0, ge=-1e6, le=1e6, description="Common drift of the resonances, in half linewidths."
    )
    phase_drift_deg_per_hour: Number = Field(
        0.0, ge=-1e9, le=1e9, description="Common drift of the RF chains' phase."
    )
    background_db: Number = Field(
        -10.0, ge=-300, le=100, description="Static leak into a probe, against the signal."
    )
    measurement_snr_db: Number = Field(
        40.0, ge=-100, le=300, description="Signal over noise in one reading from a probe."
    )
    room: RoomSettings | None = Field(None, description="Echoes and leaks, with any profile.")
    receivers: list[ReceiverSettings] = Field(
        [], max_length=1024, description="Receivers whose places the daemon must learn."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        effects = sorted(self.model_fields_set - {"kind", "profile", "room", "receivers"})
        if self.profile != "coupled" and (unused := sorted(_COUPLED_KEYS & set(effects))):
            raise ValueError(f'{unused[0]} has no effect unless profile = "coupled"')
        if effects and self.profile == "ideal":
            raise ValueError(
                f'{effects[0]} has no effect unless profile = "realistic" or "coupled"'
            )
        if self.profile == "coupled" and "air_coupling" not in effects:
            vars(self)["air_coupling"] = _COUPLED_AIR_COUPLING
        if self.reach >= self.quality_factor:
            raise ValueError("reach must be less than quality_factor")
        if len({receiver.name for receiver in self.receivers}) < len(self.receivers):
            raise ValueError("two receivers have the same name")
        return self
