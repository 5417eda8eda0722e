"""Solving for an antenna whose elements all couple."""

import itertools

import numpy as np
import pytest

from dmactl import Amplifiers, Aperture, CalibrationTable, Solution, Solver, User, plots
from dmactl.beamforming.precoding.problem import Problem
from dmactl.errors import InvalidError
from tests.coupled import (
    COUPLED,
    coupled_table,
    moments_of,
    power_through_the_sky_mw,
    received_by,
    sinr_of,
)
from tests.scenes import complex_normal, random_users, targets_db, true_channels
from tests.support import FIXTURES

TABLE = coupled_table()
SOLVER = Solver(COUPLED, TABLE)


def true_sinr_db(solution, users, table=TABLE):
    received = received_by(solution.aperture, table, users, solution.states, solution.precoders)
    return sinr_of(received, users)


@pytest.mark.parametrize("method", ["direct", "arlch", "lceh", "admm-sca"])
def test_every_method_gets_the_coupled_models_precoder(method):
    users = random_users(0, 2)
    solution = SOLVER.solve(users, method=method)
    assert true_sinr_db(solution, users) == pytest.approx(targets_db(users), abs=1e-5)
    emission = moments_of(TABLE, solution.states) @ solution.precoders
    assert solution.emission == pytest.approx(emission, abs=1e-9)
    assert solution.weights == pytest.approx(TABLE.weights(solution.states))


@pytest.mark.parametrize(("exponent", "spacing_m"), [(2, 0.005), (0, 0.002), (3.5, 0.007)])
def test_radiated_power_is_what_crosses_the_sky(exponent, spacing_m):
    keys = COUPLED.model_dump() | {"gain_exponent": exponent, "element_spacing_m": spacing_m}
    aperture = Aperture(**keys)
    solution = Solver(aperture, coupled_table(aperture)).solve(random_users(1, 2))
    sky_mw = power_through_the_sky_mw(aperture, solution.emission)
    assert solution.radiated_power_mw == pytest.approx(sky_mw, rel=1e-3)
    assert solution.gap_to_bound_db > 0


@pytest.mark.parametrize("objective", ["radiated", "drive"])
@pytest.mark.parametrize("feeds", [1, 2])
def test_one_bit_elements_come_close_to_exhaustive_search(objective, feeds):
    aperture = Aperture(strips=2, elements_per_strip=5, feeds=feeds)
    solver, users = Solver(aperture, coupled_table(aperture, 2)), random_users(2, feeds)
    problem = Problem.of(aperture, users, objective)
    patterns = map(np.array, itertools.product(range(2), repeat=10))
    best_mw = min(problem.least_cost(solver.antenna.moments(states)) for states in patterns)
    found_mw = getattr(solver.solve(users, objective=objective), f"{objective}_power_mw")
    assert best_mw * (1 - 1e-9) <= found_mw <= 1.05 * best_mw


@pytest.mark.parametrize("objective", ["radiated", "drive"])
@pytest.mark.parametrize("band", [None, np.array([-2e8, 2e8])])
def test_no_single_element_can_improve_on_the_search(objective, band):
    """The kernel's prediction of each step, against a full solve of every neighbouring pattern."""
    solver, users = Solver(COUPLED, coupled_table(states=8)), random_users(3, 3)
    options = {"objective": objective, "offsets_hz": band}
    states = solver.solve(users, **options).states
    states = solver.solve(users, track=True, start=states, max_changes=20, **options).states
    problem = Problem.of(COUPLED, users, objective, band)
    found_mw = problem.least_cost(solver.antenna.moments(states))
    for element, state in itertools.product(range(20), range(8)):
        other = states.copy()
        other.flat[element] = state
        assert problem.least_cost(solver.antenna.moments(other)) > 0.995 * found_mw


def test_states_are_chosen_for_the_objective():
    users = random_users(4, 2)
    for_drive, for_radiation = (SOLVER.solve(users, objective=o) for o in ("drive", "radiated"))
    reprecoded_mw = Problem.of(COUPLED, users).least_cost(SOLVER.antenna.moments(for_drive.states))
    assert for_radiation.radiated_power_mw < 0.95 * reprecoded_mw
    assert for_drive.drive_power_mw < for_radiation.drive_power_mw


def test_tracking_and_budgets():
    users = random_users(5, 2)
    first = SOLVER.solve(users)
    moved = [user.model_copy(update={"theta_deg": user.theta_deg + 0.5}) for user in users]
    tracked = SOLVER.solve(moved, track=True, start=first.states)
    assert tracked.radiated_power_mw < 1.1 * first.radiated_power_mw
    assert true_sinr_db(tracked, moved) == pytest.approx(targets_db(users), abs=1e-5)
    others = random_users(6, 2)
    confined = SOLVER.solve(others, track=True, start=first.states, max_changes=4)
    assert 0 < (confined.states != first.states).sum() <= 4
    jumped = SOLVER.solve(others, track=True, start=first.states)
    assert jumped.radiated_power_mw <= 1.001 * SOLVER.solve(others).radiated_power_mw
    assert SOLVER.solve(users, budget_ms=500).radiated_power_mw <= first.radiated_power_mw


@pytest.mark.parametrize("share", [0.7, 0.02])
def test_amplifier_limits_and_best_effort(share):
    users = random_users(7, 2)
    limit_mw = share * COUPLED.drive_power_mw(SOLVER.solve(users).precoders).max()
    limited = Solver(COUPLED, TABLE, Amplifiers(max_chain_drive_mw=limit_mw))
    solution = limited.solve(users, best_effort=True)
    assert COUPLED.drive_power_mw(solution.precoders).max() <= limit_mw
    assert solution.best_effort == (share < 0.1)
    served_db = targets_db(users) + 10 * np.log10(solution.target_fraction)
    assert (true_sinr_db(solution, users) > served_db - 1e-3).all()


def test_uncertain_users_keep_their_targets():
    generator = np.random.default_rng(0)
    users = random_users(8, 2, sinr_db=(5, 10), position_error_m=0.01)
    solution = SOLVER.solve(users)
    for _ in range(30):
        steps = generator.normal(size=(2, 3))
        steps *= 0.01 / np.linalg.norm(steps, axis=1, keepdims=True)
        moved = [
            User(position_m=tuple(user.location_m + step), sinr_db=0, noise_dbm=user.noise_dbm)
            for user, step in zip(users, steps, strict=True)
        ]
        assert (true_sinr_db(solution, moved) >= targets_db(users)).all()
    users = random_users(8, 2, sinr_db=(5, 10), channel_error_db=-30)
    solution, channels = SOLVER.solve(users), true_channels(COUPLED, users).reshape(2, -1)
    for _ in range(30):
        errors = (solution.emission @ complex_normal(generator, 2, 2)).conj().T
        errors *= (10**-1.5 * np.linalg.norm(channels, axis=1) / np.linalg.norm(errors, axis=1))[
            :, None
        ]
        assert (sinr_of((channels + errors) @ solution.emission, users) >= targets_db(users)).all()


def test_a_trim_keeps_the_emission_and_the_power_true():
    users, truth = random_users(9, 2), coupled_table(seed=0)
    truth = CalibrationTable(0.9 * truth.response, network=truth.network)
    solution = SOLVER.solve(users)
    received = received_by(COUPLED, truth, users, solution.states, solution.precoders)
    trimmed = SOLVER.trim(solution, users, received)
    assert true_sinr_db(trimmed, users, truth) == pytest.approx(targets_db(users), abs=1e-5)
    assert trimmed.emission == pytest.approx(moments_of(TABLE, solution.states) @ trimmed.precoders)
    sky_mw = power_through_the_sky_mw(COUPLED, trimmed.emission)
    assert trimmed.radiated_power_mw == pytest.approx(sky_mw, rel=1e-3)


def test_a_saved_solution_plots_without_its_table(tmp_path):
    user = User(range_m=500, theta_deg=25, sinr_db=10)
    SOLVER.solve(user).save(tmp_path / "saved.mat")
    angles_deg, eirp_dbm = (
        plots.far_field(Solution.load(tmp_path / "saved.mat")).axes[0].lines[0].get_data()
    )
    path_loss_db = 20 * np.log10(4 * np.pi * 500 / COUPLED.wavelength_m)
    assert np.interp(25, angles_deg, eirp_dbm) - path_loss_db == pytest.approx(-65, abs=0.01)


def test_table_version_two_opens_and_fits_only_its_own_feeds():
    table, aperture = (
        CalibrationTable.load(FIXTURES / "table_v2.npz"),
        Aperture(strips=2, elements_per_strip=3),
    )
    assert table.identifier == "b2664e42240d"
    assert CalibrationTable.from_bytes(table.to_bytes()).identifier == table.identifier
    states = np.array([[0, 1, 2], [3, 0, 1]])
    own = moments_of(table, states)[np.arange(6), [0, 0, 0, 1, 1, 1]].reshape(2, 3)
    assert table.weights(states) == pytest.approx(own / aperture.guide(), abs=1e-9)
    assert table.weights(states)[0, 2] == 0
    with pytest.raises(InvalidError, match="made for feeds = 2, but the antenna has 1"):
        Solver(aperture.model_copy(update={"feeds": 1}), table)
