"""The fit of the whole aperture against the coupled simulator, and the verdict on any fit."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from dmactl.config.simulator import SimulatorSettings
from dmactl.errors import InvalidError
from dmactl.model import Aperture
from dmactl.testbed.backends.simulator import build_antenna
from dmactl.testbed.fitting import fit_readings, fit_warnings
from dmactl_calibration import CalibrationTable
from dmactl_calibration.fitting import aperture_fit
from dmactl_calibration.fitting.aperture_model import ApertureModel
from dmactl_calibration.fitting.aperture_slopes import Slopes
from dmactl_calibration.fitting.observations import Observations
from dmactl_calibration.plans import CHECK, make_plan
from dmactl_calibration.readings import Readings, ReadingsFile, readings_from_bytes
from dmactl_simulator import CoupledAntenna, CoupledImperfections, Element, Layout

SMALL = Aperture(strips=4, elements_per_strip=6)
PROBES_M = [[0.0, 0.0, 1.0], [0.4, 0.1, 0.9], [-0.3, -0.2, 1.1]]
VARACTOR, DIODE = Element.varactor(32), Element.ideal(2)
INDEPENDENT = {"air_coupling": 0, "end_reflection": 0, "placement_spread_wavelengths": 0}


def measure(aperture=SMALL, element=VARACTOR, start=None, probes=1, clock=True, size=24, **effects):
    now_s, layout = [0.0], Layout(**aperture.model_dump())
    antenna = CoupledAntenna(layout, element, CoupledImperfections(**effects), lambda: now_s[0])
    table = CalibrationTable(element.responses if start is None else start, element.codes)
    plan = make_plan(
        "random", table, aperture.shape, feeds=aperture.feeds, readings_per_element=size
    )
    readings = Readings(plan, table, aperture.model_dump(), PROBES_M[:probes], shared_clock=clock)
    paths = np.array([antenna.layout.paths_to(place) for place in readings.probes_m])
    turns = np.random.default_rng(0).random((len(plan.states), probes, 1)) * (not clock)
    for index, states in enumerate(plan.states):
        now_s[0] += 3600 / len(plan.states)
        antenna.set_codes(states)
        gains = antenna.sound(paths) * np.exp(2j * np.pi * turns[index])
        readings.record(index, list(range(aperture.feeds)), gains, now_s[0])
    return antenna, readings


@cache
def usual():
    antenna, readings = measure()
    return antenna, readings, fit_readings(readings)


def error_elsewhere_db(antenna, table):
    """On new patterns, where no probe stood, at the true level. Only one phase is forgiven."""
    aperture, place, true, predicted = Aperture(**table.aperture), [0.3, 0.1, 1.2], [], []
    model = build_antenna(SimulatorSettings(), aperture, table)
    for states in np.random.default_rng(5).integers(table.state_count, size=(20, *aperture.shape)):
        for each, gains in ((antenna, true), (model, predicted)):
            each.set_codes(states)
            gains.append(each.strip_gains(each.layout.paths_to(place)[None]))
    turn = np.sign(np.vdot(predicted, true))
    return 20 * np.log10(np.linalg.norm(turn * np.array(predicted) - true) / np.linalg.norm(true))


def test_a_coupled_antenna_gets_the_aperture_model_and_a_verdict():
    antenna, readings, table = usual()
    notes = table.notes
    assert (notes["model"], notes["probes_agree"], fit_warnings(table)) == ("aperture", None, [])
    assert -43 < notes["noise_floor_db"] < -38 and notes["fit_error_db"] < -36
    assert -8 < notes["starting_error_db"] < 0
    assert error_elsewhere_db(antenna, table) < -32
    assert np.abs(table.response).max() == pytest.approx(1)
    assert (table.codes == readings.table.codes).all()
    strips = fit_readings(readings, model="strips")
    assert strips.notes["fit_error_db"] > -15 and "model auto" in fit_warnings(strips)[0]


def test_an_elements_response_is_its_weight_when_it_is_alone():
    table = usual()[2]
    responses = np.zeros(SMALL.shape, dtype=complex)
    scales = []
    for place in ((0, 0), (2, 5), (3, 1)):
        responses[:], responses[place] = 0, table.response[place][10]
        weights = table.network.weights(table.network.moments(responses))
        scales.append(weights[place] / responses[place])
    np.testing.assert_allclose(scales, scales[0])


@pytest.mark.parametrize(
    "case",
    [
        {"aperture": SMALL.model_copy(update={"feeds": 1}), "element": DIODE},
        {"aperture": SMALL.model_copy(update={"feeds": 2}), "clock": False},
        {"probes": 3, "size": 8, "clock": False},
        {"start": CalibrationTable.ideal(32).response.conj()},
        {"detuning_drift_per_hour": 0.3, "phase_drift_deg_per_hour": 30, "end_reflection": 0.5},
    ],
    ids=["one feed, one bit", "no clock", "three probes", "wrong datasheet", "drift and echoes"],
)
def test_the_table_predicts_other_patterns_at_other_places(case):
    antenna, readings = measure(**case)
    table = fit_readings(readings)
    assert table.notes["fit_error_db"] < -33
    assert error_elsewhere_db(antenna, table) < -28
    assert fit_warnings(table) == []


def test_independent_strips_keep_the_strip_model_with_several_probes_and_no_clock():
    antenna, readings = measure(probes=2, size=12, clock=False, **INDEPENDENT)
    table = fit_readings(readings)
    assert (table.notes["model"], table.notes["limited_by"]) == ("strips", "noise")
    assert error_elsewhere_db(antenna, table) < -33


def test_dead_and_stuck_elements_are_found():
    antenna, readings = measure(stuck_elements=1, dead_elements=1)
    table = fit_readings(readings, model="aperture")
    assert table.notes["dead_elements"] == np.argwhere(antenna.dead).tolist()
    assert table.notes["stuck_elements"] == np.argwhere(antenna.stuck).tolist()
    assert (
        not table.response[antenna.dead].any() and not np.diff(table.response[antenna.stuck]).any()
    )
    assert error_elsewhere_db(antenna, table) < -30


def test_a_feed_that_is_not_connected_is_named_and_not_used():
    readings = measure()[1]
    readings.gains[:, 0, 2] = 1e-6 * np.random.default_rng(0).normal(size=len(readings.gains))
    table = fit_readings(readings, model="aperture")
    assert not table.network.feeds[:, 2].any() and table.notes["fit_error_db"] < -30
    assert fit_warnings(table) == ["no signal reaches these strips, which will not be used: [2]"]


@pytest.mark.parametrize(
    ("start", "effects", "polarity"),
    [
        ([0, 1j], {}, "reversed"),
        ([0, 1j], INDEPENDENT, "reversed"),
        ([1j, 0], INDEPENDENT, "as stated"),
        ([1j, 0], INDEPENDENT | {"kappa": 0}, "unknown"),
    ],
)
def test_the_fit_says_which_of_two_states_radiates(start, effects, polarity):
    table = fit_readings(measure(element=DIODE, start=start, size=16, **effects)[1])
    assert table.notes["polarity"] == polarity
    assert table.weakest_states(SMALL.shape).all()
    assert any("other way round" in text for text in fit_warnings(table)) == (
        polarity == "reversed"
    )


def test_a_misplaced_probe_is_named_and_outvoted():
    antenna, readings = measure(probes=3, size=8)
    table = fit_readings(readings, [0.03, 0, 1], model="aperture")
    assert readings.probes_m == PROBES_M
    np.testing.assert_allclose(table.notes["probe_offsets_m"], [0.03, 0, 0], atol=0.002)
    assert "probe 0 is about" in fit_warnings(table)[0]
    assert error_elsewhere_db(antenna, table) < -28
    with pytest.raises(InvalidError, match="each probe that was read: 3, not 2"):
        fit_readings(readings, probes_m=PROBES_M[:2])


def test_an_echo_at_one_probe_is_noticed():
    antenna, readings = measure(probes=2, size=12)
    echo = 0.2 * antenna.layout.paths_to([-0.9, 0.5, 0.6])[None]
    for gains, states in zip(readings.gains, readings.plan.states, strict=True):
        antenna.set_codes(states)
        gains[1] += antenna.strip_gains(echo)[0]
    table = fit_readings(readings, model="aperture")
    assert table.notes["fit_error_db"] < -33 and "echoes" in fit_warnings(table)[0]


def test_a_table_that_is_no_better_than_the_last_says_so():
    readings = measure(size=6)[1]
    readings.table = usual()[2]
    table = fit_readings(readings)
    assert table.notes["starting_error_db"] < -35 < table.notes["fit_error_db"]
    assert table.notes["limited_by"] == "readings"
    assert "no better" in fit_warnings(table)[0]


def test_check_patterns_take_no_part_in_the_fit_or_the_choice():
    readings = measure()[1]
    readings.gains[readings.plan.roles == CHECK] *= -1
    spoiled = fit_readings(readings)
    assert spoiled.identifier == usual()[2].identifier and spoiled.notes["fit_error_db"] > 0


def test_progress_rises_and_can_stop_the_fit():
    fractions = []

    def progress(fraction):
        fractions.append(fraction)
        if len(fractions) == 300:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit_readings(usual()[1], progress=progress)
    assert (np.diff(fractions) >= 0).all() and 0 < fractions[0] < fractions[-1] < 1


def test_readings_that_cannot_be_fitted_are_refused():
    readings = measure(probes=2, size=8)[1]
    noise = np.random.default_rng(0).normal(size=(len(readings.gains), 4, 2)) @ [1, 1j]
    readings.gains[:, 1] = noise
    with pytest.raises(InvalidError, match="probe 1 sees nothing"):
        fit_readings(readings)
    with pytest.raises(InvalidError, match="too few to fit 24 elements"):
        fit_readings(measure(Aperture(strips=2, elements_per_strip=12), size=1)[1])
    with pytest.raises(InvalidError, match="needs 3 fitted readings for each element"):
        fit_readings(measure(size=3)[1], model="aperture")


def test_a_phase_that_jumps_is_blamed_on_the_clock():
    readings = measure(size=16, **INDEPENDENT)[1]
    readings.gains *= np.exp(0.3j * np.random.default_rng(0).normal(size=(96, 1, 1)))
    table = fit_readings(readings, model="strips")
    assert table.notes["limited_by"] == "clock" and "shared_clock false" in fit_warnings(table)[-1]


def test_past_its_size_the_aperture_model_is_refused_and_the_strip_model_named():
    aperture, table = Aperture(strips=257, elements_per_strip=4), usual()[1].table
    plan = make_plan("random", table, aperture.shape)
    readings = Readings(plan, table, aperture.model_dump(), PROBES_M[:1])
    readings.gains[:, 0], readings.time_s[:] = table.response[plan.states].sum(axis=2), 0
    with pytest.raises(InvalidError, match=r"at most 1024 elements, not 1028; .*strip model"):
        fit_readings(readings, model="aperture")


def test_readings_beyond_the_memory_limit_are_left_out_aloud(monkeypatch):
    monkeypatch.setattr(aperture_fit, "_MOST_SLOPES", 100 * 4 * 7 * 24)
    table = fit_readings(usual()[1], model="aperture")
    assert "104 readings were left out" in fit_warnings(table)[0]


def test_several_probes_without_a_clock_are_stored_whole(tmp_path):
    readings = measure(probes=2, size=3, clock=False)[1]
    file = ReadingsFile.create(tmp_path / "two.jsonl", replace(readings))
    for pattern, gains in enumerate(readings.gains):
        file.record(pattern, [0, 1, 2, 3], gains, 0.0)
    again = readings_from_bytes(file.path.read_bytes())
    assert (again.probes_m, again.shared_clock) == (PROBES_M[:2], False)
    assert (again.gains == readings.gains).all()
    with pytest.raises(ValueError, match="all feeds must be read at once"):
        file.record(0, [0], readings.gains[0, :, :1], 0.0)


def test_the_models_derivatives_match_finite_differences():
    aperture = Aperture(strips=4, elements_per_strip=3, feeds=2)
    readings = measure(aperture, probes=2, size=6)[1]
    model = ApertureModel(Observations(readings, aperture.channel(readings.probes_m)))
    generator = np.random.default_rng(0)
    values, nudges = generator.normal(size=(2, model.unknowns.size, 2)) @ [0.07, 0.07j]
    model.let_elements_move(values)
    model.tunable[3], model.stuck[3] = False, True

    def solve(at):
        return model.solve(at, np.arange(5), lambda count: None)

    slopes = Slopes(model, solve(values), slice(5))
    for group, where in model.unknowns.where.items():
        nudge = np.zeros_like(values)
        nudge[where] = 0.03 * nudges[where]
        numeric = (solve(values + nudge).readings - solve(values - nudge).readings) / 2
        error = np.linalg.norm(slopes.by(group) @ nudge[where] - numeric)
        assert error < 2e-3 * np.linalg.norm(numeric), group
