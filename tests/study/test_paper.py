"""The numbers that the paper states, through the studies' own settings."""

import json

import numpy as np
import pytest

from dmactl import Aperture, Solver
from dmactl.study.settings import settings_for
from dmactl.study.trials import Trial, draw_users, run_trial
from tests.study.support import TABLE
from tests.support import SHARED

MARGIN = 0.06


@pytest.fixture(scope="module")
def power_mw():
    """`[method][angle in degrees]`, for 0°, 10° to 70°, and 85°."""
    settings = settings_for("angle", TABLE)
    outcomes = {
        angle: run_trial(TABLE, Trial(settings, angle, 0))["outcomes"]
        for angle in (0, *range(10, 71), 85)
    }
    return {
        method: {angle: each[method]["radiated_power_mw"] for angle, each in outcomes.items()}
        for method in settings.methods
    }


def test_fully_digital_and_unrestricted(power_mw):
    assert power_mw["digital"][0] == pytest.approx(0.0412, abs=5e-5)
    assert power_mw["digital"][85] == pytest.approx(5.399, abs=5e-4)
    assert power_mw["unrestricted"] == pytest.approx(power_mw["digital"], rel=1e-6)


@pytest.mark.parametrize(
    ("method", "lowest", "highest", "at_85"),
    [("arlch", 1.42, 1.63, 1.0), ("lcush", 1.62, 2.0, 2.0), ("admm-sca", 1.62, 2.0, 2.0)],
)
def test_power_over_fully_digital(power_mw, method, lowest, highest, at_85):
    ratios = {angle: mw / power_mw["digital"][angle] for angle, mw in power_mw[method].items()}
    assert ratios.pop(0) == pytest.approx(1, abs=MARGIN)
    assert ratios.pop(85) == pytest.approx(at_85, abs=MARGIN)
    assert lowest - MARGIN <= min(ratios.values()) <= max(ratios.values()) <= highest + MARGIN


def test_received_vectors_are_those_of_the_weights():
    outcomes = run_trial(TABLE, Trial(settings_for("weights", TABLE), 80, 0))["outcomes"]
    digital, arlch = outcomes["digital"]["details"], outcomes["arlch"]["details"]
    np.testing.assert_allclose(digital["received_im"], 0, atol=1e-9)  # all in phase
    assert np.mean(arlch["received_re"]) == pytest.approx(1)
    assert np.hypot(arlch["weight_re"], arlch["weight_im"]).max() < 0.15


def test_users_fill_the_papers_region_and_are_the_same_along_a_sweep():
    settings = settings_for("users", TABLE)
    users = [user for number in range(100) for user in draw_users(Trial(settings, 8, number))]
    ranges, angles = np.array([(user.range_m / 2.409, user.theta_deg) for user in users]).T
    assert np.percentile(ranges, [0, 50, 100]) == pytest.approx([0.1, 0.55, 1], abs=0.04)
    assert np.percentile(angles, [0, 50, 100]) == pytest.approx([-85, 0, 85], abs=7)
    assert draw_users(Trial(settings, 3, 0)) == users[:3]
    assert draw_users(Trial(settings_for("spacing", TABLE), 1 / 6, 0)) == users[:4]
    assert draw_users(Trial(settings_for("users", TABLE, seed=1), 3, 0)) != users[:3]


@pytest.mark.slow
@pytest.mark.parametrize(("users", "stride"), [(1, 1), (2, 1), (4, 3), (8, 6)])
def test_continuous_arlch_on_the_shared_cases(users, stride):
    path = SHARED / "acceptance" / "paper.json"
    if not path.exists():
        pytest.skip("needs ../shared")
    suite = json.loads(path.read_text())
    solver = Solver(Aperture(**suite["aperture"]))
    ratios = [
        solver.solve(case["users"], method="arlch", quantize=False).radiated_power_mw
        / case["arlch_continuous_mw"]
        for case in [case for case in suite["cases"] if len(case["users"]) == users][::stride]
    ]
    assert np.exp(np.log(ratios).mean()) < 1.2
