"""What every command does in the same way."""

import inspect
import json

import pytest
from typer.main import get_command

from dmactl import CalibrationTable, Client
from dmactl.cli import build_app
from dmactl.files.keys import KeyFolder
from tests.support import SMALL_APERTURE, run_cli, users_at


def leaves(command, words=()):
    for name, inner in getattr(command, "commands", {}).items():
        yield from leaves(inner, (*words, name))
    if words and not hasattr(command, "commands"):
        yield " ".join(words), command


COMMANDS = dict(leaves(get_command(build_app())))


def flags_of(command):
    return {flag for param in command.params for flag in param.opts}


def test_all_that_talk_to_the_daemon_take_the_same_options():
    talking = {name for name, each in COMMANDS.items() if "--connect" in flags_of(each)}
    calling = {
        name for name, each in COMMANDS.items() if "connect(" in inspect.getsource(each.callback)
    }
    assert len(calling) > 25 and calling <= talking
    for name in talking:
        assert {"--json", "--timeout-s", "--key", "--lease"} <= flags_of(COMMANDS[name]), name


@pytest.mark.parametrize("name", ["reconfigure", "sound", "init", "study", "calibration import"])
def test_help_shows_no_type_after_a_flag(name):
    shown = run_cli(*name.split(), "--help").stdout
    assert "--help" in shown and "bool" not in shown.lower()


def test_key_and_lease_work_before_and_after_the_command(start_daemon, tmp_path, monkeypatch):
    key = tmp_path / "bench.key"
    KeyFolder(tmp_path / "keys").add("bench", "control", key)
    daemon = start_daemon(aperture=SMALL_APERTURE, access={"keys_dir": "keys"})
    monkeypatch.setenv("DMACTL_CONNECT", daemon.endpoint)
    with Client(daemon.endpoint, key=key) as client:
        token = client.call("lease.acquire", holder="bench")["lease"]
    serve, access = ["reconfigure", "-u", "1,20", "--sinr-db", 20, "--json"], ["--key", key]
    assert json.loads(run_cli(*serve, *access).stdout)["error"]["kind"] == "leased"
    access += ["--lease", token]
    first, second = (json.loads(run_cli(*w).stdout) for w in (serve + access, access + serve))
    assert second["generation"] == first["generation"] + 1


@pytest.mark.parametrize(
    "words",
    [
        "save a.json",
        "history export a.csv",
        "calibration export -o a.csv",
        "calibration export -o a.npz",
        "calibration show --plot a.svg",
        "plot states -o a.svg",
    ],
)
def test_an_export_says_when_it_overwrites(client, tmp_path, words):
    client.reconfigure(users_at(20))
    first, second = (
        run_cli(*words.split(), "--connect", client.endpoint, cwd=tmp_path) for _ in range(2)
    )
    assert first.returncode == second.returncode == 0, first.stderr
    assert "overwrote" not in first.stderr
    assert f"overwrote the earlier {words.split()[-1]}" in second.stderr


def test_the_table_in_force_is_shown_with_or_without_its_daemon(start_daemon):
    daemon, table = start_daemon(aperture=SMALL_APERTURE), CalibrationTable.ideal(5)

    def shown(*flags):
        return json.loads(run_cli("calibration", "show", "--json", *flags).stdout)["identifier"]

    assert shown("--config", daemon.config_path) == CalibrationTable.ideal(256).identifier
    daemon.client.load_table(table)
    assert shown("--connect", daemon.endpoint) == table.identifier
    assert shown("--config", daemon.config_path) == table.identifier
    daemon.process.kill()  # which leaves the table in the write-ahead log
    daemon.process.wait()
    assert shown("--config", daemon.config_path) == table.identifier


def test_a_sweep_shows_its_progress_even_in_a_log(client, monkeypatch):
    monkeypatch.setattr("dmactl.cli.progress._LINE_EVERY_S", 0)
    monkeypatch.setenv("DMACTL_CONNECT", client.endpoint)
    run_cli("beams", "codebook", "shown", "--theta-deg=-60:60:30", "--range-m=1")
    swept = run_cli("beams", "sweep", "shown/", "--position-m=0,0,1")
    run_cli("beams", "delete", "shown/")
    assert "Sweeping" in swept.stderr and "shown/2" in swept.stdout
