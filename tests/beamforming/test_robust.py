import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmactl import Aperture, Solver, User
from dmactl.errors import InvalidError
from tests.scenes import complex_normal, delivered, random_users, targets_db, true_channels
from tests.support import users_at

APERTURE = Aperture(strips=8, elements_per_strip=8)
seeds = st.integers(0, 10**6)


def promised_db(users, solution):
    assert (solution.worst_case_sinr_db <= solution.sinr_db + 1e-6).all()
    promise = targets_db(users) + 10 * np.log10(solution.target_fraction)
    assert (solution.worst_case_sinr_db >= promise - 1e-3).all()
    return promise


def worst_over_moves(users, solution, radius_m, seed):
    generator, worst = np.random.default_rng(seed), np.inf
    for draw in range(200):
        moves = generator.normal(size=(len(users), 3))
        moves *= radius_m / np.linalg.norm(moves, axis=1, keepdims=True)
        moves *= generator.uniform() if draw % 4 == 0 else 1
        moved = [
            User(position_m=user.location_m + move, sinr_db=0, noise_dbm=user.noise_dbm)
            for user, move in zip(users, moves, strict=True)
        ]
        sinr = delivered(APERTURE, moved, solution.weights, solution.precoders)[0]
        worst = np.minimum(worst, sinr)
    return worst


@settings(max_examples=8)
@given(seeds, st.floats(0.001, 0.015))
def test_targets_hold_wherever_the_users_really_are(seed, radius_m):
    users = random_users(seed, 1 + seed % 3, sinr_db=(5, 20), position_error_m=radius_m)
    solution = Solver(APERTURE).solve(users, best_effort=True)
    worst = worst_over_moves(users, solution, radius_m, seed)
    assert (worst >= promised_db(users, solution)).all()
    assert (worst >= solution.worst_case_sinr_db - 0.01).all()


def test_a_plain_solution_fails_the_same_check_and_costs_less():
    plain = [User(**keys) for keys in users_at(-30, 5, 35)]
    unsure = [user.model_copy(update={"position_error_m": 0.01}) for user in plain]
    nominal, robust = Solver(APERTURE).solve(plain), Solver(APERTURE).solve(unsure)
    assert worst_over_moves(plain, nominal, 0.01, 0).min() < 19.5
    cost_db = 10 * np.log10(robust.radiated_power_mw / nominal.radiated_power_mw)
    assert robust.robustness_cost_db == pytest.approx(cost_db)
    assert cost_db > 0


@settings(max_examples=10)
@given(seeds, st.floats(-45, -20))
def test_targets_hold_under_channel_errors_aimed_at_the_beams(seed, error_db):
    users = random_users(seed, 1 + seed % 3, sinr_db=(5, 20), channel_error_db=error_db)
    solution = Solver(APERTURE).solve(users, best_effort=True)
    promise, channels = promised_db(users, solution), true_channels(APERTURE, users)
    beams = np.einsum("il,im->mil", APERTURE.guide() * solution.weights, solution.precoders)
    generator = np.random.default_rng(seed)
    for _ in range(200):
        # An error at right angles to every beam does nothing, so draw within their span.
        errors = np.tensordot(complex_normal(generator, len(users), len(users)), beams.conj(), 1)
        sizes = np.linalg.norm(channels, axis=(1, 2)) / np.linalg.norm(errors, axis=(1, 2))
        wrong = channels + errors * sizes[:, None, None] * 10 ** (error_db / 20)
        sinr = delivered(APERTURE, users, solution.weights, solution.precoders, wrong)[0]
        assert (sinr >= promise - 1e-3).all()


def test_one_users_channel_error_costs_the_closed_form():
    user = User(range_m=1, theta_deg=20, sinr_db=10, channel_error_db=-20)
    solution = Solver(APERTURE).solve(user)
    plain = Solver(APERTURE).solve(user.model_copy(update={"channel_error_db": None}))
    share = 0.1 * 10 ** (plain.gap_to_bound_db / 20)  # the error, over the gain that is achieved
    assert solution.robustness_cost_db == pytest.approx(-20 * np.log10(1 - share), abs=1e-3)


def test_a_region_wider_than_the_beam_is_refused():
    with pytest.raises(InvalidError, match=r"users\[0\].position_error_m: at most"):
        Solver().solve({"range_m": 1, "theta_deg": 0, "sinr_db": 0, "position_error_m": 0.5})
