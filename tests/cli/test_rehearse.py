"""`dmactl rehearse`, beyond the tutorial's use of it."""

import re
import socket
from urllib.request import urlopen

import pytest

from dmactl import Client
from tests.support import SMALL_APERTURE, run_cli, users_at, write_config
from tests.testbed.benches import sections


@pytest.fixture
def rehearse(tmp_path):
    yield lambda *flags: run_cli("rehearse", *flags, cwd=tmp_path)
    run_cli("rehearse", "--stop", cwd=tmp_path)


def test_with_no_boards_it_runs_an_imperfect_antenna_and_its_page(rehearse, tmp_path):
    write_config(tmp_path, {"aperture": SMALL_APERTURE})
    printed = rehearse("--background", "--page", "--port", 0).stdout
    with Client(re.search(r"--connect (\S+)\.", printed)[1]) as client:
        client.reconfigure(users_at(-20, 25, sinr_db=30))
        assert min(client.measure().measured_sinr_db) < 27
    with urlopen(re.search(r"http://\S+", printed)[0]) as page:
        assert b"dmactl" in page.read()
    assert "running already" in rehearse("--background").stderr
    assert "has ended" in rehearse("--stop").stdout
    assert "No rehearsal" in rehearse("--stop").stdout
    assert not (tmp_path / "state").exists()


def test_readings_say_that_their_analyser_was_emulated(rehearse, tmp_path):
    analyser = {"driver": "nanovna-v2", "address": "/dev/address-not-set"}
    analyser |= {"probes": [{"position_m": [0, 0, 1]}]}
    keys = sections("native") | {"analyser": analyser}
    guide = {"frequency_hz": 2.4e9, "propagation_rad_per_m": 75.0, "attenuation_per_m": 0.5}
    write_config(tmp_path, keys | {"aperture": SMALL_APERTURE | guide})
    printed = rehearse("--background").stdout
    assert "warning: [amplifiers] sets no limit" in printed
    with Client(re.search(r"--connect (\S+)\.", printed)[1]) as client:
        plan = client.call("calibration.measure", estimate_only=True)
    assert "emulated" in plan["instrument"]


def test_a_start_that_fails_gives_its_cause_and_leaves_nothing_running(rehearse, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        endpoint = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        write_config(tmp_path, sections("native") | {"service": {"commands": endpoint}})
        failed = rehearse("--background")
    assert failed.returncode == 1 and endpoint in failed.stderr
    assert "No rehearsal" in rehearse("--stop").stdout


@pytest.mark.parametrize("command", ["rehearse", "emulate"])
def test_it_looks_for_the_usual_configuration(tmp_path, command):
    (tmp_path / "dmactl.toml").write_text("[aperture]\nstrips = 0")
    assert "dmactl.toml: aperture.strips" in run_cli(command, cwd=tmp_path).stderr
