"""Learnt channels predict what the simulator's receivers hear, and the reports say how well."""

from dataclasses import replace

import numpy as np
import pytest

from dmactl import Aperture, CalibrationTable
from dmactl.errors import InvalidError, LimitError
from dmactl.learning import check_size, pattern_count, sounding_patterns
from dmactl.learning.paths import strongest_path
from dmactl.model.antenna import AntennaModel
from dmactl.model.users import location_of
from dmactl_simulator import Layout
from dmactl_simulator.echoes import Room
from tests.learning.support import Scene
from tests.scenes import complex_normal

DESK, DOOR = [0.3, 0.1, 1.0], [-0.5, 0.0, 0.7]
TONES_HZ = [-3e6, -1e6, 1e6, 3e6]


def unclocked(scene, gains):
    """A phase for each pattern and receiver, common to its tones and feeds."""
    shape = (len(gains), *[1] * (gains.ndim - 3), gains.shape[-2], 1)
    return gains * np.exp(2j * np.pi * scene.generator.random(shape))


@pytest.mark.parametrize("shared_clock", [True, False])
@pytest.mark.parametrize(
    "keys", [{}, {"coupled": True}, {"feeds": 2}, {"coupled": True, "feeds": 1}]
)
def test_channels_and_leaks_are_learnt_and_the_error_is_told_truly(keys, shared_clock):
    scene = Scene(**keys)
    states = sounding_patterns(scene.model, pattern_count(scene.model, shared_clock))
    heard = scene.noisy(scene.gains(states, [DESK, DOOR]), 40)
    heard = heard if shared_clock else unclocked(scene, heard)
    learnt = scene.learn(states, ["desk", "door"], received=heard, shared_clock=shared_clock)
    for user, place_m in zip(learnt, [DESK, DOOR], strict=True):
        true_db = scene.true_error_db(user.channel, user.leak, place_m)
        assert true_db < -32
        assert true_db - 1 < user.error_db < true_db + 12  # it includes the readings' own noise
        assert not user.warnings


@pytest.mark.parametrize("shared_clock", [True, False])
def test_each_tone_is_learnt_despite_missing_values(shared_clock):
    scene = Scene(coupled=True)
    states = sounding_patterns(scene.model, 24)
    heard = scene.noisy(np.stack([scene.gains(states, [DESK], f) for f in TONES_HZ], axis=1), 45)
    heard = heard if shared_clock else unclocked(scene, heard)
    heard[5] = heard[9, :, :, 2] = heard[scene.generator.random(heard.shape) < 0.03] = np.nan
    (user,) = scene.learn(states, received=heard, offsets_hz=TONES_HZ, shared_clock=shared_clock)
    assert (user.patterns, user.missing, user.warnings) == (23, np.isnan(heard).sum(), [])
    for tone, offset_hz in enumerate(TONES_HZ):
        assert scene.true_error_db(user.channel[tone], user.leak[tone], DESK, offset_hz) < -33


def test_readings_that_are_each_timed_differently_are_learnt_tone_by_tone():
    scene = Scene(coupled=True)
    states = sounding_patterns(scene.model, 24)
    heard = scene.noisy(np.stack([scene.gains(states, [DESK], f) for f in TONES_HZ], axis=1), 45)
    delays_s = scene.generator.uniform(0, 2e-7, len(states))
    turns = np.exp(-2j * np.pi * np.outer(delays_s, TONES_HZ))[..., None, None]
    heard = unclocked(scene, heard) * turns
    (user,) = scene.learn(states, received=heard, offsets_hz=TONES_HZ, shared_clock=False)
    assert user.error_db < -30 and not user.warnings
    for tone, offset_hz in enumerate(TONES_HZ):
        assert scene.true_error_db(user.channel[tone], user.leak[tone], DESK, offset_hz) < -33


def test_tones_too_far_apart_for_the_echoes_are_warned_of():
    def warnings(room):
        scene, tones_hz = Scene(room=room), [-4e7, 0.0, 4e7]
        states = sounding_patterns(scene.model, 16)
        heard = np.stack([scene.gains(states, [[0, 0, 9]], f) for f in tones_hz], axis=1)
        return scene.learn(states, received=heard, offsets_hz=tones_hz)[0].warnings

    assert "40 MHz apart are too few for the room's delays" in warnings(Room(echoes=4))[0]
    assert not warnings(Room())  # the direct path's own 30 ns cost nothing


@pytest.mark.parametrize("coupled", [False, True])
def test_a_few_paths_need_fewer_complex_readings_than_elements(coupled):
    scene = Scene(8, 8, coupled=coupled, feeds=1, room=Room(echoes=1))
    states = sounding_patterns(scene.model, 40)
    (user,) = scene.learn(states, received=scene.noisy(scene.gains(states, [DESK]), 40))
    assert scene.true_error_db(user.channel, user.leak, DESK) < -13


def test_repeating_patterns_does_not_flatter_the_check():
    scene = Scene(8, 8, feeds=1)
    states = sounding_patterns(scene.model, 10).repeat(12, axis=0)
    heard = scene.noisy(scene.gains(states, [DESK]), 50)
    assert scene.learn(states, received=heard)[0].error_db > -10
    assert scene.learn(states, power_dbm=20 * np.log10(np.abs(heard[..., 0])))[0].error_db > -10


def test_powers_with_precoders_give_the_channel_of_several_feeds():
    scene = Scene(coupled=True)
    states = sounding_patterns(scene.model, 200)
    precoders = complex_normal(scene.generator, 200, 4)
    heard = (scene.gains(states, [DESK])[:, 0] * precoders).sum(axis=1)
    (user,) = scene.learn(states, power_dbm=20 * np.log10(np.abs(heard)), precoders=precoders)
    assert max(user.error_db, scene.true_error_db(user.channel, user.leak, DESK)) < -25


@pytest.mark.parametrize("fault", ["none", "floor", "limit", "glitch", "gaps"])
def test_as_many_powers_as_elements_find_the_receiver(fault):
    scene = Scene(1, 40, room=Room(seed=1, echoes=3, echo_db=-12))
    states, place_m = sounding_patterns(scene.model, 40), [3.0, 0, 8.0]
    power_mw = np.abs(scene.gains(states, [place_m]).ravel()) ** 2
    power_dbm = 10 * np.log10(power_mw + (fault == "floor") * 0.5 * power_mw.mean())
    power_dbm += scene.generator.normal(0, 0.7, 40)
    if fault == "limit":
        power_dbm[power_dbm < np.quantile(power_dbm, 0.3)] = -200
    power_dbm[7] += 15 * (fault == "glitch")
    power_dbm[::9] += np.nan if fault == "gaps" else 0
    (user,) = scene.learn(states, power_dbm=power_dbm)
    found = strongest_path(scene.aperture, user.channel)
    assert found.theta_deg == pytest.approx(np.degrees(np.arctan2(3, 8)), abs=1)


def test_a_silent_feed_is_named_and_a_log_at_the_floor_refused():
    scene = Scene()
    states = sounding_patterns(scene.model, 16)
    (user,) = scene.learn(states, received=scene.gains(states, [DESK]) * [1, 1, 0, 1])
    assert user.warnings == ["nothing is heard of the elements on feed 2; is it connected?"]
    with pytest.raises(InvalidError, match="all but 2 readings are constant"):
        Scene(feeds=1).learn(states, power_dbm=[-80, -85] + [-90] * 14)


def test_readings_that_are_only_noise_are_called_so_and_get_no_place():
    scene = Scene()
    states = sounding_patterns(scene.model, 32)
    (user,) = scene.learn(states, received=complex_normal(scene.generator, 32, 1, 4))
    assert "do not follow the patterns" in user.warnings[0]
    assert user.estimate is None
    assert user.supported_sinr_db < 1


@pytest.mark.parametrize("seed", range(12))
def test_the_strongest_path_in_the_room_is_found_within_a_degree(seed):
    aperture, generator = Aperture(), np.random.default_rng(seed)
    polar = {"range_m": generator.uniform(0.15, 0.8), "theta_deg": generator.uniform(-60, 60)}
    place_m = np.array(location_of(polar | {"phi_deg": generator.uniform(-90, 90)}))
    channel = Room(seed, echoes=6).paths_to(Layout(**aperture.model_dump()), place_m)
    found = strongest_path(aperture, channel)
    found_m = np.array(location_of(vars(found)))
    cosine = found_m @ place_m / (found.range_m * polar["range_m"])
    assert cosine > np.cos(np.radians(1))
    assert found.range_m == pytest.approx(polar["range_m"], rel=0.2)
    assert 0.65 < found.share < 0.95  # 0.8 of the energy, if no echo is close to it


def test_echoes_at_the_calibration_probe_do_not_skew_the_estimate():
    scene = Scene(8, 8, coupled=True, room=Room())
    states, table = sounding_patterns(scene.model, 16), scene.model.table
    echoed = Room(echoes=6).paths_to(scene.layout, [0, 0, 1]) / scene.layout.paths_to([0, 0, 1])
    network = replace(table.network, outlets=echoed.ravel())
    scene.model = AntennaModel(scene.aperture, replace(table, network=network))
    found = scene.learn(states, received=scene.gains(states, [[-1, 0, 1]]))[0].estimate
    assert (found.theta_deg, found.share) == pytest.approx((-45, 1), abs=0.05)


def test_a_far_receiver_has_a_direction_but_no_range():
    aperture = Aperture()
    found = strongest_path(aperture, aperture.channel([-10, 0, 10]))
    assert (found.range_m, found.theta_deg) == (None, pytest.approx(-45, abs=0.05))
    assert found.share == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"received": np.ones((16, 1, 4))}, "desk: the reading is constant"),
        ({"received": np.full((16, 1, 4), np.nan)}, "desk: every reading is missing"),
        ({"received": np.full((16, 1, 4), np.inf)}, r"received\[0\].* is no reading"),
        ({"received": np.ones((16, 1, 3))}, r"must be \[pattern\]\[receiver\]\[feed\]"),
        ({"states": np.zeros((5, 4, 6))}, "5 patterns .* at least 8"),
        ({"states": np.zeros((16, 4, 6))}, "only 1 different pattern"),
        ({"states": np.full((16, 4, 6), 16)}, "not a state of the table"),
        ({"power_dbm": np.arange(16)}, "exactly one of"),
        ({"received": None, "power_dbm": np.arange(16)}, "need the precoder"),
        ({"offsets_hz": [1.0, 1.0]}, "all different"),
    ],
)
def test_a_log_that_cannot_be_learnt_names_its_cause(change, message):
    scene = Scene()
    states = sounding_patterns(scene.model, 16)
    with pytest.raises(InvalidError, match=message):
        scene.learn(**{"states": states, "received": scene.gains(states, [DESK])} | change)


def test_a_large_independent_aperture_is_learnt_and_a_larger_problem_refused():
    scene = Scene(128, 16)
    states = sounding_patterns(scene.model, pattern_count(scene.model))
    assert scene.learn(states, received=scene.gains(states, [DESK]))[0].error_db < -60
    with pytest.raises(LimitError, match="1024 elements from power alone, not 2048"):
        check_size(scene.model, 100, power_only=True)
    with pytest.raises(LimitError, match="256 tones"):
        check_size(scene.model, 100, offsets_hz=range(257))


def test_sounding_spreads_over_the_responses_not_over_the_codes():
    response = 1j / (1 - 1j * np.r_[np.linspace(-3, 3, 16), np.linspace(3, 3.1, 240)])
    model = AntennaModel(Aperture(strips=2, elements_per_strip=4), CalibrationTable(response))
    assert np.mean(sounding_patterns(model, 64) < 16) > 0.9
