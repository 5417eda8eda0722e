"""One trial: draw its users, and solve for them with every method."""

import time
from functools import cache, lru_cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dmactl.errors import InfeasibleError, SolverError
from dmactl.model import Aperture, User
from dmactl.model.field import emission_of
from dmactl.solution import Solution
from dmactl.study.antennas import antenna_at
from dmactl.study.coupling import cost_of_ignoring, uncoupled_table
from dmactl.study.settings import Settings
from dmactl_calibration import CalibrationTable

if TYPE_CHECKING:
    from dmactl.beamforming.solver import Solver

# Where the paper's users stand. Ranges are in Fraunhofer distances.
NEAREST, FARTHEST, FIXED_RANGE = 0.1, 1.0, 0.5
WIDEST_DEG = 85.0

# A trial's results, as one line of the journal: `value`, `trial`, the users, and `outcomes`.
Record = dict[str, Any]


class Trial(NamedTuple):
    settings: Settings
    value: float
    number: int


def draw_users(trial: Trial) -> list[User]:
    """Seed and trial number alone fix the places, so every point of a sweep has the same ones."""
    settings = trial.settings
    keys: dict[str, float] = {"users": settings.users, "sinr_db": settings.sinr_db}
    keys[settings.definition.swept] = trial.value
    if "theta_deg" in keys:
        places = [[FIXED_RANGE, keys["theta_deg"]]]
    else:
        generator = np.random.default_rng([settings.seed, trial.number, 0])
        corners = (NEAREST, -WIDEST_DEG), (FARTHEST, WIDEST_DEG)
        places = generator.uniform(*corners, (int(keys["users"]), 2)).tolist()
    return [
        User(
            range_m=share * settings.aperture.fraunhofer_distance_m,
            theta_deg=theta_deg,
            sinr_db=keys["sinr_db"],
            noise_dbm=settings.noise_dbm,
        )
        for share, theta_deg in places
    ]


def run_trial(table: CalibrationTable, trial: Trial) -> Record:
    settings, users = trial.settings, draw_users(trial)
    solver = _solver(settings.aperture, table, settings.definition.swept, trial.value)
    # Short enough to survive a spreadsheet, or MATLAB, which read it as a double.
    seed = int(np.random.default_rng([settings.seed, trial.number, 1]).integers(2**31))
    outcomes = {each: _outcome(solver, users, each, seed, settings) for each in settings.methods}
    if settings.study == "coupling":
        for method, outcome in outcomes.items():
            outcome |= _ignoring(solver, table, users, method, seed, settings)
    return {
        "value": trial.value,
        "trial": trial.number,
        "seed": seed,
        "range_m": [user.range_m for user in users],
        "theta_deg": [user.theta_deg for user in users],
        "outcomes": outcomes,
    }


@lru_cache(maxsize=16)
def _solver(aperture: Aperture, table: CalibrationTable, swept: str, value: float) -> "Solver":
    from dmactl.beamforming.solver import Solver

    _prepare_process()
    solver = Solver(*antenna_at(aperture, table, swept, value))
    solver.warm_up()  # so that no method's time includes loading the kernels
    return solver


@cache
def _prepare_process() -> None:
    # More BLAS threads are slower here, and change the rounding. SciPy has a BLAS of its own.
    import_module("scipy.linalg")
    threadpool_limits(1)


def _options(method: str, settings: Settings) -> dict[str, Any]:
    if method == "direct-drive":
        return {"method": "direct", "objective": "drive"}
    return {"method": method, "center": settings.center if method == "gmlch" else None}


def _ignoring(
    truth: "Solver",
    table: CalibrationTable,
    users: list[User],
    method: str,
    seed: int,
    settings: Settings,
) -> dict[str, float]:
    solver = _uncoupled_solver(settings.aperture, table)
    try:
        solution = solver.solve(users, seed=seed, **_options(method, settings))
    except (InfeasibleError, SolverError):
        return {}
    return cost_of_ignoring(truth.antenna, users, solution)


@lru_cache(maxsize=1)
def _uncoupled_solver(aperture: Aperture, table: CalibrationTable) -> "Solver":
    from dmactl.beamforming.solver import Solver

    return Solver(aperture, uncoupled_table(table))


def _outcome(
    solver: "Solver", users: list[User], method: str, seed: int, settings: Settings
) -> dict[str, Any]:
    options = _options(method, settings)
    started_s = time.thread_time()
    try:
        solution = solver.solve(
            users, seed=seed, quantize=settings.quantize, convergence=True, **options
        )
    except InfeasibleError as error:
        return {"status": "infeasible", "note": str(error)}
    except SolverError as error:
        return {"status": "failed", "note": str(error)}
    assert solution.sinr_db is not None and solution.convergence_mw is not None
    outcome: dict[str, Any] = {
        "status": "ok",
        "radiated_power_mw": solution.radiated_power_mw,
        "drive_power_mw": solution.drive_power_mw,
        "digital_bound_mw": solution.digital_bound_mw,
        "worst_sinr_db": float(solution.sinr_db.min()),
        "iterations": len(solution.convergence_mw) - 1,
        "cpu_ms": round((time.thread_time() - started_s) * 1e3, 3),
        "note": "; ".join(solution.warnings),
    }
    if settings.study == "convergence":
        history_mw = solution.convergence_mw.tolist()
        outcome["details"] = {"iteration": list(range(len(history_mw))), "power_mw": history_mw}
    elif settings.study == "weights":
        outcome["details"] = _elements(solver.aperture, users[0], solution)
    return outcome


def _elements(aperture: Aperture, user: User, solution: Solution) -> dict[str, list[Any]]:
    """Each element's weight, and its share of the received signal, scaled to a mean of 1."""
    emission = emission_of(solution, aperture)
    assert emission is not None and user.location_m is not None
    radiated = emission.ravel()
    received = aperture.channel(user.location_m).ravel() * radiated
    received /= received.mean()
    weights = radiated / np.abs(radiated).max() if solution.weights is None else solution.weights
    strips, elements = np.indices(aperture.shape)
    columns = {
        "strip": strips,
        "element": elements,
        "weight_re": weights.real,
        "weight_im": weights.imag,
        "received_re": received.real,
        "received_im": received.imag,
    }
    return {name: column.ravel().tolist() for name, column in columns.items()}
