"""SIGHUP takes up a whole new configuration, or none of it."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dmactl.errors import CancelledError, LimitError
from tests.support import SMALL_APERTURE, RunningDaemon, run_cli, users_at, wait_until, write_config

BASE = {"aperture": SMALL_APERTURE}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    daemon = RunningDaemon(tmp_path_factory.mktemp("reload"), BASE)
    yield daemon
    daemon.stop()


@pytest.fixture
def daemon(running):
    assert reload(running, {}) is None
    return running


def reload(daemon, change):
    """Return the refusal, if there is one."""
    if isinstance(change, str):
        daemon.config_path.write_text(change)
    else:
        write_config(daemon.config_path.parent, BASE | change)
    with daemon.client.events() as events:
        daemon.process.send_signal(signal.SIGHUP)
        return next(event for event in events if event.kind == "reloaded").data["error"]


def test_settings_change_while_the_pattern_stays(daemon):
    client = daemon.client
    served = client.reconfigure(users_at(0))
    change = {"solver": {"method": "lcph"}, "limits": {"users": 1}}
    assert reload(daemon, change | {"service": {"safe_state": 7, "history_entries": 1}}) is None
    assert (client.current().precoders == served.precoders).all()
    assert client.plan(users_at(0)).method == "lcph"
    with pytest.raises(LimitError, match="users = 1"):
        client.plan(users_at(0, 30))
    assert (client.safe().states == 7).all()
    assert len(client.history()) == 1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("[limits", "not valid TOML"),
        ({"limit": {}}, "did you mean limits?"),
        ({"service": {"safe_state": 256}}, "not a state of the table"),
        ({"aperture": {"strips": 2}}, "aperture needs a restart"),
        ({"service": {"state_dir": "b"}, "access": {"open": True}}, "access, service.state_dir"),
    ],
)
def test_a_bad_configuration_leaves_the_old_one_running_and_says_so(daemon, change, words):
    if isinstance(change, dict):
        change = change | {"solver": {"method": "lcph"}}
    refusal = reload(daemon, change)
    assert words in refusal
    assert refusal in daemon.log()
    assert daemon.client.status()["warnings"] == [refusal]
    assert daemon.client.reconfigure(users_at(0)).method == "direct"
    assert reload(daemon, {}) is None
    assert daemon.client.status()["warnings"] == []


def test_the_reload_command_fails_when_the_daemon_refuses_the_file(daemon):
    assert run_cli("reload", daemon.process.pid).returncode == 0
    write_config(daemon.config_path.parent, BASE | {"access": {"keys_dir": "keys"}})
    refused = run_cli("reload", daemon.process.pid)
    assert refused.returncode == 1
    assert "access needs a restart" in refused.stderr


def test_tighter_amplifier_limits_withdraw_precoders_that_exceed_them(daemon):
    client = daemon.client
    applied = client.apply(np.ones((4, 6), dtype=int), np.ones((4, 1)))
    drive_mw = applied.drive_power_mw
    assert reload(daemon, {"amplifiers": {"max_total_drive_mw": 1.01 * drive_mw}}) is None
    assert client.current().generation == applied.generation
    with client.events() as events, ThreadPoolExecutor(1) as pool:
        solving = pool.submit(client.reconfigure, users_at(-20, 20), budget_ms=500e3)
        wait_until(lambda: client.status()["queued"])
        assert reload(daemon, {"amplifiers": {"max_total_drive_mw": 0.99 * drive_mw}}) is None
        withdrawn = next(event for event in events if event.kind == "applied").data
    assert (withdrawn["command"], withdrawn["precoders"]) == ("reload", None)
    assert isinstance(solving.exception(), CancelledError)
    with pytest.raises(LimitError, match="max_total_drive_mw"):
        client.apply_again(applied.generation)
