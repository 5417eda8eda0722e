import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmactl import Amplifiers, Solver, User
from dmactl.errors import InfeasibleError, InvalidError, LimitError
from tests.scenes import SMALL, complex_normal, delivered
from tests.support import users_at

USERS = [User(**keys) for keys in users_at(-40, 0, 35, sinr_db=30)]
seeds = st.integers(0, 10**6)


def in_the_room(solution, seed=0):
    """SINR and received matrix when each element is about 15 % off."""
    flawed = solution.weights * (1 + 0.15 * complex_normal(np.random.default_rng(seed), 4, 6))
    sinr, _, received = delivered(SMALL, USERS, flawed, solution.precoders)
    return sinr, received


@given(seeds)
def test_one_trim_meets_the_targets_whatever_each_users_phase(seed):
    solver = Solver(SMALL)
    planned = solver.solve(USERS)
    before, received = in_the_room(planned, seed)
    references = np.exp(1j * np.random.default_rng(seed).uniform(0, 7, (3, 1)))
    trimmed = solver.trim(planned, USERS, received * references)
    assert before.min() < 28
    assert in_the_room(trimmed, seed)[0] == pytest.approx(30)
    assert trimmed.measured_sinr_db == pytest.approx(before)
    assert (trimmed.states == planned.states).all()
    growth_db = 10 * np.log10(trimmed.radiated_power_mw / planned.radiated_power_mw)
    assert trimmed.added_power_db == pytest.approx(growth_db)


def test_a_measurement_that_agrees_with_the_plan_adds_nothing():
    solver = Solver(SMALL)
    planned = solver.solve(USERS)
    received = delivered(SMALL, USERS, planned.weights, planned.precoders)[2]
    assert solver.trim(planned, USERS, received).added_power_db == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("spoil", "error", "words"),
    [
        (lambda y: y[[0, 0, 2]], InvalidError, "singular"),
        (lambda y: y * [[1], [0], [1]], InvalidError, r"received\[1\]: is all zero"),
        (lambda y: y * 1e3, InvalidError, "above what was planned"),
        (lambda y: y * [[1], [1e4], [1]], InvalidError, r"received\[1\]: is at least"),
        (lambda y: y * 1e-3, LimitError, "max_added_db"),
        (lambda y: y[:2], InvalidError, "shape"),
        (lambda y: y * np.nan, InvalidError, "finite"),
    ],
)
def test_a_singular_or_absurd_measurement_is_refused(spoil, error, words):
    solver = Solver(SMALL)
    planned = solver.solve(USERS)
    with pytest.raises(error, match=words):
        solver.trim(planned, USERS, spoil(in_the_room(planned)[1]))


def test_added_power_is_bounded_over_all_trims_together():
    solver = Solver(SMALL)
    planned = solver.solve(USERS)
    weak = delivered(SMALL, USERS, planned.weights, planned.precoders)[2] / 4
    once = solver.trim(planned, USERS, weak)
    with pytest.raises(LimitError, match=r"add 24\.1 dB"):
        solver.trim(once, USERS, weak)


@settings(max_examples=10)
@given(seeds, st.floats(0.4, 1.2))
def test_no_trim_exceeds_a_limit(seed, gain):
    planned = Solver(SMALL).solve(USERS)
    limit_mw = SMALL.drive_power_mw(planned.precoders).max()
    solver = Solver(SMALL, amplifiers=Amplifiers(max_chain_drive_mw=limit_mw))
    received = gain * in_the_room(planned, seed)[1]
    trimmed = solver.trim(planned, USERS, received, best_effort=True)
    assert SMALL.drive_power_mw(trimmed.precoders).max() <= limit_mw
    assert (trimmed.sinr_db >= 30 + 10 * np.log10(trimmed.target_fraction) - 1e-3).all()
    if trimmed.best_effort:
        with pytest.raises(InfeasibleError, match="lower every target"):
            solver.trim(planned, USERS, received)


def test_a_near_user_swamped_by_a_far_users_stream_is_no_absurdity():
    users = [
        User(range_m=0.1, theta_deg=-30, sinr_db=30),
        User(range_m=50, theta_deg=30, sinr_db=30),
    ]
    solver = Solver(SMALL)
    planned = solver.solve(users)
    flawed = planned.weights * (1 + 0.3 * complex_normal(np.random.default_rng(0), 4, 6))
    before, _, received = delivered(SMALL, users, flawed, planned.precoders)
    trimmed = solver.trim(planned, users, received)
    assert before[0] < -30
    assert delivered(SMALL, users, flawed, trimmed.precoders)[0] == pytest.approx(30)
