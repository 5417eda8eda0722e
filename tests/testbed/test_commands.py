"""`dmactl emulate`, `dmactl hardware` and the probe behind `dmactl check`."""

import re
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

from dmactl.cli import build_app
from dmactl.cli.testbed.hardware import probe_hardware
from dmactl.config import load_config
from dmactl.errors import InvalidError
from dmactl.testbed.emulation import Emulation
from dmactl_drivers.links import discovery
from tests.support import ROOT, write_config
from tests.testbed.benches import BOARDS, config_of, native, sections, watch_outputs


def invoke(*arguments, typed=None):
    return CliRunner().invoke(build_app(), list(map(str, arguments)), input=typed)


def test_emulate_writes_a_configuration_that_works_and_takes_orders(tmp_path, capsys):
    keys = sections(native("left", identity="SN 7"), BOARDS["qdac2"] | {"name": "right"})
    keys["backend"]["boards"][0]["full_scale_v"] = 5.0
    real = write_config(tmp_path, keys)
    command = [sys.executable, "-m", "dmactl", "emulate", "--config", real]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen(command, **pipes) as process:
        try:
            assert any(line.startswith("Ready") for line in process.stdout)
            emulated = load_config(tmp_path / "dmactl.emulated.toml")
            assert emulated.service.state_dir != load_config(real).service.state_dir
            assert probe_hardware(emulated)
            process.stdin.write("unplug right\n")
            assert process.stdout.readline() == "unplug right: done\n"
            assert not probe_hardware(emulated)
        finally:
            process.terminate()
        assert process.wait(60) == 0
    found = capsys.readouterr().out
    assert "right (qdac2): ok: QDevil, QDAC-II, 2, 10-1.4; 12 of 24 outputs wired" in found
    assert "right (qdac2): FAILED" in found
    assert "refused the connection" in found


def test_emulate_does_not_write_over_a_users_file(tmp_path):
    real = write_config(tmp_path, sections("native"))
    before = real.read_text()
    result = invoke("emulate", "--config", real, "--output", real)
    assert "give another --output" in str(result.exception)
    assert real.read_text() == before


@pytest.mark.parametrize(
    ("actual", "configured", "message"),
    [
        ("duke-b", BOARDS["duke-a"], "banner is that of firmware b, c or shift-register"),
        ("duke-a", BOARDS["duke-c"], "banner is that of firmware a"),
        ("native", native("n", 32), "it has outputs = 24 and bits = 8"),
        ("native", BOARDS["duke-a"] | {"connect_timeout_s": 0.05}, "sent no banner"),
        ("duke-b", native("n", 24, timeout_s=0.02, connect_timeout_s=0.02), "its driver, address"),
        (
            "scpi",
            BOARDS["qdac2"] | {"connect_timeout_s": 0.05} | {"timeout_s": 20},
            "does not answer like a QDAC-II",
        ),
        ("basel", BOARDS["basel"] | {"channels": 12}, "set channels = 24"),
    ],
)
def test_the_probe_names_a_wrong_device_and_moves_nothing(
    bench, capsys, actual, configured, message
):
    emulation, _ = bench(actual)
    moves = watch_outputs(emulation.boards["board0"])
    address = emulation.keys["backend"]["boards"][0]["address"]
    assert not probe_hardware(config_of(configured | {"address": address}, shape=(2, 6)))
    assert message in capsys.readouterr().out
    assert not np.any(moves)


def test_check_tries_each_instrument_and_lists_them_without_probing(tmp_path):
    lan = {"address": "TCPIP::127.0.0.1::9::SOCKET", "timeout_s": 20}
    analyser = lan | {"driver": "keysight-pna", "probes": [{"position_m": [0, 0, 1.5]}]}
    analyser |= {
        "switch": lan | {"command": "CLOS {channel}"},
        "gate_ns": [-5, 15],
        "sweep_points": 41,
    }
    keys = sections("native") | {
        "analyser": analyser,
        "meter": lan | {"query": "READ?", "unit": "W"},
    }
    with Emulation(load_config(write_config(tmp_path, keys)), tmp_path / "bench") as emulation:
        emulation.write_config(tmp_path / "e.toml")
        said = invoke("check", tmp_path / "e.toml")
        assert said.exit_code == 0
        assert "emulated hardware" in said.output
        assert "switch: ok: dmactl,Emulated switch" in said.output
        assert "meter: ok: dmactl,Emulated meter,0,1; it reads -" in said.output
        # 1.5 m of air is 5.0 ns.
        assert re.search(r"strongest arrival is at 5\.[0-3] ns, inside the gate", said.output)
        emulation.ports["switch"].unplug()
        said = invoke("check", tmp_path / "e.toml")
        assert said.exit_code == 1
        assert re.search(r"switch: FAILED.*\nanalyser \(keysight-pna\): ok", said.output)
    said = invoke("check", tmp_path / "e.toml", "--no-probe")
    assert (said.exit_code, said.output.count(": not probed: ")) == (0, 4)


def test_the_probe_says_when_a_daemon_has_the_board(bench, capsys):
    emulation, backend = bench("qdac2")
    backend.open()
    assert not probe_hardware(emulation.config)
    assert "in use" in capsys.readouterr().out


def test_trace_raises_one_output_at_a_time_and_ends_at_rest(bench, tmp_path):
    emulation, _ = bench(native("only", 3, full_scale_v=5.0), shape=(1, 2))
    emulation.write_config(tmp_path / "e.toml")
    seen = watch_outputs(emulation.boards["only"])
    result = invoke("hardware", "trace", "-c", tmp_path / "e.toml", "--bias-v", 2.5, typed="\n" * 3)
    assert result.exit_code == 0
    assert np.array_equal(seen, [[0, 0, 0], *(128 * np.eye(3)), [0, 0, 0]])
    assert "only output 1: strip 0, element 1" in result.output
    assert "only output 2: no element" in result.output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--bias-v", "-1"], "outside bias_limits_v"),
        (["--bias-v", "nan"], "the board gives -10 to 10 V"),
        (["--bias-v", "1", "--output", "1", "--output", "25"], "has no output 25"),
        (["--bias-v", "1", "--output", "9"], "not in the wiring"),
        (["--bias-v", "1", "--board", "x"], "there is no board 'x'"),
        ([], "either --bias-v or --code"),
    ],
)
def test_trace_refuses_before_anything_moves(bench, tmp_path, options, message):
    emulation, _ = bench("qdac2", shape=(1, 2))
    emulation.write_config(tmp_path / "e.toml")
    seen = watch_outputs(emulation.boards["board0"])
    result = invoke("hardware", "trace", "-c", tmp_path / "e.toml", "--dwell-s", 0, *options)
    assert isinstance(result.exception, InvalidError)
    assert message in str(result.exception)
    assert seen == []


def test_list_prefers_stable_names_and_stays_off_the_network(tmp_path, monkeypatch):
    from serial.tools.list_ports_common import ListPortInfo

    (tmp_path / "ttyUSB0").touch()
    (tmp_path / "by-id").mkdir()
    (tmp_path / "by-id" / "usb-FTDI_x").symlink_to("../ttyUSB0")
    monkeypatch.setattr(discovery, "STABLE_NAMES", tmp_path / "by-id")
    monkeypatch.setattr(discovery, "comports", lambda: [ListPortInfo(str(tmp_path / "ttyUSB0"))])
    discovery.resource_manager("@py")
    monkeypatch.setattr("socket.socket", lambda *_, **__: pytest.fail("a socket was opened"))
    assert discovery.serial_ports()[0][0] == str(tmp_path / "by-id" / "usb-FTDI_x")
    result = invoke("hardware", "list")
    assert result.exit_code == 0
    assert "serial" in result.output


def test_the_manuals_set_up_is_emulated_with_an_analyser_and_no_real_address(tmp_path):
    text = (ROOT / "docs" / "hardware.md").read_text()
    analyser = """
        [analyser]
        driver = "keysight-pna"
        address = "TCPIP::pna.example::INSTR"
        probes = [{position_m = [0, 0, 1]}]
    """
    (tmp_path / "lab.toml").write_text(re.findall(r"```toml\n(.*?)```", text, re.S)[0] + analyser)
    with Emulation(load_config(tmp_path / "lab.toml"), tmp_path) as emulation:
        assert list(emulation.ports) == ["dacs", "source", "analyser", "switch"]
        emulation.write_config(tmp_path / "e.toml")
        assert "example" not in (tmp_path / "e.toml").read_text()
        assert (
            load_config(tmp_path / "e.toml").analyser.address == emulation.ports["analyser"].address
        )
