import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmactl import Aperture, CalibrationTable, Solver, User
from dmactl.beamforming.precoding.problem import Problem
from dmactl.errors import InfeasibleError, InvalidError
from tests.scenes import SMALL, complex_normal, delivered, random_users, targets_db
from tests.support import users_at

seeds = st.integers(0, 10**6)


def random_table(seed, shape):
    return CalibrationTable(complex_normal(np.random.default_rng(seed), *shape))


@given(seeds, st.integers(1, 5), st.integers(1, 7), st.sampled_from([2, 3, 17, 300]), st.booleans())
def test_any_table_on_any_aperture_gives_a_truthful_answer(seed, strips, elements, states, shared):
    aperture = Aperture(strips=strips, elements_per_strip=elements)
    table = random_table(seed, (states,) if shared else (strips, elements, states))
    users = random_users(seed, 1 + seed % min(strips, 3), sinr_db=(-5, 20))
    solution = Solver(aperture, table).solve(users)
    weights = table.weights(solution.states)
    sinr, power_mw, _ = delivered(aperture, users, weights, solution.precoders)
    assert sinr == pytest.approx(targets_db(users), abs=1e-4)
    assert solution.sinr_db == pytest.approx(sinr, abs=1e-4)
    assert solution.radiated_power_mw == pytest.approx(power_mw)
    assert solution.gap_to_bound_db > -1e-9


@pytest.mark.parametrize("seed", range(4))
def test_two_users_come_close_to_exhaustive_search(seed):
    aperture, table = Aperture(strips=2, elements_per_strip=5), CalibrationTable.ideal(2)
    users = random_users(seed, 2)
    problem = Problem.of(aperture, users)
    patterns = table.response[list(itertools.product(range(2), repeat=10))].reshape(-1, 2, 5)
    best_mw = min(problem.least_cost(problem.moments(weights)) for weights in patterns)
    found_mw = Solver(aperture, table).solve(users).radiated_power_mw
    assert best_mw * (1 - 1e-9) <= found_mw <= 1.1 * best_mw


@settings(max_examples=12)
@given(seeds, st.booleans(), st.sampled_from(["radiated", "drive"]))
def test_a_budget_finds_one_users_global_optimum(seed, measured, objective):
    aperture = Aperture(strips=2, elements_per_strip=5)
    table = random_table(seed, (8,)) if measured else CalibrationTable.ideal(8)
    users = random_users(seed, 1)
    problem = Problem.of(aperture, users)
    patterns = table.response[list(itertools.product(range(8), repeat=5))] * problem.guide
    costs = (abs(patterns) ** 2).sum(axis=1) + 1e-300 if objective == "radiated" else 1 / 0.05
    merit = sum((abs(patterns @ strip) ** 2 / costs).max() for strip in problem.channels[0])
    solution = Solver(aperture, table).solve(users, budget_ms=60_000, objective=objective)
    found_mw = getattr(solution, f"{objective}_power_mw")
    assert found_mw == pytest.approx(problem.targets[0] / merit, rel=2e-4)


def test_it_needs_less_power_than_the_papers_method():
    solver, users = Solver(), users_at(-50, -10, 20, 45, sinr_db=30)
    arlch = solver.solve(users, method="arlch", quantize=False)
    assert solver.solve(users).radiated_power_mw < 0.9 * arlch.radiated_power_mw


def test_the_same_request_gives_the_same_answer_and_a_seed_another():
    solver, users = Solver(), users_at(-20, 30)
    assert (solver.solve(users).states == Solver().solve(users).states).all()
    assert (solver.solve(users).states != solver.solve(users, seed=1).states).any()


def test_a_fine_table_is_searched_beyond_the_palette():
    users = users_at(-20, 30)
    fine = Solver(table=CalibrationTable.ideal(2**16)).solve(users)
    assert (fine.states % 256 != 0).mean() > 0.5
    assert fine.radiated_power_mw < 1.02 * Solver().solve(users).radiated_power_mw


def test_continuous_weights_lie_on_the_circle_and_have_no_states():
    solution = Solver(SMALL, CalibrationTable.ideal(2)).solve(users_at(10), quantize=False)
    assert solution.states is None
    assert np.abs(solution.weights - 0.5j) == pytest.approx(0.5)


def test_dead_strips_and_stuck_elements_are_worked_round():
    response = np.tile(CalibrationTable.ideal(16).response, (4, 6, 1))
    response[1], response[2, 3] = 0, 1j
    users = random_users(2, 2)
    solution = Solver(SMALL, CalibrationTable(response)).solve(users)
    assert not solution.precoders[1].any()
    sinr = delivered(SMALL, users, solution.weights, solution.precoders)[0]
    assert sinr == pytest.approx(targets_db(users))


@pytest.mark.parametrize("budget_ms", [1e-3, 30])
def test_any_budget_returns_a_feasible_answer(budget_ms):
    solution = Solver().solve(users_at(-40, -5, 25, 50), budget_ms=budget_ms, convergence=True)
    assert solution.sinr_db == pytest.approx(20)
    assert solution.radiated_power_mw == pytest.approx(solution.convergence_mw.min(), rel=1e-3)


def test_tracking_keeps_up_with_a_fresh_solve():
    solver, states, ratios = Solver(), None, []
    for step in range(60):
        users = users_at(-50 + 0.2 * step, -10 - 0.2 * step, 20 + 0.2 * step, 60 - 0.2 * step)
        tracked = solver.solve(users, track=True, start=states)
        states = tracked.states
        ratios.append(tracked.radiated_power_mw / solver.solve(users).radiated_power_mw)
    assert np.mean(ratios[-20:]) < 1.03


def test_tracking_after_a_jump_is_no_worse_than_a_fresh_solve():
    solver, users = Solver(), users_at(-60, -25, 5, 35)
    old = solver.solve(users_at(-42, -10, 20, 55))
    tracked = solver.solve(users, track=True, start=old.states)
    assert tracked.radiated_power_mw <= solver.solve(users).radiated_power_mw * (1 + 1e-3)


def test_max_changes_is_kept_and_more_changes_buy_more():
    solver, powers_mw = Solver(), []
    old = solver.solve(users_at(-40, 10, 35))
    for limit in (0, 4, 64):
        moved = solver.solve(users_at(-38, 12, 33), track=True, start=old.states, max_changes=limit)
        assert (moved.states != old.states).sum() <= limit
        powers_mw.append(moved.radiated_power_mw)
    assert powers_mw[0] > powers_mw[1] > powers_mw[2]


@pytest.mark.parametrize(
    ("users", "culprits", "words"),
    [
        (users_at(-30, 20, 50, 20), [1, 3], "too alike"),
        (users_at(10, 120), [1], "cannot be reached"),
        (users_at(90), [0], "cannot be reached"),
        (users_at(-40, -20, 0, 20, 40), [0, 1, 2, 3, 4], "too many for 4 RF chains"),
    ],
)
def test_infeasible_targets_name_the_users(users, culprits, words):
    with pytest.raises(InfeasibleError, match=words) as raised:
        Solver(SMALL).solve(users)
    assert raised.value.data["users"] == culprits


def test_low_targets_can_be_met_for_more_users_than_strips():
    users = [User(**keys) for keys in users_at(-50, -30, -10, 10, 30, 50, sinr_db=0)]
    solution = Solver(SMALL).solve(users)
    assert delivered(SMALL, users, solution.weights, solution.precoders)[0] == pytest.approx(
        0, abs=1e-6
    )


@pytest.mark.parametrize(
    "options",
    [
        {"center": (0, 0.5)},
        {"method": "gmlch"},
        {"method": "gmlch", "center": (1, 1)},
        {"method": "arlch", "budget_ms": 5},
        {"max_changes": 3},
        {"max_changes": 3, "track": True},
        {"track": True, "start": np.full((4, 6), 256)},
        {"sed": 1},
    ],
)
def test_an_option_that_would_be_ignored_is_refused(options):
    with pytest.raises(InvalidError):
        Solver(SMALL).solve(users_at(0), **options)


def test_radiating_more_than_is_supplied_gives_a_warning():
    assert not Solver().solve(users_at(20)).warnings
    assert "exceeds drive" in Solver(Aperture(element_coupling=1)).solve(users_at(20)).warnings[0]
