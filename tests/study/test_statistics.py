"""Estimates against SciPy's bootstrap and closed forms."""

import numpy as np
import pytest
from scipy import stats

from dmactl.study.statistics import geometric_mean, mean, ratio_of_sums

SAMPLES = np.random.default_rng(1).lognormal(size=(400, 1))


@pytest.mark.parametrize(("ours", "theirs"), [(mean, np.mean), (geometric_mean, stats.gmean)])
def test_intervals_match_scipy(ours, theirs):
    interval = stats.bootstrap(SAMPLES.T, theirs, method="percentile", rng=0).confidence_interval
    middle, low, high = ours(SAMPLES)[:, 0]
    assert middle == pytest.approx(theirs(SAMPLES[:, 0]))
    assert (low, high) == pytest.approx(interval, abs=0.05 * (high - low))


def test_ratios_stay_paired_and_leave_out_a_trial_that_either_lacks():
    above, below = 1.25 * SAMPLES, SAMPLES.copy()
    above[SAMPLES.argmax()] = below[0] = np.nan
    assert ratio_of_sums(above, below) == pytest.approx(1.25)


def test_too_few_trials_give_no_interval():
    estimates = mean(np.array([[2.0, np.nan], [np.nan, np.nan]]))
    np.testing.assert_array_equal(estimates, [[2, np.nan], [np.nan] * 2, [np.nan] * 2])
