"""The scenes, and the best power known for each."""

import json
import time
from dataclasses import dataclass, field

import numpy as np

from dmactl import Aperture, CalibrationTable, Solver, User

USER_COUNTS = (1, 2, 4, 8)
_REFERENCE_BUDGET_MS = 300


@dataclass
class Scene:
    aperture: Aperture
    users: list
    best_mw: dict = field(default_factory=dict)

    def best_known_mw(self, states=256):
        if states not in self.best_mw:
            solver = Solver(self.aperture, CalibrationTable.ideal(states))
            found = solver.solve(self.users, budget_ms=_REFERENCE_BUDGET_MS, seed=1)
            self.best_mw[states] = found.radiated_power_mw
        return self.best_mw[states]


def paper_users(aperture, count, generator):
    """As the paper draws them."""
    return [
        User(
            range_m=generator.uniform(0.1, 1) * aperture.fraunhofer_distance_m,
            theta_deg=generator.uniform(-85, 85),
            sinr_db=30,
        )
        for _ in range(count)
    ]


def random_suite():
    print(f"Random scenes; best known is this solver's own after {_REFERENCE_BUDGET_MS} ms.")
    aperture, generator = Aperture(), np.random.default_rng(0)
    return {
        count: [Scene(aperture, paper_users(aperture, count, generator)) for _ in range(25)]
        for count in USER_COUNTS
    }


def load_suite(path):
    print(f"Scenes and best-known powers from {path.name}.")
    content, suite = json.loads(path.read_text()), {}
    aperture = Aperture(**content["aperture"])
    for case in content["cases"]:
        best_mw = {int(states): power for states, power in case["best_known_mw"].items()}
        users = [User(**keys) for keys in case["users"]]
        suite.setdefault(len(users), []).append(Scene(aperture, users, best_mw))
    return suite


def warm_solver(aperture, states=256, amplifiers=None):
    solver = Solver(aperture, CalibrationTable.ideal(states), amplifiers)
    solver.warm_up()
    return solver


def timed(function, *arguments, **options):
    """The result, and the milliseconds it took."""
    started_s = time.perf_counter()
    result = function(*arguments, **options)
    return result, (time.perf_counter() - started_s) * 1e3


def geometric_mean(values):
    return float(np.exp(np.log(values).mean()))
