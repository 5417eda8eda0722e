"""Sounding, learning and focusing through the daemon, and what becomes of learnt users."""

import json
import shutil
import sqlite3
import sys
from contextlib import closing
from functools import partial

import numpy as np
import psutil
import pytest

from dmactl import CalibrationTable, User
from dmactl.config import Config
from dmactl.config.simulator import SimulatorSettings
from dmactl.errors import InvalidError, LimitError, StorageError
from dmactl.model.schema import parse
from dmactl.service.storage import learnt
from dmactl.service.storage.store import Store
from dmactl.testbed.emulation import Emulation
from tests.service.lab import APERTURE, DESK_M, DOOR_M, LEVELS, SECTIONS, Radios
from tests.support import FIXTURES, run_cli, wait_until

NAMES = ["desk", "door"]
USERS = [{"learnt": name, "sinr_db": 15} for name in NAMES]
OFFSETS_HZ = [-40e6, -10e6, 20e6, 50e6]
METER = {"query": "READ?", "unit": "dBm", "position_m": [0.2, 0.0, 0.8]}


@pytest.mark.parametrize("clocked", [True, False])
def test_sounded_users_get_their_targets_despite_echoes_and_leaks(lab, clocked):
    radios = Radios([DESK_M, DOOR_M], echo=0.5, clocked=clocked)
    by_place = [{"position_m": place_m, "sinr_db": 15} for place_m in (DESK_M, DOOR_M)]
    before = lab.reconfigure(by_place)
    assert radios.sinr_db(before).min() < 12
    reports = lab.sound(radios, NAMES, patterns=20, shared_clock=clocked)
    assert (list(reports), len(radios.solutions)) == (NAMES, 20)
    assert (lab.current().precoders == before.precoders).all()
    solution = lab.reconfigure(USERS)
    assert radios.sinr_db(solution) == pytest.approx([15, 15], abs=0.05)
    assert solution.estimates == [report["estimate"] for report in reports.values()]
    assert lab.trim(radios(solution)).estimates == solution.estimates


def test_a_learnt_user_works_wherever_a_user_does(lab):
    radios = Radios([DESK_M, DOOR_M])
    lab.sound(Radios([DESK_M]), "desk")
    mixed = [USERS[0], {"position_m": DOOR_M, "sinr_db": 15}]
    solution = lab.plan(mixed)
    assert radios.sinr_db(solution) == pytest.approx([15, 15], abs=0.05)
    assert solution.estimates[1] is None
    applied = lab.apply(solution.states, solution.precoders, users=mixed)
    assert applied.sinr_db == pytest.approx(solution.sinr_db)
    lab.save_beam("pair", solution, replace=True)
    for again in (lab.apply_beam("pair"), lab.apply_again(applied.generation)):
        assert (again.users[0]["learnt"], again.estimates) == ("desk", solution.estimates)
        assert lab.close_loop(radios).outcome == "met"

    with pytest.raises(InvalidError, match="'sofa'"):
        lab.delete_learnt_users(["desk", "sofa"])
    with pytest.raises(InvalidError, match="cannot go with a channel"):
        lab.plan(USERS[0] | {"channel": radios.direct[0]})
    assert lab.delete_learnt_users("desk") == ["desk"]
    with pytest.raises(InvalidError, match=r"users\[0\].learnt: no user is learnt as 'desk'"):
        lab.plan(mixed)


def test_logs_with_gaps_are_learnt_without_touching_the_antenna(lab):
    radios, random = Radios([DESK_M, DOOR_M], echo=0.3), np.random.default_rng(0)
    states, generation = random.integers(LEVELS, size=(200, 4, 6)), lab.current().generation
    gains = np.array([*map(radios.gains, states)])
    precoders = np.exp(2j * np.pi * random.random((200, 4)))
    power_dbm = 20 * np.log10(np.abs(np.einsum("pf,pf->p", gains[:, 0], precoders)))
    gains[3, 1, 2], power_dbm[5] = np.nan, -np.inf

    reports = lab.learn(NAMES, states[:16], received=gains[:16])
    assert [report["missing"] for report in reports.values()] == [0, 1]
    assert radios.sinr_db(lab.plan(USERS)) == pytest.approx([15, 15], abs=0.05)
    assert (
        lab.learn("desk", states, power_dbm=power_dbm, precoders=precoders)["desk"]["missing"] == 1
    )
    assert Radios([DESK_M], echo=0.3).sinr_db(lab.plan(USERS[0])) == pytest.approx([15], abs=1.5)
    assert list(lab.learnt_users()) == ["door", "desk"]
    assert lab.current().generation == generation
    with pytest.raises(InvalidError, match=r"received: has shape \[16, 2, 4\]"):
        lab.learn("desk", states[:16], received=gains[:16])


def test_focus_leaves_a_pattern_near_the_best(lab):
    radios, seen = Radios([DESK_M]), []

    def power_dbm(solution):
        return 20 * np.log10(np.abs(radios(solution)[0, 0]))

    report = lab.focus(power_dbm, 120, drive_mw=0.2, on_progress=seen.append)
    assert len(radios.solutions) == len(report.power_dbm) == 120
    assert max(status["progress"] for status in seen) > 0.9
    current = lab.current()
    assert report.solution.generation == current.generation
    assert report.best_dbm == pytest.approx(power_dbm(current))
    # Each weight is j/2 plus a free phase of size 1/2, and each feed's phase is free too.
    paths = radios.direct[0] * radios.aperture.guide()
    best = (np.abs(paths.sum(axis=1)) + np.abs(paths).sum(axis=1)).sum() / 2
    bound_dbm = 10 * np.log10(best**2 * 0.2 * radios.aperture.element_coupling)
    assert bound_dbm - 1.5 < report.best_dbm <= bound_dbm


def test_a_focus_outlives_its_learner_process(lab, lab_daemon):
    radios = Radios([DESK_M])

    def power_dbm(solution, kill_at=None):
        if len(radios.solutions) == kill_at:
            children = psutil.Process(lab_daemon.process.pid).children()
            (learner,) = (child for child in children if child.cmdline()[-1] == "learner")
            learner.kill()
            wait_until(
                lambda: learner.status() == psutil.STATUS_ZOMBIE and learner.num_threads() == 1
            )
        return 20 * np.log10(np.abs(radios(solution)[0, 0]))

    disturbed = lab.focus(partial(power_dbm, kill_at=20), 30)
    assert disturbed.power_dbm == pytest.approx(lab.focus(power_dbm, 30).power_dbm)


def test_tones_are_carried_by_trims_beams_the_history_and_files(lab, tmp_path):
    radios, connect = Radios([DESK_M, DOOR_M], echo=0.5), ("--connect", lab.endpoint)
    assert lab.sound(radios, NAMES, offsets_hz=OFFSETS_HZ)["desk"]["offsets_hz"] == OFFSETS_HZ
    assert radios.sinr_db(lab.reconfigure(USERS)) == pytest.approx(np.full((4, 2), 15), abs=0.05)
    radios.late *= 1.3
    spoilt_db = radios.sinr_db(lab.current())
    report = lab.close_loop(radios, tolerance_db=0.01)
    assert (report.outcome, report.trims) == ("met", 1)
    assert report.measured_sinr_db[0] == pytest.approx(spoilt_db.min(axis=0))
    served = lab.current()
    assert served.measured_tone_sinr_db == pytest.approx(np.full((4, 2), 15), abs=0.01)

    lab.save_beam("band", replace=True)
    lab.export_beams(tmp_path / "beams.mat", "band")
    lab.import_beams(tmp_path / "beams.mat", replace=True)
    served.save(tmp_path / "band.npz")
    assert run_cli("apply", tmp_path / "band.npz", *connect).returncode == 0
    for again in (lab.current(), lab.apply_beam("band"), lab.apply_again(served.generation)):
        assert again.offsets_hz.tolist() == OFFSETS_HZ
        assert again.tone_precoders == pytest.approx(served.tone_precoders)
        assert again.drive_power_mw == pytest.approx(served.drive_power_mw)
        assert again.measured_tone_sinr_db is None

    loud = served.tone_precoders * [[[1e3]], [[0]], [[0]], [[0]]]  # and nothing near the carrier
    with pytest.raises(LimitError, match="max_total_drive_mw"):
        lab.apply(served.states, offsets_hz=OFFSETS_HZ, tone_precoders=loud)
    with pytest.raises(InvalidError, match=r"\[tone\]\[user\]\[stream\]"):
        lab.trim(radios(served)[0])
    assert lab.sound(radios, NAMES)["desk"]["offsets_hz"] is None
    assert lab.plan(USERS).tone_precoders is None


def test_stored_users_survive_a_restart_and_follow_the_table(start_daemon, tmp_path):
    shutil.copytree(FIXTURES / "state_learnt_v1", tmp_path / "state")
    radios = Radios([DESK_M, DOOR_M], echo=0.5)
    client = start_daemon(**SECTIONS).client
    restored, stored = client.current(), client.learnt_users()
    assert restored.offsets_hz.tolist() == OFFSETS_HZ
    assert radios.sinr_db(restored) == pytest.approx(np.full((4, 2), 15), abs=0.05)
    assert [user["learnt"] for user in restored.users] == list(stored) == NAMES

    # The same elements, listed backwards and with another gain: an old channel would not do.
    response, codes = CalibrationTable.ideal(LEVELS).response, np.arange(LEVELS)
    turned = CalibrationTable(0.5j * response[::-1], codes[::-1])
    client.load_table(turned)
    assert client.learnt_users()["door"]["table"] == turned.identifier
    solution = client.plan(USERS)
    sent = solution.from_dict(solution.to_dict() | {"states": LEVELS - 1 - solution.states})
    assert radios.sinr_db(sent) == pytest.approx(np.full((4, 2), 15), abs=0.05)
    desk = client.learnt_users()["desk"]
    assert desk["table"] == turned.identifier
    assert desk["measured_unix_s"] == stored["desk"]["measured_unix_s"]

    shuffled = np.random.default_rng(0).permutation(response)
    for table, cause in (
        (CalibrationTable(response[::2], codes[::2]), "no state of the table in force has code"),
        (CalibrationTable(shuffled), "does not explain its readings"),
    ):
        client.load_table(table)
        with pytest.raises(InvalidError, match=f"'desk' cannot be learnt again.*{cause}"):
            client.reconfigure(USERS)
        assert cause in client.learnt_users()["desk"]["obstacle"]


def test_the_store_refuses_too_much_and_what_a_later_release_wrote(tmp_path, monkeypatch):
    def user(name, values=1):
        return learnt.Learnt(name, 0.0, {}, np.zeros(values, complex), np.zeros(1, complex)), {}

    monkeypatch.setattr(learnt, "MOST_USERS", 2)
    monkeypatch.setattr(learnt, "MOST_TOTAL_MB", 0.002)
    with closing(Store(tmp_path, fsync=False)) as store:
        users = learnt.LearntStore(store)
        users.put([user("a"), user("b")])
        users.put([user("b", 100)])
        for refused, limit in (([user("a", 2), user("c")], "users"), ([user("a", 100)], "mb")):
            with pytest.raises(LimitError) as raised:
                users.put(refused)
            assert raised.value.data["limit"] == f"learnt_{limit}"
        assert len(users.get("a").channel) == 1
        with closing(sqlite3.connect(store.path)) as other, other:
            other.execute("UPDATE learnt SET version = 2")
        with pytest.raises(StorageError, match="upgrade"):
            users.get("a")


def test_sizes_past_the_limits_are_refused_before_any_reading(lab):
    radios, generation = Radios([DESK_M]), lab.current().generation
    with pytest.raises(LimitError, match="32 MB"):
        lab.sound(radios, "desk", patterns=4000, offsets_hz=np.arange(256) * 1e5)
    with pytest.raises(LimitError, match="a few at a time"):
        lab.sound(radios, [*"abcdefghij"], patterns=1000, offsets_hz=np.arange(256) * 1e5)
    with pytest.raises(InvalidError, match="not frequencies"):
        lab.sound(radios, "desk", offsets_hz=[28e9, 28.1e9])
    assert (radios.solutions, lab.current().generation) == ([], generation)


@pytest.mark.slow
def test_the_command_line_serves_the_simulators_hidden_receivers(start_daemon, tmp_path):
    hidden = [{"name": "desk", "position_m": DESK_M}, {"name": "door", "position_m": DOOR_M}]
    daemon = start_daemon(**SECTIONS, backend={"room": {}, "receivers": hidden})
    client = daemon.client

    def printed(*words):
        done = run_cli(*words, "--connect", daemon.endpoint)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert "of the energy" in printed("sound", "--offsets-hz", "-2e6:2e6:2e6")
    (tmp_path / "users.csv").write_text("learnt,sinr_db\ndoor,15\n")
    assert "learnt: " in printed(
        "reconfigure", "--users", tmp_path / "users.csv", "--user", "learnt=desk,sinr_db=15"
    )
    assert client.close_loop().outcome == "met"
    measured = client.measure()
    assert measured.received.shape == (3, 2, 2)
    assert measured.measured_tone_sinr_db == pytest.approx(np.full((3, 2), 15), abs=0.5)

    states = np.random.default_rng(0).integers(LEVELS, size=(12, 4, 6))
    received = [*map(Radios([DESK_M]).gains, states)]
    np.savez(tmp_path / "log.npz", states=states, received=received)
    assert (
        json.loads(printed("learn", tmp_path / "log.npz", "sofa", "--json"))["users"][0]["error_db"]
        < -60
    )

    meter = "import json, sys; print(json.load(sys.stdin)['states'][0][0] - 70, 'dBm')"
    run = f'{sys.executable} -S -c "{meter}"'
    found = json.loads(printed("focus", "--run", run, "--readings", 8, "--json"))
    assert found["best_dbm"] == client.current().states[0, 0] - 70 == max(found["power_dbm"])
    door_dbm, desk_dbm = (client.focus(name=name, readings=24).best_dbm for name in NAMES[::-1])
    assert door_dbm != desk_dbm

    daemon.stop()
    moved = start_daemon(**SECTIONS | {"aperture": APERTURE | {"strip_spacing_m": 0.01}}).client
    assert "another aperture" in moved.learnt_users()["desk"]["obstacle"]
    with pytest.raises(InvalidError, match="another aperture"):
        moved.plan(USERS)


def test_an_analysers_probes_are_learnt_by_name_and_a_meter_focuses(start_daemon, tmp_path):
    address = {"address": "TCPIP0::127.0.0.1::1::SOCKET", "timeout_s": 30.0}
    probes = [{"name": "spare", "port": 3}, {"name": "desk", "port": 2}]
    board = {"driver": "native", "address": "unused", "outputs": 8, "timeout_s": 30.0}
    keys = {
        "aperture": {"strips": 2, "elements_per_strip": 4, "feeds": 1},
        "backend": {"kind": "hardware", "boards": [board]},
        "analyser": address | {"driver": "keysight-pna", "probes": probes},
        "meter": address | METER,
    }
    with Emulation(parse(Config, keys), tmp_path, SimulatorSettings()) as emulation:
        client, antenna = start_daemon(**emulation.keys).client, emulation.antenna
        with pytest.raises(InvalidError, match="no probe is called 'door'"):
            client.sound(names="door")
        with pytest.raises(InvalidError, match=r"where analyser.probes\[0\] stands"):
            client.measure_calibration()
        assert client.sound(names="desk", offsets_hz=[-5e6, 5e6])["desk"]["source"] == "analyser"
        client.reconfigure(User(learnt="desk", sinr_db=20))
        assert client.measure().measured_tone_sinr_db == pytest.approx(np.full((2, 1), 20), abs=0.2)
        assert client.close_loop().outcome == "met"

        report = client.focus(source="meter", readings=32)
        paths = antenna.layout.paths_to(METER["position_m"])[None]
        through = abs(antenna.strip_gains(paths)[0, 0]) ** 2 * antenna.layout.element_coupling
        assert report.best_dbm == pytest.approx(10 * np.log10(through), abs=0.01)
        assert report.best_dbm > np.median(report.power_dbm[:16]) + 3
