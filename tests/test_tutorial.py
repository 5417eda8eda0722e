"""The tutorial, run as it is typed. Only the ports differ, so that it can run beside a daemon."""

import re
import shlex
import socket
from contextlib import closing

import pytest
from matplotlib.image import imread

from dmactl import CalibrationTable, Client
from dmactl.config import load_config
from dmactl.service.system.process import DaemonProcess
from dmactl.testbed.emulation import Emulation
from tests.support import ROOT, run_cli

TEXT = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")


def commands_under(heading):
    section = TEXT.split(f"{heading}\n", 1)[1].split("\n## ")[0].replace("\\\n", " ")
    lines = "".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL)).splitlines()
    assert lines and all(line.startswith("dmactl ") for line in lines)
    return [shlex.split(line)[1:] for line in lines]


@pytest.fixture
def endpoint(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as finder:
        found = f"tcp://127.0.0.1:{finder.getsockname()[1]}"
    monkeypatch.setenv("DMACTL_CONNECT", found)
    return found


@pytest.fixture
def type_in(tmp_path, endpoint):
    """`type_in(*commands)` runs each, and returns all that they printed."""
    fresh_ports = {
        "init": [f"--set=service.commands={endpoint}", "--set=service.events=tcp://127.0.0.1:*"],
        "rehearse": ["--port=0"],
    }

    def run(*commands):
        printed = ""
        for words in commands:
            done = run_cli(*words, *fresh_ports.get(words[0], []), cwd=tmp_path)
            assert done.returncode == 0, done.stderr
            printed += done.stdout + done.stderr
        return printed

    yield run
    run_cli("rehearse", "--stop", cwd=tmp_path)


@pytest.mark.parametrize(
    ("description", "states"),
    [("1. Describe", 256), pytest.param("One-bit antennas", 2, marks=pytest.mark.slow)],
)
def test_from_a_description_to_measured_beams(type_in, endpoint, tmp_path, description, states):
    run, beam, *keeping = commands_under("4. Calibrate")
    first = [*commands_under(description), *commands_under("2. Rehearse"), run, beam]
    assert len(first) == 4  # the README's two make it six
    assert "uncalibrated" in type_in(*first)
    with Client(endpoint) as client:
        assert client.current().measured_sinr_db == pytest.approx([25], abs=1)
        assert client.status()["warnings"] == []
        type_in(*keeping, *commands_under("5. Sound"))
        *serving, safe, stop = commands_under("6. Serve")
        type_in(*serving)
        assert client.current().measured_sinr_db == pytest.approx([25, 25], abs=1)
        type_in(safe)
        assert client.current().precoders is None
    assert "has ended" in type_in(stop)

    table = CalibrationTable.load(tmp_path / "table.npz")
    assert table.state_count == states and table.notes["fit_error_db"] < -30
    assert all(imread(tmp_path / name).std() > 0.05 for name in ("table.png", "beams.png"))
    assert not (tmp_path / "state").exists()


def test_a_power_meter_alone_focuses_the_antenna(type_in, tmp_path):
    *starting, focus, stop = commands_under("Power-only receivers")
    type_in(*starting)
    best_dbm, first_dbm = map(float, re.findall(r"(\S+) dBm", type_in(focus, stop))[-2:])
    assert best_dbm > first_dbm + 5
    assert imread(tmp_path / "focus.png").std() > 0.05


def test_the_bench_is_connected_by_filling_in_its_addresses(type_in, tmp_path):
    """Emulators stand in for the bench, but the configuration does not know that."""
    path = tmp_path / "dmactl.toml"
    type_in(*commands_under("1. Describe"))
    stop, listing, check, serve = commands_under("3. Connect")
    with closing(Emulation(load_config(path), tmp_path / "bench")) as bench:
        type_in(stop, listing)
        addresses = (f'"{bench.ports[name].address}"' for name in ("board0", "analyser"))
        text = re.sub(r'"[^"]*address-not-set[^"]*"', lambda _: next(addresses), path.read_text())
        path.write_text(text)
        greeted = type_in(check)
        assert "emulated native board" in greeted and "N5247B" in greeted
        assert serve == ["serve"]
        with DaemonProcess(path, tmp_path / "log") as daemon, Client(daemon.endpoint) as client:
            assert client.safe().delivery == "acknowledged"
