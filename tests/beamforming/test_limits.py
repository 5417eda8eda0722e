import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmactl import Amplifiers, Solver
from dmactl.beamforming.precoding.problem import Problem
from dmactl.errors import InfeasibleError
from tests.scenes import SMALL, delivered, random_users, targets_db
from tests.support import users_at

seeds = st.integers(0, 10**6)


def drive_mw(solution):
    return (np.abs(solution.precoders) ** 2).sum(axis=1) / SMALL.element_coupling


@settings(max_examples=20)
@given(seeds, st.floats(0.02, 2), st.floats(0.02, 2), st.sampled_from(["direct", "lceh"]))
def test_no_solution_exceeds_a_limit(seed, chain_share, total_share, method):
    users = random_users(seed, 1 + seed % 3)
    free_mw = drive_mw(Solver(SMALL).solve(users, objective="drive"))
    chains_mw = chain_share * free_mw.max() * np.array([1, 2, 1, 0.5])
    limits = Amplifiers(
        max_chain_drive_mw=chains_mw.tolist(), max_total_drive_mw=total_share * free_mw.sum()
    )
    solution = Solver(SMALL, amplifiers=limits).solve(users, method=method, best_effort=True)
    assert (drive_mw(solution) <= chains_mw).all()
    assert drive_mw(solution).sum() <= limits.max_total_drive_mw
    sinr = delivered(SMALL, users, solution.weights, solution.precoders)[0]
    assert solution.sinr_db == pytest.approx(sinr)
    assert (sinr >= targets_db(users) + 10 * np.log10(solution.target_fraction) - 1e-3).all()
    assert solution.best_effort == (solution.target_fraction < 1)


def test_binding_limits_give_the_optimum_of_the_semidefinite_form():
    users = random_users(7, 2)
    limit_mw = 0.9 * drive_mw(Solver(SMALL).solve(users, method="lceh")).max()
    solver = Solver(SMALL, amplifiers=Amplifiers(max_chain_drive_mw=limit_mw))
    solution = solver.solve(users, method="lceh")
    problem = Problem.of(SMALL, users)
    unit = limit_mw * SMALL.element_coupling
    moments = problem.moments(solution.weights)
    gains, costs = problem.gains(moments), problem.costs(moments)
    beams = [cp.Variable((4, 4), hermitian=True) for _ in users]
    heard = [[unit * cp.real(gain @ beam @ gain.conj()) for beam in beams] for gain in gains]
    drive = cp.real(cp.diag(sum(beams)))
    met = [heard[k][k] / problem.targets[k] >= heard[k][1 - k] + 1 for k in range(2)]
    optimum = cp.Problem(cp.Minimize(costs @ drive), [drive <= 1, *met, *(b >> 0 for b in beams)])
    assert solution.radiated_power_mw == pytest.approx(unit * optimum.solve(cp.CLARABEL), rel=1e-3)
    assert drive_mw(solution).max() == pytest.approx(limit_mw, rel=1e-3)


def test_the_search_finds_states_that_fit_where_the_free_ones_cannot():
    users = users_at(-50, -20, 15, 40)
    free = Solver().solve(users)
    limit_mw = 0.85 * free.drive_power_mw / 16
    solver = Solver(amplifiers=Amplifiers(max_chain_drive_mw=limit_mw))
    with pytest.raises(InfeasibleError):
        solver.solve(users, track=True, start=free.states, max_changes=0)
    assert solver.solve(users).sinr_db.min() >= 20


def test_each_objective_wins_on_its_own_measure():
    solver, users = Solver(), users_at(-35, 10, 40)
    radiated, drive = solver.solve(users), solver.solve(users, objective="drive")
    assert drive.drive_power_mw < 0.9 * radiated.drive_power_mw
    assert radiated.radiated_power_mw < 0.9 * drive.radiated_power_mw


@pytest.mark.parametrize("seed", range(4))
def test_the_stated_shortfall_is_enough_and_not_much_more(seed):
    users = random_users(seed, 3, sinr_db=(20, 30))
    limit_mw = 0.1 * Solver(SMALL).solve(users, objective="drive").drive_power_mw / 4
    solver = Solver(SMALL, amplifiers=Amplifiers(max_chain_drive_mw=limit_mw))

    def lowered(by_db):
        return [user.model_copy(update={"sinr_db": user.sinr_db - by_db}) for user in users]

    with pytest.raises(InfeasibleError, match="lower every target by") as raised:
        solver.solve(users)
    shortfall_db = raised.value.data["shortfall_db"]
    assert not solver.solve(lowered(shortfall_db)).best_effort
    with pytest.raises(InfeasibleError):
        solver.solve(lowered(shortfall_db - 1))


def test_best_effort_for_coincident_users_is_just_under_0_db():
    solution = Solver(SMALL).solve(users_at(20, 20), best_effort=True)
    assert solution.best_effort
    assert solution.sinr_db == pytest.approx(-0.12, abs=0.04)


def test_best_effort_changes_nothing_when_the_targets_can_be_met():
    solution = Solver(SMALL).solve(users_at(-20, 30), best_effort=True)
    assert (solution.best_effort, solution.target_fraction) == (False, 1)


def test_best_effort_cannot_serve_a_user_behind_the_antenna():
    with pytest.raises(InfeasibleError, match="cannot be reached"):
        Solver(SMALL).solve(users_at(0, 150), best_effort=True)
