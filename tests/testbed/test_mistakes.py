"""What a tired user does to a testbed."""

import signal
import subprocess
import sys

import pytest

from dmactl.cli.testbed.hardware import probe_hardware
from dmactl.config import Config
from dmactl.errors import InvalidError
from dmactl.model.schema import parse
from dmactl.testbed.emulation import Emulation
from tests.support import run_cli, write_config
from tests.testbed.benches import config_of, native, watch_outputs


def test_a_second_daemon_on_the_same_board_is_refused(bench, tmp_path):
    emulation, first = bench("native")
    first.open()
    result = run_cli("serve", "--config", write_config(tmp_path, emulation.keys))
    assert result.returncode == 1
    assert "in use by another program" in result.stderr.splitlines()[-1]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_closing_the_terminal_lowers_a_traced_output(bench, tmp_path, number):
    emulation, _ = bench(native("only", 2), shape=(1, 2))
    emulation.write_config(tmp_path / "e.toml")
    seen = watch_outputs(emulation.boards["only"])
    command = [sys.executable, "-m", "dmactl", "hardware", "trace", "-c", tmp_path / "e.toml"]
    with subprocess.Popen([*command, "--code=9", "--dwell-s=600"], stdout=subprocess.PIPE) as trace:
        trace.stdout.readline()
        trace.send_signal(number)
    assert [list(outputs) for outputs in seen[-2:]] == [[9, 0], [0, 0]]


def test_a_second_emulation_leaves_the_first_alone(bench, tmp_path):
    emulation, _ = bench("native")
    with pytest.raises(InvalidError, match="another emulation"):
        Emulation(config_of("native"), tmp_path)
    assert probe_hardware(emulation.config)


def test_check_finds_a_missing_analyser(bench, tmp_path, capsys):
    emulation, _ = bench("native")
    probes = [{"position_m": [0, 0, 1]}]
    analyser = {"driver": "nanovna", "address": str(tmp_path / "absent"), "probes": probes}
    assert not probe_hardware(parse(Config, emulation.keys | {"analyser": analyser}))
    assert "analyser (nanovna): FAILED" in capsys.readouterr().out


def test_a_bare_one_bit_board_is_valid_with_warnings_of_what_is_missing(tmp_path):
    board = {"driver": "open-source-ris", "address": str(tmp_path / "absent")}
    keys = {
        "aperture": {"element_spacing_m": 5.35},
        "backend": {"kind": "hardware", "boards": [board]},
    }
    shown = run_cli("check", "--no-probe", write_config(tmp_path, keys)).stdout
    for words in ("2 states", "uncalibrated", "[amplifiers] sets no limit", "is it in metres"):
        assert words in shown
