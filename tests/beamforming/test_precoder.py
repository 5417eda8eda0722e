import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmactl.beamforming.precoding.min_power import min_power_precoders
from dmactl.beamforming.programs import reference
from dmactl.model.sinr import sinr_db
from tests.scenes import complex_normal

seeds = st.integers(0, 10**6)


def cost_of(costs, precoders):
    return (costs @ np.abs(precoders) ** 2).sum()


@settings(max_examples=12)
@given(seeds, st.integers(1, 4), st.integers(0, 2))
def test_matches_eq_15_as_written(seed, users, spare_feeds):
    generator = np.random.default_rng(seed)
    feeds = users + spare_feeds
    gains = complex_normal(generator, users, feeds) * 10 ** generator.uniform(0, 2, (users, 1))
    costs, targets = generator.uniform(0.1, 10, feeds), 10 ** generator.uniform(-1, 3, users)
    fast = min_power_precoders(gains, costs, targets)
    literal = reference.min_power_precoders(gains, costs, targets)
    # Both meet the targets, so the cheaper is the nearer to the optimum. With no spare feed,
    # Clarabel can stall up to 1 % above it.
    ratio = cost_of(costs, literal) / cost_of(costs, fast)
    assert 1 - 1e-6 < ratio < (1 + 1e-4 if spare_feeds else 1.02)
    assert sinr_db(gains @ fast) == pytest.approx(10 * np.log10(targets), abs=1e-6)


@settings(max_examples=8)
@given(seeds)
def test_more_users_than_feeds_matches_eq_15(seed):
    gains = complex_normal(np.random.default_rng(seed), 4, 2)
    costs, targets = np.ones(2), np.full(4, 0.7)
    fast = min_power_precoders(gains, costs, targets)
    literal = reference.min_power_precoders(gains, costs, targets)
    assert cost_of(costs, fast) == pytest.approx(cost_of(costs, literal), rel=1e-4)


@pytest.mark.parametrize("target", [0.01, 0.5, 0.99, 0.9999])
def test_coincident_users_match_the_closed_form(target):
    gains = np.array([[3, 4j], [3, 4j]])
    precoders = min_power_precoders(gains, np.ones(2), np.full(2, target))
    assert cost_of(np.ones(2), precoders) == pytest.approx(2 * target / (1 - target) / 25, rel=1e-6)


@given(seeds, st.integers(1, 4), st.integers(1, 3), st.floats(1.001, 1.2))
def test_feasibility_ends_at_the_rank(seed, feeds, extra_users, factor):
    users = feeds + extra_users
    gains = complex_normal(np.random.default_rng(seed), users, feeds)
    edge = feeds / (users - feeds)  # where Σ δ/(1 + δ) equals the rank
    assert min_power_precoders(gains, np.ones(feeds), np.full(users, edge * factor)) is None
    assert min_power_precoders(gains, np.ones(feeds), np.full(users, edge / factor)) is not None


@pytest.mark.parametrize("separation", [1e-2, 1e-3, 1e-4])
def test_nearly_coincident_users_still_meet_their_targets(separation):
    gains = np.array([[1, 0], [1, separation]], dtype=complex)
    precoders = min_power_precoders(gains, np.ones(2), np.full(2, 1000.0))
    assert sinr_db(gains @ precoders) == pytest.approx([30, 30], abs=1e-4)


def test_a_dead_feed_gets_no_signal():
    precoders = min_power_precoders(np.array([[2, 0j]]), np.array([1.0, 0]), np.array([4.0]))
    assert np.abs(precoders[:, 0]) == pytest.approx([1, 0])


def test_a_user_with_no_channel_is_infeasible():
    assert min_power_precoders(np.array([[1, 1j], [0, 0]]), np.ones(2), np.full(2, 0.1)) is None
