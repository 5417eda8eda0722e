"""Addresses, keys and their revocation. Nothing here listens beyond loopback."""

import json
import os
import signal
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import zmq

from benchmarks.faults import access
from dmactl import Client
from dmactl.config import Config
from dmactl.errors import ForbiddenError, InvalidError, NoReplyError
from dmactl.files.keys import KeyFolder, read_client_key
from dmactl.model.schema import parse
from dmactl.service.commands.inspection import openrpc_document
from dmactl.service.transport.sockets import Sockets
from tests.support import (
    FIXTURES,
    FREE_PORTS,
    SMALL_APERTURE,
    run_cli,
    users_at,
    wait_until,
    write_config,
)

KEYED = {"aperture": SMALL_APERTURE, "access": {"keys_dir": "keys"}}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("key", ["commands", "events"])
@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example"])
def test_another_address_needs_keys_or_an_explicit_setting(key, host):
    service = {key: f"tcp://{host}:6000"}
    with pytest.raises(InvalidError, match=f"service.{key}: other machines.*keys_dir.*open = true"):
        parse(Config, {"service": service})
    for setting in ({"open": True}, {"keys_dir": "keys"}):
        config = parse(Config, {"service": service, "access": setting})
        assert getattr(config.service, key) == service[key]


@pytest.mark.parametrize("endpoint", ["tcp://localhost:1", "tcp://[::1]:1", "ipc:///run/dmactl/a"])
def test_loopback_needs_nothing(endpoint):
    assert parse(Config, {"service": {"commands": endpoint}}).access.keys_dir is None


def test_without_a_control_key_nothing_changes_and_strangers_hear_nothing(tmp_path):
    figures, faults = access.run(tmp_path, count=2, seed=0)
    assert faults == []
    assert figures["unknown key: commands tried"] >= 20


def test_the_command_line_makes_lists_uses_and_revokes_keys(start_daemon, tmp_path, monkeypatch):
    write_config(tmp_path, KEYED)
    monkeypatch.chdir(tmp_path)
    assert run_cli("keys", "add", "ana", "--read-only").returncode == 0
    assert {mode(path) for path in (tmp_path / "ana.key", *tmp_path.glob("keys/*"))} == {0o600}
    assert mode(tmp_path / "keys") == 0o700
    (listed,) = json.loads(run_cli("keys", "list", "--json").stdout)["keys"]
    assert (listed["name"], listed["role"]) == ("ana", "read-only")
    daemon = start_daemon(**KEYED)
    with pytest.raises(ForbiddenError, match="asks for a key"):
        daemon.client.status()
    monkeypatch.setenv("DMACTL_CONNECT", daemon.endpoint)
    monkeypatch.setenv("DMACTL_KEY", "ana.key")
    assert "snapshot" in run_cli("watch", "--count", 1).stdout
    assert "yours is read-only" in run_cli("safe").stderr
    (damaged := tmp_path / "keys" / "bo.public").write_text("{")
    refused = run_cli("reload", daemon.process.pid)
    damaged.unlink()
    assert (refused.returncode, "keys stay off" in refused.stderr) == (1, True)
    assert run_cli("keys", "revoke", "ana").returncode == 0
    assert KeyFolder(tmp_path / "keys").grants() == ({}, [])


def test_a_revoked_key_loses_its_commands_and_events_even_if_the_reload_is_refused(
    start_daemon, tmp_path
):
    folder = KeyFolder(tmp_path / "keys")
    for name in ("ana", "bo"):
        folder.add(name, "control", tmp_path / f"{name}.key")
    daemon = start_daemon(**KEYED)
    with (
        Client(daemon.endpoint, key=tmp_path / "ana.key") as ana,
        Client(daemon.endpoint, key=tmp_path / "bo.key") as bo,
        ana.events() as heard_by_ana,
        bo.events() as heard_by_bo,
        ThreadPoolExecutor(1) as pool,
    ):
        solving = pool.submit(bo.reconfigure, users_at(-20, 20), budget_ms=500e3)
        wait_until(lambda: bo.status()["queued"])
        folder.revoke("bo")
        folder.add("cy", "control", tmp_path / "cy.key")
        daemon.config_path.write_text("not a configuration")
        daemon.process.send_signal(signal.SIGHUP)
        assert isinstance(solving.exception(), ForbiddenError)
        with pytest.raises(ForbiddenError, match="revoked"):
            bo.safe()
        with Client(daemon.endpoint, key=tmp_path / "cy.key") as cy:
            generation = cy.safe().generation
        assert ana.history(1)[0]["client"] == "cy@127.0.0.1"
        next(e for e in heard_by_ana if e.solution and e.solution.generation == generation)
        wait_until(lambda: "unknown key" in daemon.log())  # his subscription has tried again
        with pytest.raises(NoReplyError):
            while True:
                assert heard_by_bo.next(timeout_s=0.1).data["generation"] < generation


def test_with_its_authenticator_gone_the_daemon_admits_nobody(tmp_path):
    KeyFolder(tmp_path / "keys").add("ana", "control", tmp_path / "ana.key")
    config = parse(Config, KEYED | {"service": FREE_PORTS}, folder=tmp_path)
    with closing(Sockets(config)) as sockets:
        sockets.gate.close()
        link = zmq.Context.instance().socket(zmq.DEALER)
        key = read_client_key(tmp_path / "ana.key")
        link.curve_publickey, link.curve_secretkey = (
            key.public_key.encode(),
            key.secret_key.encode(),
        )
        link.curve_serverkey, link.linger = key.daemon_public_key.encode(), 0
        endings = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        with link, link.get_monitor_socket(endings) as monitor:
            link.connect(sockets.commands_endpoint)
            assert monitor.poll(60_000)
            event = zmq.utils.monitor.recv_monitor_message(monitor)["event"]
            link.disable_monitor()
    assert event == zmq.EVENT_DISCONNECTED


def test_key_folders_refuse_what_is_unsafe(tmp_path):
    folder = KeyFolder(tmp_path / "keys")
    with pytest.raises(InvalidError, match="dmactl keys add"):
        folder.daemon_key()
    folder.add("ana", "control", tmp_path / "ana.key")
    for name, output in (("ana", "new.key"), ("bo", "ana.key"), ("../bo", "new.key")):
        with pytest.raises(InvalidError):
            folder.add(name, "control", tmp_path / output)
    (folder.path / "torn.public").write_text("{")
    grants, (fault,) = folder.grants()
    assert list(grants) == ["ana"]
    assert "torn.public" in fault
    assert not (tmp_path / "new.key").exists()
    (folder.path / "daemon.secret").chmod(0o644)
    with pytest.raises(InvalidError, match="chmod"):
        folder.daemon_key()


def test_the_services_group_can_read_keys_in_the_folder_made_for_it(tmp_path):
    os.chown(tmp_path, -1, os.getgid())
    tmp_path.chmod(0o2750)
    KeyFolder(tmp_path / "keys").add("ana", "control", tmp_path / "ana.key")
    assert mode(tmp_path / "keys") == 0o2750
    assert {mode(path) for path in tmp_path.glob("keys/*")} == {0o640}
    assert mode(tmp_path / "ana.key") == 0o600


def test_key_files_of_format_1_open(tmp_path):
    for name, content in json.loads((FIXTURES / "keys_v1.json").read_text()).items():
        if name != "note":
            (tmp_path / name).write_text(json.dumps(content), encoding="utf-16")
            (tmp_path / name).chmod(0o600)
    folder, client = KeyFolder(tmp_path), read_client_key(tmp_path / "example.key")
    assert folder.daemon_key().public_key == client.daemon_public_key
    assert folder.grants()[0]["example"].public_key == client.public_key


def test_no_command_takes_a_path():
    assert '"format": "path"' not in json.dumps(openrpc_document())
