"""Tests which of our own choices could explain where docs/paper.md differs from the paper.

Run `python -m benchmarks.paper_differences`. It takes about two minutes, and times nothing.
"""

from unittest.mock import patch

import numpy as np
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

from dmactl import Solver, User
from dmactl.beamforming.methods import admm_sca, alternation
from dmactl.beamforming.precoding.problem import Problem
from dmactl.study.settings import settings_for
from dmactl.study.trials import Trial, draw_users

SOLVER = Solver()
TRIALS = 30
SEEDS = 40


def scenes(users: int, trials: int = TRIALS, seed: int = 0) -> list[list[User]]:
    settings = settings_for("users", SOLVER.table, seed=seed)
    return [draw_users(Trial(settings, users, number)) for number in range(trials)]


def over_digital(method: str, drawn: list[list[User]]) -> float:
    solutions = [SOLVER.solve(users, method=method, quantize=False) for users in drawn]
    return float(gmean([each.radiated_power_mw / each.digital_bound_mw for each in solutions]))


def turned(drawn: list[list[User]], phi_deg: np.ndarray) -> list[list[User]]:
    return [
        [user.model_copy(update={"phi_deg": phi}) for user, phi in zip(users, row, strict=True)]
        for users, row in zip(drawn, phi_deg.tolist(), strict=True)
    ]


def choices() -> None:
    drawn, methods = scenes(4), ("arlch", "lceh", "lcush", "lcph")
    anywhere = np.random.default_rng(0).uniform(0, 360, (TRIALS, 4))
    print(f"Four users, {TRIALS} trials: geometric mean of power over fully digital\n")
    print("| Choice | ARLCH | LCEH | LCUSH | LCPH |\n|---|---|---|---|---|")
    for name, varied, iterations in (
        ("Ours", drawn, alternation.MAX_ITERATIONS),
        ("At most 10 iterations", drawn, 10),
        ("At most 100 iterations", drawn, 100),
        ("Users in the y-z plane", turned(drawn, np.full((TRIALS, 4), 90.0)), 30),
        ("Users at any azimuth", turned(drawn, anywhere), 30),
    ):
        with patch.object(alternation, "MAX_ITERATIONS", iterations):
            cells = " | ".join(f"{over_digital(method, varied):.2f}" for method in methods)
        print(f"| {name} | {cells} |", flush=True)


def admm_stopping() -> None:
    every = admm_sca.admm_iterates
    print("\n| Users | LCUSH | ADMM's best iterate | Its first | Its last |\n|---|---|---|---|---|")
    for users in (2, 4):
        drawn = scenes(users)
        cells = [over_digital("lcush", drawn), over_digital("admm-sca", drawn)]
        for only in (lambda *given: [next(every(*given))], lambda *given: [*every(*given)][-1:]):
            with patch.object(admm_sca, "admm_iterates", only):
                cells.append(over_digital("admm-sca", drawn))
        print(f"| {users} | " + " | ".join(f"{cell:.2f}" for cell in cells) + " |", flush=True)


def spread_of_means() -> None:
    def power_mw(users: list[User]) -> float:
        return float(np.linalg.norm(Problem.of(SOLVER.aperture, users).digital_precoders()) ** 2)

    means_mw = [np.mean([*map(power_mw, scenes(2, 1000, seed))]) for seed in range(SEEDS)]
    low, middle, high = np.percentile(means_mw, [0, 50, 100])
    print(
        f"\nFully digital, two users at 30 dB, mean of 1,000 trials, over {SEEDS} seeds: "
        f"{low:.3g} to {high:.3g} mW, median {middle:.3g}; seed 0 gives {means_mw[0]:.3g}"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        spread_of_means()
        choices()
        admm_stopping()
