"""The fit against the simulator, with which it shares nothing but readings."""

import numpy as np
import pytest

from dmactl.beamforming.solver import Solver
from dmactl.model import Aperture, User
from dmactl.testbed.fitting import fit_readings, fit_warnings
from dmactl_calibration import CalibrationTable, TableError
from dmactl_calibration.fitting.fit import fit_table
from dmactl_calibration.fitting.least_squares import Estimate
from dmactl_calibration.fitting.observations import Observations
from dmactl_calibration.fitting.strip_model import StripModel
from dmactl_calibration.plans import CHECK, REFERENCE, make_plan, pattern_count
from dmactl_calibration.readings import Readings
from dmactl_simulator import Element, Imperfections, Layout, RealisticAntenna

SMALL = Aperture(strips=4, elements_per_strip=12)
PROBE_M = [0.1, 0.0, 1.0]
VARACTOR = Element.varactor()


def measure(aperture=SMALL, element=VARACTOR, start=None, plan="random", built=None, **effects):
    now_s = [0.0]
    layout = Layout(**(built or aperture).model_dump())
    antenna = RealisticAntenna(layout, element, Imperfections(**effects), lambda: now_s[0])
    table = CalibrationTable((start or element).responses)
    patterns = make_plan(plan, table, aperture.shape, feeds=aperture.feeds)
    readings = Readings(patterns, table, aperture.model_dump(), [PROBE_M])
    for index, states in enumerate(readings.plan.states):
        now_s[0] += 3600 / len(readings.plan.states)
        antenna.set_codes(states)
        gains = antenna.sound(layout.paths_to(PROBE_M)[None])
        readings.record(index, list(range(aperture.feeds)), gains, now_s[0])
    return antenna, readings


def error_elsewhere_db(antenna, table, aperture=SMALL):
    """On new patterns, at a place where no probe stood, in the simulator's absolute scale."""
    place, predicted, true = [0.3, 0.1, 0.8], [], []
    generator = np.random.default_rng(5)
    for states in generator.integers(table.state_count, size=(30, *aperture.shape)):
        antenna.set_codes(states)
        true.append(antenna.strip_gains(antenna.layout.paths_to(place)[None])[0])
        fields = aperture.channel(place) * aperture.guide() * table.weights(states)
        predicted.append(fields.reshape(aperture.feeds, -1).sum(1) / aperture.strips_per_feed**0.5)
    return 20 * np.log10(np.linalg.norm(np.subtract(predicted, true)) / np.linalg.norm(true))


def worst_of_four_db(antenna, table):
    solver, generator, worst = Solver(Aperture(), table), np.random.default_rng(3), []
    for _ in range(15):
        places = generator.uniform([0.241, -85], [2.409, 85], (4, 2))
        users = [User(sinr_db=30, range_m=range_m, theta_deg=angle) for range_m, angle in places]
        solution = solver.solve(users)
        antenna.set_codes(solution.states)
        paths = np.array([antenna.layout.paths_to(user.location_m) for user in users])
        power_mw = np.abs(antenna.receive(paths, solution.precoders)) ** 2
        wanted_mw = np.diag(power_mw)
        worst.append((wanted_mw / (power_mw.sum(axis=1) - wanted_mw + 10**-7.5)).min())
    return 10 * np.log10(np.median(worst))


def test_eight_readings_for_each_element_serve_four_users_at_full_size():
    antenna, readings = measure(Aperture(), seed=11)
    table = fit_readings(readings)
    assert readings.taken.sum() == 8 * 256
    assert table.notes["fit_error_db"] <= -35
    assert table.notes["dead_elements"] == table.notes["stuck_elements"] == []
    assert np.abs(table.response).max() == pytest.approx(1)
    assert 29 <= worst_of_four_db(antenna, table) <= 30.2
    assert worst_of_four_db(antenna, readings.table) < 18
    assert fit_warnings(table) == []


def phase_shifter():
    turn = np.linspace(0, 1, 64)
    return Element.from_curve(np.arange(64), (1 - 0.3 * np.sin(3 * turn)) * np.exp(5j * turn**1.3))


@pytest.mark.parametrize(
    ("case", "limit_db"),
    [
        ({"element": Element.ideal(16)}, -33),
        ({"element": Element.ideal(2)}, -33),
        ({"element": Element.varactor(256, 6, 4.5, 0.6), "start": VARACTOR}, -33),
        ({"element": phase_shifter(), "kappa": 0, "detuning_spread": 0, "loss_spread": 0}, -30),
        ({"built": SMALL.model_copy(update={"propagation_rad_per_m": 870.0})}, -33),
        ({"detuning_drift_per_hour": 0.3, "phase_drift_deg_per_hour": 20}, -30),
        ({"background_db": 40}, -33),
        ({"chain_gain_spread_db": 6, "chain_phase_spread_deg": 180}, -33),
        ({"plan": "single", "measurement_snr_db": 70}, -33),
    ],
    ids=[
        "16 states",
        "1 bit",
        "other law",
        "no resonance",
        "other guide",
        "drift",
        "leak",
        "cables",
        "single",
    ],
)
def test_the_table_predicts_other_patterns_at_other_places(case, limit_db):
    antenna, readings = measure(**case)
    table = fit_readings(readings)
    assert table.notes["fit_error_db"] < -30
    assert error_elsewhere_db(antenna, table) < limit_db


@pytest.mark.parametrize(
    ("aperture", "case"),
    [
        (Aperture(strips=3, elements_per_strip=12, feeds=1), {"element": Element.varactor(2)}),
        (Aperture(strips=4, elements_per_strip=6, feeds=2), {"dead_elements": 1}),
    ],
    ids=["one feed, one bit", "two feeds"],
)
def test_strips_that_share_a_feed_are_told_apart(aperture, case):
    antenna, readings = measure(aperture, **case)
    table = fit_readings(readings)
    assert readings.taken.sum() == 8 * antenna.codes.size
    assert table.notes["fit_error_db"] < -35
    assert table.notes["dead_elements"] == np.argwhere(antenna.dead).tolist()
    assert error_elsewhere_db(antenna, table, aperture) < -20


@pytest.mark.parametrize(
    "case", [{"air_coupling": 0.8}, {"plan": "together"}, {"element": phase_shifter()}]
)
def test_the_held_out_error_owns_up_to_what_the_fit_cannot_capture(case):
    table = fit_readings(measure(**case)[1], model="strips")
    assert table.notes["fit_error_db"] > -25
    assert "held-out" in fit_warnings(table)[-1]


def test_check_patterns_take_no_part_in_the_fit():
    _, readings = measure()
    clean = fit_readings(readings)
    readings.gains[readings.plan.roles == CHECK] *= -1
    spoiled = fit_readings(readings)
    assert spoiled.identifier == clean.identifier
    assert spoiled.notes["fit_error_db"] > 0


def test_dead_and_stuck_elements_are_found():
    antenna, readings = measure(stuck_elements=2, dead_elements=2, measurement_snr_db=55)
    table = fit_readings(readings)
    assert table.notes["dead_elements"] == np.argwhere(antenna.dead).tolist()
    assert table.notes["stuck_elements"] == np.argwhere(antenna.stuck).tolist()
    assert not table.response[antenna.dead].any()
    assert not table.weights(antenna.codes)[antenna.dead].any()
    assert not np.diff(table.response[antenna.stuck]).any()
    assert error_elsewhere_db(antenna, table) < -25


def test_an_unplugged_strip_is_dead_and_the_solver_does_without_it():
    _, readings = measure()
    readings.gains[:, 0, 2] = 1e-6 * np.random.default_rng(0).normal(size=len(readings.gains))
    table = fit_readings(readings)
    assert table.notes["dead_elements"] == [[2, element] for element in range(12)]
    solution = Solver(SMALL, table).solve({"range_m": 1, "theta_deg": 10, "sinr_db": 20})
    assert not solution.precoders[2].any()


def test_the_reference_pattern_shows_drift():
    assert measure()[1].drift_db() < -30
    assert measure(phase_drift_deg_per_hour=20)[1].drift_db() > -15


def test_useless_readings_are_refused():
    _, readings = measure()
    paths = SMALL.channel([PROBE_M])
    with pytest.raises(TableError, match="in front"):
        fit_table(readings, SMALL.channel([[0, 0, -1]]))
    readings.gains[:] = 0.01 + 0.3j
    with pytest.raises(TableError, match="same for every pattern"):
        fit_table(readings, paths)
    readings.gains[2:, :, 3] = np.nan
    with pytest.raises(TableError, match="feed 3 has too few"):
        fit_table(readings, paths)


def test_a_fitted_table_is_a_good_start_for_the_next_fit():
    earlier = fit_readings(measure(stuck_elements=1)[1])
    antenna, readings = measure()
    readings.table = earlier
    table = fit_readings(readings)
    assert table.notes["stuck_elements"] == []
    assert error_elsewhere_db(antenna, table) < -28


@pytest.mark.parametrize("strips", [1, 2])
def test_the_models_derivatives_match_finite_differences(strips):
    _, readings = measure(Aperture(strips=strips, elements_per_strip=4, feeds=1))
    readings.probes_m, readings.gains = 2 * readings.probes_m, readings.gains.repeat(2, axis=1)
    model = StripModel(Observations(readings, np.ones((2, strips, 4), complex)))
    model.tunable[0, 0, 1], model.stuck[0, 0, 1] = False, True
    size = model.shared.size
    values = 0.1 * np.random.default_rng(0).normal(size=size + model.local.size)

    def residual(at):
        return model.residuals(Estimate(at[:size], at[None, size:]))[0]

    steps = 1e-6 * np.eye(len(values))
    numeric = np.array([residual(values - s) - residual(values + s) for s in steps]).T / 2e-6
    residual(values)
    np.testing.assert_allclose(
        np.hstack(model.slopes(0, values[:size], values[size:])), numeric, atol=1e-7
    )


def test_plans_have_their_shape():
    table = CalibrationTable(VARACTOR.responses)
    plans = {kind: make_plan(kind, table, (3, 5)) for kind in ("random", "together", "single")}
    fitted = {kind: plan.states[plan.roles == "fit"] for kind, plan in plans.items()}
    assert len(plans["random"].states) == 8 * 5
    assert not np.ptp(fitted["together"], axis=(1, 2)).any()
    assert (fitted["together"].min(), fitted["together"].max()) == (0, 255)
    assert len(fitted["single"]) == 8 * 5
    assert (fitted["single"] != table.weakest_states((3, 5))).sum(axis=2).max() == 1
    for plan in plans.values():
        assert plan.roles[0] == plan.roles[-1] == REFERENCE
        assert not np.ptp(plan.states[plan.roles == REFERENCE], axis=0).any()
        assert (plan.roles == CHECK).sum() >= 4
    other = make_plan("random", table, (3, 5), seed=1)
    assert (other.states != plans["random"].states).mean() > 0.9


@pytest.mark.parametrize("kind", ["random", "together", "single"])
def test_a_shared_feed_needs_patterns_for_all_its_elements(kind):
    table = CalibrationTable(VARACTOR.responses)
    plan = make_plan(kind, table, (4, 5), feeds=2)
    assert len(plan.states) == pattern_count(kind, 256, (4, 5), 8, None, feeds=2)
    assert len(plan.states) == len(make_plan(kind, table, (2, 10)).states)
    if kind == "single":
        moved = plan.states[plan.roles == "fit"] != table.weakest_states((4, 5))
        assert moved.any(axis=0).all() and moved.reshape(-1, 2, 10).sum(axis=2).max() == 1
