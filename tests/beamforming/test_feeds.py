"""Several strips on one feed."""

import numpy as np
import pytest

from dmactl import Amplifiers, Aperture, CalibrationTable, Solver, User
from dmactl.errors import InfeasibleError, InvalidError
from dmactl.model.field import emission_of
from tests.scenes import delivered, random_users, targets_db, true_channels

SHARED = Aperture(strips=6, elements_per_strip=5, feeds=3)


def test_feeds_default_to_the_strips_even_in_a_copy():
    aperture = Aperture(strips=8)
    assert aperture.feeds == 8
    assert aperture.model_copy(update={"strips": 6}).feeds == 6
    assert Aperture(**aperture.model_dump() | {"strips": 6}).feeds == 6
    assert Aperture(**Aperture(strips=32, feeds=16).model_dump(exclude_defaults=True)).feeds == 16
    with pytest.raises(ValueError, match="feeds = 3 must divide strips = 8"):
        Aperture(strips=8, feeds=3)


@pytest.mark.parametrize("method", ["direct", "arlch", "lceh", "admm-sca", "unrestricted"])
def test_every_method_delivers_through_the_divider(method):
    users = random_users(1, 2)
    solution = Solver(SHARED).solve(users, method=method)
    assert (solution.weights.shape, solution.precoders.shape) == ((6, 5), (3, 2))
    sinr_db, power_mw, _ = delivered(SHARED, users, solution.weights, solution.precoders)
    assert sinr_db == pytest.approx(targets_db(users), abs=1e-5)
    assert power_mw == pytest.approx(solution.radiated_power_mw)
    assert power_mw == pytest.approx((abs(emission_of(solution, SHARED)) ** 2).sum())


@pytest.mark.parametrize("states", [2, 64])
def test_a_feeds_strips_do_as_well_as_one_long_strip(states):
    flat = {"attenuation_per_m": 0.0, "propagation_rad_per_m": 0.0}
    shared = Aperture(strips=8, elements_per_strip=6, feeds=2, **flat)
    long = Aperture(strips=2, elements_per_strip=24, **flat)
    channels, table = true_channels(shared, random_users(2, 2)), CalibrationTable.ideal(states)
    powers_mw = [
        Solver(each, table)
        .solve([User(channel=channel.reshape(each.shape), sinr_db=20) for channel in channels])
        .radiated_power_mw
        for each in (shared, long)
    ]
    assert powers_mw[0] == pytest.approx(powers_mw[1], rel=1e-3)


def test_each_amplifier_has_its_own_limit():
    users = random_users(3, 2)
    free_mw = SHARED.drive_power_mw(Solver(SHARED).solve(users).precoders)
    limits_mw = [0.5 * free_mw[0], 10 * free_mw.sum(), 10 * free_mw.sum()]
    solution = Solver(SHARED, amplifiers=Amplifiers(max_chain_drive_mw=limits_mw)).solve(users)
    assert (SHARED.drive_power_mw(solution.precoders) <= limits_mw).all()
    with pytest.raises(InvalidError, match="has 6 values, but the antenna has 3 RF chains"):
        Solver(SHARED, amplifiers=Amplifiers(max_chain_drive_mw=[1.0] * 6))


def test_tracking_uncertainty_and_trims_take_shared_feeds():
    solver, users = Solver(SHARED), random_users(4, 2, sinr_db=(5, 10), position_error_m=1e-3)
    solution = solver.solve(users)
    assert (solution.worst_case_sinr_db >= targets_db(users)).all()
    tracked = solver.solve(users, track=True, start=solution.states, max_changes=3)
    assert (tracked.states != solution.states).sum() <= 3
    channels = true_channels(SHARED, users) * np.exp(0.2j * np.arange(6))[:, None]
    received = delivered(SHARED, users, solution.weights, solution.precoders, channels)[2]
    trimmed = solver.trim(solution, users, received)
    sinr_db, power_mw, _ = delivered(SHARED, users, trimmed.weights, trimmed.precoders, channels)
    assert sinr_db == pytest.approx(targets_db(users), abs=1e-5)
    assert power_mw == pytest.approx(trimmed.radiated_power_mw)


def test_two_users_are_too_many_for_one_feed():
    with pytest.raises(InfeasibleError, match="too many for 1 RF chain;"):
        Solver(Aperture(strips=4, feeds=1)).solve(random_users(5, 2, sinr_db=(10, 20)))
