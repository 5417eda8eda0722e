import json

import psutil
import pytest
from matplotlib.image import imread

from dmactl.cli.users import gather_users
from dmactl.config import load_config
from dmactl.errors import InvalidError
from tests.support import run_cli


def test_the_template_is_the_default_antenna_and_is_not_overwritten(tmp_path):
    assert run_cli("init", cwd=tmp_path).returncode == 0
    assert "is valid" in run_cli("check", cwd=tmp_path).stdout
    written = load_config(tmp_path / "dmactl.toml")
    assert written.aperture == load_config().aperture
    assert written.service.state_dir == tmp_path / "state"
    assert "exists" in run_cli("init", cwd=tmp_path).stderr


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[aperture]\nstrip = 4", "aperture.strip: unknown key (did you mean strips?)"),
        ("[aperture]\nstrips = 0", "aperture.strips"),
        ("[aperture]\nfrequency_hz = nan", "aperture.frequency_hz"),
        ("[aperture\n", "not valid TOML"),
        ('[calibration]\nideal_states = 4\ntable = "a.npz"', "not both"),
        ('[backend]\nkind = "real"', "backend: kind must be"),
        ('[service]\ncommands = "5570"', "service.commands"),
        ("[amplifiers]\nmax_chain_drive_mw = [1, 2]", "2 values, but the antenna has 16"),
    ],
)
def test_a_bad_configuration_names_its_key(tmp_path, text, words):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InvalidError) as raised:
        load_config(tmp_path / "bad.toml")
    assert words in str(raised.value)


@pytest.mark.parametrize("command", ["serve", "check"])
def test_a_bad_configuration_is_one_line_and_no_traceback(tmp_path, command):
    (tmp_path / "bad.toml").write_text('[calibration]\ntable = "absent.npz"')
    result = run_cli(command, "--config", tmp_path / "bad.toml")
    assert result.returncode == 1
    assert len(result.stderr.splitlines()) == 1
    assert "absent.npz" in result.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_configuration_saved_on_windows(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes("[aperture]\r\nstrips = 3 # ±\r\n".encode(encoding))
    assert load_config(tmp_path / "a.toml").aperture.strips == 3


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "range_m,theta_deg,sinr_db\n1.5,-20,\n"),
        ("a.csv", "Bench users\n\nTheta_Deg;Range_m\r\n-20;1,5\r\n"),
        ("a.csv", "range_m,Remarks,theta_deg\n1.5,by the door,-20\n"),
        ("a.json", '[{"range_m": 1.5, "theta_deg": -20}]'),
        ("a.json", '\ufeff{"users": {"range_m": 1.5, "theta_deg": -20}}'),
    ],
)
def test_users_from_a_file_equal_those_given_inline(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    from_file, inline = gather_users(["1.5,-20"], tmp_path / name, {"sinr_db": 12})
    assert from_file == inline


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("range_m,theta_deg,sinr_db,noise_db\n1,2,3,4\n", "unknown column 'noise_db'"),
        ("range_m,theta_deg,sinr_db\n1,2,3\n-1,2,3\n", "line 3: range_m"),
        ("x_m,z_m,sinr_db\n1,2,3\n", "line 2: a position needs"),
        ("range_m,theta_deg\n1,2\n", "--sinr-db"),
    ],
)
def test_a_bad_users_file_names_line_and_cause(tmp_path, content, words):
    (tmp_path / "users.csv").write_text(content)
    with pytest.raises(ValueError, match=words):
        gather_users([], tmp_path / "users.csv", {})


def test_plan_then_apply_then_watch(shared_daemon, client, tmp_path):
    connect = ("--connect", shared_daemon.endpoint)
    plan = run_cli("plan", "-u", "1,-20", "-u", "1,30", "--sinr-db", 20, "--json", *connect)
    (tmp_path / "plan.json").write_text(plan.stdout)
    assert run_cli("apply", tmp_path / "plan.json", *connect).returncode == 0
    assert client.measure().measured_sinr_db == pytest.approx(20)
    event = json.loads(run_cli("watch", "--count", 1, "--json", *connect).stdout)
    assert json.loads(plan.stdout)["gap_to_bound_db"] > 0
    assert event["states"] == json.loads(plan.stdout)["states"]
    assert "16 strips of 16 elements" in run_cli("status", *connect).stdout


def test_tables_show_names_as_text(shared_daemon, client):
    user = "1,15,sinr_db=17.5,name=[red]\x1b[2J"
    shown = run_cli("reconfigure", "--user", user, "--connect", shared_daemon.endpoint).stdout
    assert r"[red]\x1b[2J" in shown
    assert shown.count("17.50") == 2


def test_failures_exit_non_zero(shared_daemon, tmp_path):
    users = ("-u", "1,5", "-u", "1,5", "--sinr-db", 20)
    refused = run_cli("reconfigure", *users, "--json", "--connect", shared_daemon.endpoint)
    assert (refused.returncode, json.loads(refused.stdout)["error"]["kind"]) == (1, "infeasible")
    absent = run_cli("status", "--timeout-s", 0.1, "--connect", "ipc://absent", cwd=tmp_path)
    assert absent.returncode == 1
    assert "dmactl serve" in absent.stderr


def test_the_demo_serves_four_users_and_leaves_only_its_picture(tmp_path):
    result = run_cli("demo", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    rows = [line.split() for line in result.stdout.splitlines() if "θ" in line]
    assert [row[-3:] for row in rows] == [[f"{db}.00"] * 3 for db in (20, 25, 30, 20)]
    assert [path.name for path in tmp_path.iterdir()] == ["dmactl-demo.png"]
    assert imread(tmp_path / "dmactl-demo.png").std() > 0.1
    assert not [p for p in psutil.process_iter(["cwd"]) if p.info["cwd"] == str(tmp_path)]


def test_the_shell_completes_commands(monkeypatch):
    monkeypatch.setenv("_DMACTL_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", "dmactl calibration im")
    monkeypatch.setenv("COMP_CWORD", "2")
    assert run_cli().stdout.split() == ["import"]


def test_serve_reads_the_configuration_that_init_wrote(tmp_path):
    (tmp_path / "dmactl.toml").write_text("[aperture]\nstrips = 0")
    assert "dmactl.toml: aperture.strips" in run_cli("serve", cwd=tmp_path).stderr


def test_a_grid_in_matlabs_order_is_refused():
    result = run_cli("beams", "codebook", "scan", "--theta-deg=-60:5:60", "--range-m=1")
    assert "FIRST:LAST:STEP" in result.stderr


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"aperture": {"frequency_hz": 10e9}}, "another aperture"),
        ({"table": "0123456789ab"}, "another table"),
        ({"format": "dmactl-solution", "version": 99}, "upgrade"),
    ],
)
def test_apply_refuses_a_file_that_is_not_for_this_antenna(shared_daemon, tmp_path, change, words):
    (tmp_path / "p.json").write_text(json.dumps({"states": [[0] * 16] * 16} | change))
    assert (
        words in run_cli("apply", tmp_path / "p.json", "--connect", shared_daemon.endpoint).stderr
    )
