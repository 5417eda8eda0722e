"""Tiny apertures, odd tables and extreme targets get a true answer or `infeasible`."""

import numpy as np
import pytest

from dmactl import Amplifiers, Aperture, CalibrationTable, Solver, User
from dmactl.errors import InfeasibleError
from tests.scenes import complex_normal, delivered, targets_db

METHODS = ["direct"] * 5 + ["arlch", "lcph", "lceh", "admm-sca", "unrestricted"]
NNLS_CYCLES = [575, 942]  # seeds on which ADMM-SCA's inner solver gives up


def awkward_case(seed):
    draw = np.random.default_rng(seed)
    strips, elements = int(draw.choice([1, 2, 3, 5, 8])), int(draw.choice([1, 2, 3, 7, 12]))
    aperture = Aperture(
        strips=strips,
        elements_per_strip=elements,
        attenuation_per_m=draw.choice([0, 0.6, 300]),
        propagation_rad_per_m=draw.choice([0, 827.67]),
    )
    states, kind = int(draw.choice([1, 2, 3, 16, 300])), draw.integers(4)
    responses = [
        CalibrationTable.ideal(states).response,
        np.exp(2j * np.pi * np.arange(states) / states),
        complex_normal(draw, strips, elements, states),
        np.linspace(1, 0, states),
    ]
    users = [
        User(
            range_m=10 ** draw.uniform(-1.5, 2),
            theta_deg=draw.choice([0, draw.uniform(-89, 89), draw.uniform(-89, 89)]),
            sinr_db=float(draw.choice([-40, -3, 10, 30, 60])),
        )
        for _ in range(draw.integers(1, strips + 2))
    ]
    options = {
        "method": str(draw.choice(METHODS)),
        "objective": str(draw.choice(["radiated", "drive"])),
        "best_effort": bool(draw.integers(2)),
    }
    limits = Amplifiers(max_chain_drive_mw=10 ** draw.uniform(-4, 2)) if seed % 4 == 0 else None
    return Solver(aperture, CalibrationTable(responses[kind]), limits), users, options


def test_every_answer_is_true():
    answered, seeds = 0, [*range(60), *NNLS_CYCLES]
    for seed in seeds:
        solver, users, options = awkward_case(seed)
        try:
            solution = solver.solve(users, **options)
        except InfeasibleError:
            continue
        answered += 1
        sinr, power_mw, _ = delivered(solver.aperture, users, solution.weights, solution.precoders)
        assert (sinr > targets_db(users) + 10 * np.log10(solution.target_fraction) - 0.01).all()
        assert solution.sinr_db == pytest.approx(sinr, abs=0.01)
        assert solution.radiated_power_mw == pytest.approx(power_mw)
        solver.amplifiers.check(solver.aperture, solution.precoders)
    assert answered > len(seeds) / 2
