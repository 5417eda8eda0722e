"""Serving a band: one pattern, and precoders for each tone."""

import cvxpy as cp
import numpy as np
import pytest

from dmactl import Amplifiers, CalibrationTable, Solver, User
from dmactl.errors import InvalidError
from dmactl.model.antenna import AntennaModel
from dmactl_simulator import Layout, SimulatedAntenna
from tests.coupled import COUPLED, coupled_table, sinr_of
from tests.scenes import complex_normal, random_users, targets_db, true_channels

BAND = (np.arange(12) - 5.5) * 4e6
TABLES = {"independent": CalibrationTable.ideal(32), "coupled": coupled_table()}


class Room:
    """Three users, each with a line of sight, three echoes and a leak from each feed."""

    def __init__(self, seed=0, longest_s=15e-9):
        generator = np.random.default_rng(seed)
        self._paths = true_channels(COUPLED, random_users(seed, 12)).reshape(4, 3, *COUPLED.shape)
        self._paths[1:] *= 0.4
        self._delays_s = generator.uniform(0, longest_s, (4, 3))
        self.leaks = 0.2 * abs(self._paths).mean() * complex_normal(generator, 3, 4)

    def channels(self, band):
        turns = np.exp(-2j * np.pi * np.multiply.outer(band, self._delays_s))
        return np.einsum("tpk,pkil->tkil", turns, self._paths)

    def users(self, band=BAND, **keys):
        return [
            User(
                channel=channel,
                leak=np.tile(leak, (len(band), 1)),
                offsets_hz=band,
                sinr_db=20,
                **keys,
            )
            for channel, leak in zip(self.channels(band).swapaxes(0, 1), self.leaks, strict=True)
        ]

    def gains(self, table, states, band=BAND):
        moments = AntennaModel(COUPLED, table).moments(states).matrix
        return self.channels(band).reshape(len(band), 3, -1) @ moments + self.leaks


ROOM, USERS = Room(), Room().users()


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("method", ["direct", "lceh"])
def test_every_target_holds_on_every_tone(table, method):
    solution = Solver(COUPLED, table).solve(USERS, method=method)
    sinr_db = sinr_of(ROOM.gains(table, solution.states) @ solution.tone_precoders, USERS)
    assert sinr_db == pytest.approx(20, abs=1e-5)
    assert solution.tone_sinr_db == pytest.approx(sinr_db)
    assert solution.sinr_db == pytest.approx(sinr_db.min(axis=0))
    mean_mw = (abs(solution.tone_precoders) ** 2).sum() / len(BAND) / COUPLED.element_coupling
    assert solution.drive_power_mw == pytest.approx(mean_mw)


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_states_are_chosen_for_the_whole_band(table):
    band, solver, ratios = 4 * BAND, Solver(COUPLED, table), []
    for room in map(Room, range(4)):
        narrow = solver.solve(room.users(band[5:6]), objective="drive")
        held = solver.solve(
            room.users(band), objective="drive", track=True, start=narrow.states, max_changes=0
        )
        ratios.append(
            solver.solve(room.users(band), objective="drive").drive_power_mw / held.drive_power_mw
        )
    assert np.mean(ratios) < 0.85


def test_interpolated_precoders_hold_between_the_tones_in_any_order():
    table, between = TABLES["coupled"], np.linspace(-22e6, 22e6, 45)
    shuffled = np.random.default_rng(0).permutation(BAND)
    solution = Solver(COUPLED, table).solve(ROOM.users(shuffled))
    received = ROOM.gains(table, solution.states, between) @ solution.precoders_at(between)
    assert sinr_of(received, USERS) == pytest.approx(20, abs=0.2)
    assert solution.precoders == pytest.approx(solution.precoders_at([0])[0])
    assert solution.precoders_at(shuffled) == pytest.approx(solution.tone_precoders)
    assert not [text for text in solution.warnings if "tones" in text]


def test_tones_too_far_apart_are_warned_of():
    table, band = TABLES["independent"], 12 * BAND
    solution = Solver(COUPLED, table).solve(ROOM.users(band))
    between = band[:-1] + 24e6
    received = ROOM.gains(table, solution.states, between) @ solution.precoders_at(between)
    assert sinr_of(received, USERS).mean(axis=0).min() < 19
    assert "48 MHz apart" in solution.warnings[-1]


def test_users_by_position_are_served_over_a_band():
    users, band = random_users(1, 3, sinr_db=(25, 30)), [-4e8, 0, 4e8]
    solution = Solver(COUPLED, TABLES["independent"]).solve(users, offsets_hz=band)
    antenna = SimulatedAntenna(Layout(**COUPLED.model_dump()), 32)
    antenna.set_codes(solution.states)
    for offset_hz, precoders in zip(band, solution.tone_precoders, strict=True):
        layout = antenna.layout.at(COUPLED.frequency_hz + offset_hz)
        paths = np.array([layout.paths_to(user.location_m) for user in users])
        received = antenna.strip_gains(paths, layout.frequency_hz) @ precoders
        assert sinr_of(received, users) == pytest.approx(targets_db(users), abs=1e-5)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_amplifier_limits_bound_the_mean_at_the_least_cost():
    table, band = TABLES["independent"], BAND[::4]
    users, options = ROOM.users(band), {"objective": "drive", "method": "lceh"}
    free = Solver(COUPLED, table).solve(users, **options)
    limit_mw = 0.9 * COUPLED.drive_power_mw(free.tone_precoders).max()
    solver = Solver(COUPLED, table, Amplifiers(max_chain_drive_mw=limit_mw))
    solution = solver.solve(users, best_effort=True, **options)
    assert COUPLED.drive_power_mw(solution.tone_precoders).max() <= limit_mw
    assert COUPLED.drive_power_mw(solution.precoders).max() <= limit_mw
    # One cone program for all the tones, in units of the limit.
    gains = ROOM.gains(table, solution.states, band) * np.sqrt(limit_mw * 0.05 / 10**-7.5)
    beams, met = [cp.Variable((4, 3), complex=True) for _ in band], []
    for gain, beam in zip(gains, beams, strict=True):
        for user in range(3):
            heard = gain[user] @ beam
            wanted = np.sqrt(1 + 1 / (100 * solution.target_fraction)) * cp.real(heard[user])
            met.append(cp.norm(cp.hstack([heard, np.ones(1)])) <= wanted)
    drive = cp.sum(cp.square(cp.abs(cp.hstack(beams))), axis=1) / len(band)
    least = cp.Problem(cp.Minimize(cp.sum(drive)), [*met, drive <= 1]).solve(solver=cp.CLARABEL)
    assert solution.drive_power_mw / limit_mw == pytest.approx(least, rel=0.02)


def test_an_uncertain_user_is_safe_on_every_tone():
    band = BAND[::6]
    users = [
        user.model_copy(update={"sinr_db": 5.0}) for user in ROOM.users(band, channel_error_db=-35)
    ]
    solution = Solver(COUPLED, TABLES["independent"]).solve(users)
    assert (solution.worst_case_sinr_db >= 5).all()
    assert (solution.tone_sinr_db > solution.worst_case_sinr_db).all()


@pytest.mark.parametrize("room_to_spare", [100, 1.0])
def test_a_trim_corrects_each_tone_whatever_its_phase(room_to_spare):
    table, generator = TABLES["coupled"], np.random.default_rng(1)
    solution = Solver(COUPLED, table).solve(USERS)
    limit_mw = room_to_spare * solution.drive_power_mw
    solver = Solver(COUPLED, table, Amplifiers(max_total_drive_mw=limit_mw))
    gains = ROOM.gains(table, solution.states) * (0.8 + 0.1 * complex_normal(generator, 4))
    turns = np.exp(2j * np.pi * generator.random((len(BAND), 3, 1)))
    received = gains @ solution.tone_precoders
    trimmed = solver.trim(solution, USERS, turns * received, best_effort=True)
    assert trimmed.measured_tone_sinr_db == pytest.approx(sinr_of(received, USERS))
    assert trimmed.drive_power_mw <= limit_mw
    assert trimmed.best_effort == (room_to_spare == 1)
    served_db = 20 + 10 * np.log10(trimmed.target_fraction)
    assert sinr_of(gains @ trimmed.tone_precoders, USERS) == pytest.approx(served_db, abs=1e-4)
    with pytest.raises(
        InvalidError, match=r"must be \[tone\]\[user\]\[stream\], here \[12, 3, 3\]"
    ):
        solver.trim(solution, USERS, received[0])


def test_repeated_trims_allow_for_the_noise_of_their_measurements():
    table, generator = TABLES["independent"], np.random.default_rng(2)
    solver = Solver(COUPLED, table)
    solution = solver.solve(USERS)
    gains, means_db = 0.9 * ROOM.gains(table, solution.states), []
    for noise in (0.2, 0.2, 0.2, 0, 0):
        errors = noise * 10 ** (-75 / 20) * complex_normal(generator, len(BAND), 3, 3)
        solution = solver.trim(solution, USERS, gains @ solution.tone_precoders + errors)
        means_db.append(sinr_of(gains @ solution.tone_precoders, USERS).mean())
    assert means_db[0] == pytest.approx(20 - 10 * np.log10(1 + 2 * 0.2**2), abs=0.1)
    assert means_db[1:3] == pytest.approx([20, 20], abs=0.15)
    assert means_db[-1] == pytest.approx(20, abs=1e-4)


def test_a_leak_is_used_but_is_not_free():
    channel, table = ROOM.channels([0.0])[0, 0], TABLES["independent"]
    user = User(channel=channel, leak=ROOM.leaks[0], sinr_db=20)
    solver = Solver(COUPLED, table)
    solution, bare = (
        solver.solve(user, budget_ms=1e4),
        solver.solve(User(channel=channel, sinr_db=20)),
    )
    received = ROOM.gains(table, solution.states, [0.0])[0, :1] @ solution.precoders
    assert sinr_of(received, [user]) == pytest.approx(20)
    assert solution.drive_power_mw < 3 * bare.drive_power_mw


@pytest.mark.parametrize(
    ("users", "options", "message"),
    [
        (USERS, {"offsets_hz": [0.0]}, "its channel is for 12 tones"),
        ([USERS[0], User(channel=np.ones((4, 5)), sinr_db=0)], {}, "for the carrier alone"),
        (random_users(0, 1), {"offsets_hz": np.arange(257.0)}, "at most 256"),
        (random_users(0, 1), {"offsets_hz": [1.0, 1.0]}, "same tone twice"),
        (random_users(0, 1), {"offsets_hz": [28e9]}, "not frequencies"),
        ({"learnt": "desk", "sinr_db": 0}, {}, "only a daemon"),
    ],
)
def test_tones_that_cannot_be_served_are_refused(users, options, message):
    with pytest.raises(InvalidError, match=message):
        Solver(COUPLED).solve(users, **options)
