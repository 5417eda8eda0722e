"""Stored beams through the socket, and their files."""

import json
import sqlite3

import numpy as np
import pytest

from dmactl import Aperture, CalibrationTable, User
from dmactl.errors import BusyError, InfeasibleError, InvalidError, LimitError, StaleError
from dmactl.files.beams import read_beams
from dmactl.service.storage.beams import BeamStore
from dmactl.service.storage.store import Store
from dmactl.wire import to_json
from tests.support import FIXTURES, SMALL_APERTURE, run_cli, users_at, wait_until

ANGLES_DEG = np.arange(-60, 61, 5)
HIDDEN = User(range_m=0.9, theta_deg=24, sinr_db=0).location_m


@pytest.fixture
def empty(client):
    yield client
    client.safe()
    if names := [beam["name"] for beam in client.beams()]:
        client.delete_beams(names)


def exported(client):
    return client.call("beams.export")["beams"]


def test_a_saved_beam_comes_back_as_it_was(empty):
    served = empty.reconfigure(users_at(-20, 30))
    empty.save_beam("pair")
    empty.save_beam("planned", empty.plan(users_at(10)))
    empty.save_beam("raw", states=np.full((16, 16), 7))
    assert empty.apply_beam("raw").precoders is None
    empty.apply_beam("planned")
    assert empty.measure().measured_sinr_db == pytest.approx([20])
    again = empty.apply_beam("pair")
    assert (again.states == served.states).all()
    assert (again.precoders == served.precoders).all()
    assert empty.measure().measured_sinr_db == pytest.approx(again.sinr_db)
    with pytest.raises(InvalidError, match="already stored"):
        empty.save_beam("raw")
    with pytest.raises(InvalidError, match="no beam is stored as 'typo'"):
        empty.delete_beams(["raw", "typo"])
    empty.save_beam("raw", replace=True)
    assert [beam["streams"] for beam in empty.beams()] == [2, 1, 2]


@pytest.mark.parametrize("suffix", [".csv", ".mat"])
@pytest.mark.parametrize("names", [["=1+1, é"], ["=1+1, é", "12", "scan/raw"]])
def test_files_bring_beams_back_whole(empty, tmp_path, suffix, names):
    channel = Aperture().channel([0.3, 0.1, 1])
    users = [{"channel": channel, "sinr_db": 9}, {"position_m": HIDDEN, "sinr_db": 5, "name": "7"}]
    empty.reconfigure(users)
    empty.save_beam("=1+1, é")
    empty.reconfigure(users_at(3))
    empty.save_beam("12")
    empty.save_beam("scan/raw", states=np.full((16, 16), 7))
    before, path = exported(empty)[: len(names)], tmp_path / f"beams{suffix}"
    empty.export_beams(path, names)
    empty.delete_beams(["=1+1, é", "12", "scan/"])
    empty.import_beams(path)
    assert exported(empty) == before


def test_an_import_is_all_or_nothing(empty, tmp_path):
    good = {"name": "good", "states": np.zeros((16, 16))}
    for fault, message in (
        ({"states": np.full((16, 16), 256)}, "not a state"),
        ({"codes": np.ones((16, 16))}, "its state has 0"),
        ({"users": users_at(0)}, "one for each"),
        ({"name": "good"}, "given 2 times"),
    ):
        with pytest.raises(InvalidError, match=message):
            empty.call("beams.import", beams=[good, good | {"name": "bad"} | fault])
    assert empty.beams() == []
    empty.save_beam("taken")
    with pytest.raises(InvalidError, match="already stored"):
        empty.call("beams.import", beams=[good, good | {"name": "taken"}])
    empty.export_beams(path := tmp_path / "cut.csv")
    lines = path.read_text().splitlines()
    for kept, message in ((-1, r"\[15\]\[15\] is missing"), (-16, "has shape")):
        path.write_text("\n".join(lines[:kept]))
        with pytest.raises(InvalidError, match=message):
            empty.import_beams(path, replace=True)
    path.write_text("\n".join(lines).replace("version,1", "version,3"))
    with pytest.raises(InvalidError, match="upgrade"):
        empty.import_beams(path)
    assert [beam["name"] for beam in empty.beams()] == ["taken"]


def test_beams_outlive_a_restart_and_a_new_table(start_daemon, tmp_path):
    daemon = start_daemon(aperture=SMALL_APERTURE)
    served = daemon.client.reconfigure(users_at(-20, 30))
    daemon.client.save_beam("pair")
    daemon.client.save_beam("loud", states=served.states, precoders=10 * served.precoders)
    daemon.stop()
    amplifiers = {"max_total_drive_mw": 2 * served.drive_power_mw}
    client = start_daemon(aperture=SMALL_APERTURE, amplifiers=amplifiers).client
    with pytest.raises(LimitError, match="loud"):
        client.step_beams(["pair", "loud"], 0)
    assert client.current().generation == served.generation

    client.load_table(CalibrationTable(client.table().response[::-1], np.arange(256)[::-1]))
    with pytest.raises(InvalidError, match=f"states of table {served.table}"):
        client.apply_beam("pair")
    client.export_beams(tmp_path / "old.mat")
    assert all(beam["obstacle"] for beam in client.import_beams(tmp_path / "old.mat", replace=True))
    client.import_beams(tmp_path / "old.mat", replace=True, by_codes=True)
    assert (client.apply_beam("pair").states == 255 - served.states).all()
    assert client.measure().measured_sinr_db == pytest.approx([20, 20])


@pytest.mark.parametrize("suffix", [".csv", ".mat"])
def test_files_of_version_1_open_and_stay_off_another_aperture(empty, suffix):
    path = FIXTURES / f"beams_v1{suffix}"
    assert_is_the_fixture(read_beams(path))
    empty.import_beams(path)
    with pytest.raises(InvalidError, match="strips = 2, but the antenna has 16"):
        empty.apply_beam("desk")


def test_records_of_version_1_open(tmp_path):
    Store(tmp_path, fsync=False).close()
    database = sqlite3.connect(tmp_path / "dmactl.sqlite", isolation_level=None)
    record = (FIXTURES / "beam_record_v1.msgpack").read_bytes()
    database.execute("INSERT INTO beams VALUES ('desk', ?)", (record,))
    database.close()
    store = Store(tmp_path, fsync=False)
    assert_is_the_fixture([BeamStore(store).get("desk")])
    store.close()


def assert_is_the_fixture(beams):
    beam = json.loads(to_json(beams[0]))
    assert (beam["name"], beam["states"]) == ("desk", [[0, 1, 2], [3, 2, 1]])
    assert beam["bias_v"] == [[0, 1.5, 3], [4.5, 3, 1.5]]
    assert np.ravel(beam["precoders"]["im"]).tolist() == [0.25, -0.5]
    assert (beam["users"][0]["theta_deg"], beam["sinr_db"]) == (20, [10.5])


def test_a_sweep_finds_a_user_whatever_each_beam_radiates(empty):
    entries = empty.build_codebook("scan", ANGLES_DEG, [1, 30])
    assert [entry["users"][0]["theta_deg"] for entry in entries] == [*ANGLES_DEG] * 2
    found = empty.sweep_beams("scan/", position_m=HIDDEN)
    assert (found.users[0]["theta_deg"], found.users[0]["range_m"]) == (25, 1)
    assert found.names[found.power_dbm.argmax()] != found.best
    assert empty.current().users == found.users

    def power_meter(solution):
        gains = (Aperture().channel(HIDDEN) * Aperture().guide() * solution.weights).sum(axis=1)
        return 20 * np.log10(abs(gains @ solution.precoders[:, 0])) - 12

    own = empty.sweep_beams("scan/", power_meter)
    assert own.best == found.best
    assert own.power_dbm == pytest.approx(found.power_dbm - 12)
    with pytest.raises(StaleError, match="during the sweep"):
        empty.sweep_beams("scan/", lambda _: empty.safe().generation)
    assert empty.current().precoders is None


def test_a_codebook_is_stored_whole_or_not_at_all(empty):
    empty.build_codebook("scan", [0, 10, 20], 1)
    with pytest.raises(InvalidError, match="already stored"):
        empty.build_codebook("scan", 0, 1)
    with pytest.raises(InfeasibleError, match="nothing was stored; at 1 m, θ 120°"):
        empty.build_codebook("scan", [5, 120], 1, replace=True)
    assert len(empty.beams("scan/")) == 3
    empty.build_codebook("scan", 5, 1, replace=True)
    assert len(empty.beams("scan/")) == 1


def test_stepping_dwells_has_the_antenna_and_stops_at_safe(empty):
    empty.build_codebook("scan", [0, 10], 1)
    log = empty.step_beams(["scan/1", "scan/"], 0.02, cycles=2)
    assert [entry["name"] for entry in log] == ["scan/1", "scan/0", "scan/1"] * 2
    assert np.diff([entry["time"] for entry in log]).min() > 0.019
    job = empty.call("beams.step", names="scan/", dwell_s=0, cycles=0)["job"]
    wait_until(lambda: empty.status()["generation"] > log[-1]["generation"] + 4)
    with pytest.raises(BusyError):
        empty.apply_beam("scan/0")
    generation = empty.safe().generation
    assert empty.call("job.status", job=job, wait_s=60)["state"] == "cancelled"
    assert empty.current().generation == generation


def test_the_command_line_builds_a_codebook_and_locates(empty, shared_daemon, tmp_path):
    connect = ("--connect", shared_daemon.endpoint)
    run_cli("beams", "codebook", "scan", "--theta-deg", "-10:10:10", "--range-m", "1", *connect)
    (tmp_path / "p.csv").write_text("Beam;Power (dBm)\nscan/0;-70,5\nscan/2;-51,5\nscan/1;-66\n")
    shown = run_cli("beams", "locate", tmp_path / "p.csv", *connect)
    assert "Best: scan/2 (1 m, θ 10°)" in shown.stdout, shown.stderr
