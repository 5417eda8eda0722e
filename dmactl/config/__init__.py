"""The configuration file: its sections, their defaults and limits, and loading it.

Each larger section has a module, and `Config` joins them. This package only validates settings;
`dmactl.testbed` builds what they describe.
"""

import tomllib
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from dmactl.beamforming.options import Center, Method
from dmactl.config.access import AccessSettings, is_local
from dmactl.config.analyser import AnalyserSettings
from dmactl.config.base import ConfigPath, Section
from dmactl.config.hardware import HardwareSettings
from dmactl.config.meter import MeterSettings
from dmactl.config.service import Limits, ServiceSettings
from dmactl.config.simulator import SimulatorSettings
from dmactl.errors import InvalidError
from dmactl.model import Amplifiers, Aperture
from dmactl.model.schema import WholeNumber, parse
from dmactl_fileio.text import read_text

ElementKind = Literal["varactor", "diode"]


class CalibrationSettings(Section):
    """The table in force until one is loaded. Give at most one of the first three keys."""

    element: ElementKind | None = Field(
        None, description="Until you have a table: assume a typical `varactor`, or a `diode`."
    )
    ideal_states: WholeNumber | None = Field(
        None, ge=1, le=2**20, description="An ideal table with this many states. Default: 256."
    )
    table: ConfigPath | None = Field(None, description="A calibration table, `.npz`.")
    off_code: WholeNumber | None = Field(
        None,
        ge=0,
        le=1,
        description="With two states and no table: the code under which an element does not "
        "radiate, which the safe pattern sends. Default: 1.",
    )

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        given = [key for key in ("element", "ideal_states", "table") if getattr(self, key)]
        if len(given) > 1:
            raise ValueError(f"give {given[0]} or {given[1]}, not both")
        if self.off_code is not None and self.table is not None:
            raise ValueError("the table says which code is off, so remove off_code")
        return self


class SolverSettings(Section):
    """What a request gets when it does not say."""

    method: Method = Field("direct", description="`arlch` is the paper's own.")
    center: Center | None = Field(None, description="The mapping centre, if method is `gmlch`.")

    @model_validator(mode="after")
    def _center_goes_with_gmlch(self) -> Self:
        if (self.method == "gmlch") != (self.center is not None):
            raise ValueError("center is required by method 'gmlch', and by no other")
        return self


class Config(Section):
    """With every section left out, the paper's antenna runs on the simulator."""

    aperture: Aperture = Field(default_factory=Aperture)
    calibration: CalibrationSettings = Field(default_factory=CalibrationSettings)
    amplifiers: Amplifiers = Field(default_factory=Amplifiers)
    solver: SolverSettings = Field(default_factory=SolverSettings)
    backend: SimulatorSettings | HardwareSettings = Field(
        default_factory=SimulatorSettings, discriminator="kind"
    )
    analyser: AnalyserSettings | None = None
    meter: MeterSettings | None = None
    service: ServiceSettings = Field(default={}, validate_default=True)
    access: AccessSettings = Field(default_factory=AccessSettings)
    limits: Limits = Field(default_factory=Limits)

    @property
    def is_emulated(self) -> bool:
        return isinstance(self.backend, HardwareSettings) and self.backend.emulated

    @field_validator("backend", mode="before")
    @classmethod
    def _kind_is_known(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        kind = keys.get("kind", None if "boards" in keys else "simulator")
        if kind not in ("simulator", "hardware"):
            raise ValueError('kind must be "simulator" or "hardware"')
        return keys | {"kind": kind}

    @model_validator(mode="after")
    def _lists_fit_strips(self) -> Self:
        self.amplifiers.chain_limits_mw(self.aperture.feeds)
        if self.analyser is not None:
            self.analyser.check_feeds(self.aperture.feeds)
        return self

    @model_validator(mode="after")
    def _network_is_deliberate(self) -> Self:
        for name in ("commands", "events"):
            endpoint = getattr(self.service, name)
            if not (is_local(endpoint) or self.access.keys_dir or self.access.open):
                raise ValueError(
                    f"service.{name}: other machines could reach {endpoint}; set access.keys_dir "
                    "and run `dmactl keys add`, or set access.open = true to admit anyone"
                )
        return self


def read_config_keys(path: Path) -> dict[str, Any]:
    """The file's keys as written, not yet validated."""
    if not path.exists():
        raise InvalidError(f"{path}: No such file or directory; `dmactl init` writes one")
    text = read_text(path, InvalidError)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:  # a bare ValueError: an integer of 5000 digits
        raise InvalidError(f"{path}: not valid TOML: {error}") from None


def load_config(path: str | Path | None = None) -> Config:
    """Read and validate a configuration file; with no file, give the defaults."""
    if path is None:
        return parse(Config, {}, folder=Path.cwd())
    keys = read_config_keys(Path(path))
    try:
        return parse(Config, keys, folder=Path(path).absolute().parent)
    except InvalidError as error:
        raise InvalidError(f"{path}: {error}", **error.data) from None
