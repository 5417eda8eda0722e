"""Each example runs as written, and does what it says."""

import re
import subprocess
import sys

import pytest

from dmactl import CalibrationTable, Solution
from tests.support import ROOT


@pytest.fixture
def run(tmp_path):
    def run_example(name, *arguments):
        command = [sys.executable, ROOT / "examples" / f"{name}.py", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, text=True, timeout=240)

    return run_example


def numbers(pattern, text):
    return [float(found) for found in re.findall(pattern.format(r"(-?[\d.]+)"), text)]


def test_track_user(run, client):
    assert numbers("predicted {} dB", run("track_user", client.endpoint)) == [20] * 15
    last = client.history_entry(client.current().generation - 1)
    assert last["request"]["track"]
    assert last["solution"].users[0]["position_m"] == pytest.approx([0.2, 0, 0.7])


def test_calibrate_then_serve(run, start_daemon, tmp_path):
    aperture = {"strips": 4, "elements_per_strip": 8}
    daemon = start_daemon(aperture=aperture, backend={"profile": "realistic"})
    before_db, after_db = numbers("measured {} dB", run("calibrate_then_serve", daemon.endpoint))
    assert before_db < 20 and after_db == pytest.approx(25, abs=1.5)
    saved = CalibrationTable.load(tmp_path / "fitted-table.npz")
    assert saved.identifier == daemon.client.current().table


def test_own_receiver(run, client):
    first_db, *_, last_db = numbers("user measured {} dB", run("own_receiver", client.endpoint))
    assert first_db < 23 and last_db == pytest.approx(25, abs=0.6)


def test_solver_library(run, tmp_path):
    direct_mw, *others_mw = numbers("{} mW", run("solver_library"))
    assert direct_mw < min(others_mw)
    assert Solution.load(tmp_path / "solution.mat").sinr_db == pytest.approx([20] * 3)
    assert (tmp_path / "near-field.png").read_bytes().startswith(b"\x89PNG")


def test_plain_pyzmq(run, client):
    printed, applied = run("plain_pyzmq", client.endpoint), client.current()
    assert f"Generation {applied.generation}: predicted 25.0 dB" in printed
    assert f"{applied.precoders[0, 0]:.4f}" in printed
