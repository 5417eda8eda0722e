"""The studies, and what each does unless told otherwise. The command line's help loads this."""

from typing import NamedTuple

PAPER_TRIALS = 1000
QUICK_TRIALS = 8


class Study(NamedTuple):
    summary: str
    figure: str  # module and function in `figures`
    swept: str = "sinr_db"  # a column of trials.csv
    values: tuple[float, ...] = ()  # none: there is nothing to solve
    methods: tuple[str, ...] = ()
    users: int = 1
    quick_values: tuple[float, ...] = ()  # none: the same as `values`
    quick_trials: int = QUICK_TRIALS
    ideal_guide: bool = False  # the paper's H = I
    quantize: bool = False
    in_paper_run: bool = True

    @property
    def is_random(self) -> bool:
        return bool(self.values) and self.swept != "theta_deg"


_BASELINES = ("arlch", "lcush", "admm-sca", "direct")
_BOUNDED = (*_BASELINES, "unrestricted", "digital")
_MAPPINGS = ("arlch", "lceh", "lcush", "lcph", "direct")
_ROUNDED = ("arlch", "lceh", "direct", "digital")

STUDIES = {
    "mappings": Study("How each mapping takes ideal weights to the circle", "diagrams.diagrams"),
    "angle": Study(
        "Power against one user's angle",
        "sweeps.power",
        "theta_deg",
        tuple(range(86)),
        _BOUNDED,
        ideal_guide=True,
    ),
    "weights": Study(
        "Weights and received vectors for one user",
        "details.weights",
        "theta_deg",
        (50, 80),
        _BOUNDED,
        ideal_guide=True,
    ),
    "convergence": Study(
        "Power after each iteration",
        "details.convergence",
        "theta_deg",
        (80,),
        _BASELINES,
        ideal_guide=True,
    ),
    "one-user": Study(
        "Power against target, for one user",
        "sweeps.power",
        "sinr_db",
        (0, 10, 20, 30, 40),
        _BOUNDED,
        quick_trials=50,
        ideal_guide=True,
    ),
    "two-users": Study(
        "Power against target, for two users",
        "sweeps.power",
        "sinr_db",
        (5, 15, 25, 35),
        (*_BASELINES, "digital"),
        users=2,
    ),
    "map": Study(
        "LCUSH's power over ARLCH's, by where the users stand",
        "ratio_map.ratio_map",
        "sinr_db",
        (30,),
        ("lcush", "arlch", "direct"),
        users=2,
        quick_trials=50,
    ),
    "users": Study(
        "Power against number of users",
        "sweeps.power",
        "users",
        tuple(range(1, 9)),
        (*_MAPPINGS, "unrestricted", "digital"),
        quick_values=(1, 2, 4, 8),
    ),
    "spacing": Study(
        "Power against element spacing, on strips of fixed length",
        "sweeps.power",
        "spacing_wavelengths",
        (1 / 6, 1 / 4, 1 / 2, 1),
        (*_MAPPINGS, "digital"),
        users=4,
    ),
    "states": Study(
        "Power against number of states",
        "sweeps.power",
        "states",
        (2, 4, 8, 16, 32, 64, 128, 256),
        _ROUNDED,
        users=2,
        quantize=True,
    ),
    "tuning-range": Study(
        "Power against the share of the tuning range that elements reach",
        "sweeps.power",
        "tuning_range_percent",
        (10, 25, 50, 75, 90, 100),
        _ROUNDED,
        users=2,
        quantize=True,
    ),
    "drive": Study(
        "Drive power beside radiated power",
        "sweeps.drive",
        "users",
        (1, 2, 4),
        ("arlch", "lceh", "lcush", "direct", "direct-drive"),
        quantize=True,
    ),
    "coupling": Study(
        "What ignoring coupling costs, against the elements' efficiency",
        "sweeps.coupling",
        "efficiency_percent",
        (0, 20, 40, 60, 80, 95),
        ("arlch", "lceh", "lcush", "direct"),
        users=4,
        quick_values=(0, 40, 80),
        quantize=True,
        in_paper_run=False,
    ),
}
