"""`Focus` comes close to the best pattern, which the simulator's paths give in closed form."""

import numpy as np
import pytest

from dmactl.errors import InvalidError
from dmactl.learning import Focus
from dmactl.learning.steering import Steering
from dmactl_simulator.echoes import Room
from tests.learning.support import Scene
from tests.scenes import complex_normal

DESK = [0.3, 0.1, 1.0]


def power_dbm(scene, states, precoder):
    return 20 * np.log10(np.abs(scene.gains([states], [DESK])[0] @ precoder)).item()


def focused(scene, readings, levels=1.0):
    focus = Focus(scene.model, readings, levels)
    while not focus.is_done:
        focus.tell(power_dbm(scene, *focus.next_pattern()) + scene.generator.normal(0, 0.3))
    return focus


@pytest.mark.parametrize(("levels", "feeds"), [(2, 1), (32, 1), (32, 4)])
def test_it_finds_nearly_the_best_pattern(levels, feeds):
    scene = Scene(4, 8, levels, feeds=feeds, room=Room(seed=3, echoes=4))
    terms = scene.room.paths_to(scene.layout, DESK) * scene.layout.feed_wave * (feeds / 4) ** 0.5
    terms = terms.reshape(feeds, -1, 1, 1) * scene.model.table.response[:, None]
    best = (
        (terms * np.exp(2j * np.pi * np.arange(90) / 90)).real.max(axis=2).sum(axis=1).max(axis=1)
    )
    focus = focused(scene, 128, levels=0.5)
    states, precoder, heard_dbm = focus.best()
    assert np.abs(precoder) == pytest.approx(np.full((feeds, 1), 0.5))
    assert power_dbm(scene, states, precoder) == pytest.approx(
        20 * np.log10(0.5 * best.sum()), abs=0.6
    )
    assert len(focus.powers_dbm) == 128
    assert heard_dbm in focus.powers_dbm


def test_steering_a_coupled_aperture_matches_trying_every_pattern():
    scene = Scene(2, 4, 2, coupled=True, feeds=1)
    every = (np.arange(256)[:, None] >> np.arange(8) & 1).reshape(-1, 2, 4)
    moments = np.array([scene.model.moments(states).matrix[:, 0] for states in every])
    shares = []
    for unknowns in complex_normal(scene.generator, 20, 9):
        states, _ = Steering(scene.model).best(unknowns, np.ones(1))
        heard = np.abs(moments @ unknowns[:8] + unknowns[8])
        shares.append(heard[states @ 2 ** np.arange(8)] / heard.max())
    assert np.median(shares) == pytest.approx(1)
    assert min(shares) > 0.85


@pytest.mark.parametrize("readings", [1, 2, 8, 9, 20])
def test_very_few_readings_still_end_on_one_of_the_best(readings):
    focus = focused(Scene(feeds=1), readings)
    assert focus.best()[2] >= focus.powers_dbm.max() - 1.7


def test_a_single_element_is_switched_on():
    assert focused(Scene(1, 1, 2), 20).best()[0].tolist() == [[0]]


def test_a_constant_or_impossible_power_is_an_error():
    focus = Focus(Scene().model, 100)
    with pytest.raises(InvalidError, match="nan, which is no power"):
        focus.tell(float("nan"))
    with pytest.raises(InvalidError, match="constant -90 dBm under 32 patterns"):
        for _ in range(100):
            focus.tell(-90)
