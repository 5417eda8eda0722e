"""The simulator's room, and the receivers that only the simulator can place."""

import numpy as np
import pytest

from dmactl import Aperture, User
from dmactl.config import Config
from dmactl.errors import InvalidError
from dmactl.model.schema import parse
from dmactl.testbed.antenna import configured_table, fingerprint
from dmactl.testbed.backends.simulator import SimulatorBackend, build_antenna
from dmactl_simulator import Layout
from dmactl_simulator.echoes import Room
from dmactl_simulator.emulators.analysers import Bench, Probe

LAYOUT = Layout(**Aperture(strips=6, elements_per_strip=8).model_dump())
DESK = {"name": "desk", "position_m": [0.3, 0.1, 1.0]}
PLACE_M = DESK["position_m"]


def configured(**keys):
    return parse(
        Config,
        {
            "aperture": {"strips": 6, "elements_per_strip": 8},
            "backend": {"kind": "simulator", **keys},
        },
    )


def backend(**keys):
    config = configured(**keys)
    antenna = build_antenna(config.backend, config.aperture, configured_table(config))
    return SimulatorBackend(antenna, config.backend.receivers)


def echoed(room, layout=LAYOUT):
    return room.paths_to(layout, PLACE_M) - layout.paths_to(PLACE_M)


def test_the_default_room_is_exactly_empty():
    assert not echoed(Room()).any()
    assert not Room().leaks_to(LAYOUT, PLACE_M).any()


def test_echoes_have_the_stated_energy_and_follow_the_seed():
    one = echoed(Room(echoes=1, echo_db=-10))
    assert np.linalg.norm(one) ** 2 == pytest.approx(
        0.1 * np.linalg.norm(LAYOUT.paths_to(PLACE_M)) ** 2
    )
    assert np.array_equal(one, echoed(Room(echoes=1, echo_db=-10)))
    assert not np.allclose(one, echoed(Room(seed=1, echoes=1, echo_db=-10)), atol=0)


def test_an_echo_arrives_late_by_no_more_than_the_stated_delay():
    room, higher = Room(echoes=1, delay_ns=30), LAYOUT.at(LAYOUT.frequency_hz + 1e6)
    direct = np.vdot(LAYOUT.paths_to(PLACE_M), higher.paths_to(PLACE_M))
    late_ns = -np.angle(np.vdot(echoed(room), echoed(room, higher)) / direct) / (2 * np.pi * 1e-3)
    assert 3 <= late_ns <= 30


def test_a_named_receiver_hears_the_room_whatever_was_learnt_about_it():
    simulator, sent = backend(room={}, receivers=[DESK]), np.eye(6, dtype=complex)
    placed = simulator.receive([User(position_m=PLACE_M, sinr_db=0)], sent, 1)
    misled = User(learnt="desk", channel=np.ones((6, 8), complex), sinr_db=0)
    assert np.array_equal(simulator.receive([misled], sent, 1), placed)
    by_tone = simulator.receive(simulator.receivers_named(["desk"]), sent, 1, [0.0, 2e7])
    assert np.array_equal(by_tone[0], placed)
    assert not np.allclose(np.abs(by_tone[1]), np.abs(placed), rtol=0.05, atol=0)
    with pytest.raises(InvalidError, match=r"no receiver 'door'.*'desk'"):
        simulator.receivers_named(["door"])


@pytest.mark.parametrize("at_probes", [True, False])
def test_an_emulated_analyser_sees_the_room_unless_told_not_to(at_probes):
    def swept(**keys):
        bench = Bench(backend(**keys).antenna, {1: 0}, {2: Probe(PLACE_M)})
        return bench.sweep(2, 1, np.array([28e9, 28.01e9]))

    assert np.array_equal(swept(room={"at_probes": at_probes}), swept()) != at_probes


def test_furnishing_the_room_keeps_the_antennas_stored_state():
    assert fingerprint(configured(room={}, receivers=[DESK])) == fingerprint(configured())
    with pytest.raises(InvalidError, match="same name"):
        configured(receivers=[DESK, DESK])
