"""Everything that decides a study's results. It is stored as settings.json."""

from typing import Any, Literal, Self, get_args

from pydantic import Field, model_validator

from dmactl.beamforming.options import Center, Method, PlanOnly
from dmactl.errors import InvalidError
from dmactl.model import Aperture
from dmactl.model.schema import Flag, Number, Schema, WholeNumber, parse
from dmactl.study.catalogue import PAPER_TRIALS, STUDIES, Study
from dmactl_calibration import CalibrationTable
from dmactl_calibration.table import IDEAL_ORIGIN

_MAX_USERS = 1024
# For each swept column: the lowest value, the highest, and whether it counts things.
_RANGES = {
    "theta_deg": (-90, 90, False),
    "sinr_db": (-60, 90, False),
    "users": (1, _MAX_USERS, True),
    "spacing_wavelengths": (0.01, 100, False),
    "states": (2, 2**16, True),
    "tuning_range_percent": (1, 100, False),
    "efficiency_percent": (0, 100, False),
}

StudyMethod = Literal[Method, PlanOnly, "direct-drive"]


class Settings(Schema):
    study: str
    methods: tuple[StudyMethod, ...]
    values: tuple[Number, ...]
    trials: WholeNumber = Field(ge=1, le=10**8)
    seed: WholeNumber = Field(ge=0, lt=2**63)
    users: WholeNumber = Field(ge=1, le=_MAX_USERS)
    sinr_db: Number = Field(ge=-60, le=90)
    noise_dbm: Number = Field(ge=-200, le=60)
    quantize: Flag
    center: Center | None
    aperture: Aperture
    table: str  # its identifier

    @property
    def definition(self) -> Study:
        return STUDIES[self.study]

    @property
    def format_version(self) -> int:
        """The lowest that can hold these settings."""
        return 2 if self.aperture.strips_per_feed > 1 or self.study == "coupling" else 1

    @property
    def crowded_values(self) -> tuple[float, ...]:
        """Those at which no DMA can serve the users: each takes δ/(1 + δ) of a feed."""

        def load(value: float) -> float:
            keys = {"users": self.users, "sinr_db": self.sinr_db, self.definition.swept: value}
            return float(keys["users"] / (1 + 10 ** (-keys["sinr_db"] / 10)))

        if self.methods == ("digital",):
            return ()
        return tuple(value for value in self.values if load(value) >= self.aperture.feeds)

    @model_validator(mode="after")
    def _fits_the_study(self) -> Self:
        if self.study not in STUDIES:
            raise ValueError(f"there is no study named {self.study!r}")
        swept = self.definition.swept
        lowest, highest, whole = _RANGES[swept]
        for value in self.values:
            if not lowest <= value <= highest or (whole and value % 1):
                kind = "whole numbers" if whole else "numbers"
                raise ValueError(
                    f"values: {swept} takes {kind} from {lowest} to {highest}, not {value:g}"
                )
        if ("gmlch" in self.methods) != (self.center is not None):
            raise ValueError("center: is required by method 'gmlch', and by no other")
        if self.study == "map" and len(self.methods) < 2:
            raise ValueError("methods: the map compares methods, so give at least two")
        if self.study == "coupling" and (stateless := set(self.methods) & set(get_args(PlanOnly))):
            raise ValueError(f"methods: {min(stateless)} has no states to put on a coupled antenna")
        return self


def settings_for(
    name: str,
    table: CalibrationTable,
    aperture: Aperture | None = None,
    *,
    quick: bool = False,
    **options: Any,
) -> Settings:
    """The study's defaults, under any `options` that are not None.

    Without `aperture` it is the paper's set-up. With one, the guide and the table are used as
    they are, so weights are rounded to the table's states.
    """
    study = STUDIES[name]
    given = {key: value for key, value in options.items() if value is not None}
    for key, reason in fixed_options(study).items():
        if key in given:
            raise InvalidError(f"--{key.replace('_', '-')}: the study {name} {reason}", field=key)
    values = (quick and study.quick_values) or study.values
    if study.swept == "states" and table.origin != IDEAL_ORIGIN:
        values = (*(count for count in values if count < table.state_count), table.state_count)
    guide = {"attenuation_per_m": 0.0, "propagation_rad_per_m": 0.0} if study.ideal_guide else {}
    keys: dict[str, Any] = {
        "study": name,
        "methods": study.methods,
        "values": values,
        "trials": study.quick_trials if quick else PAPER_TRIALS,
        "seed": 0,
        "users": study.users,
        "sinr_db": 30.0,
        "noise_dbm": -75.0,
        "quantize": study.quantize or aperture is not None,
        "center": None,
        "aperture": aperture or guide,
        "table": table.identifier,
    } | given
    keys["values"] = sorted(set(keys["values"]))
    keys["methods"] = list(dict.fromkeys(keys["methods"]))
    if not study.is_random:
        keys["trials"] = 1
    return parse(Settings, keys)


def fixed_options(study: Study) -> dict[str, str]:
    """The options that a study cannot take, each with the reason."""
    if not study.values:
        keys = ("methods", "values", "users", "sinr_db", "noise_dbm", "quantize", "center")
        return dict.fromkeys(keys, "solves nothing")
    fixed = {study.swept: "sweeps this; give --values instead"}
    if not study.is_random:
        fixed["users"] = "is of one user"
    if study.swept in ("states", "tuning_range_percent", "efficiency_percent"):
        fixed["quantize"] = "always uses the table's states"
    return fixed
