"""The daemon against a real notify socket, and the installed units against systemd's own checks."""

import configparser
import logging
import os
import re
import select
import shutil
import signal
import socket
import subprocess
import sys
import time
import zipfile
from pathlib import Path
from uuid import uuid4

import pytest
import zmq

from benchmarks.faults.access import plain_socket
from dmactl import Client
from dmactl.config import load_config
from dmactl.config.service import Limits
from dmactl.errors import InvalidError
from dmactl.service.system import installation
from dmactl.service.system.logs import LineFormatter
from dmactl.service.system.notify import Notifier
from tests.support import ROOT, SMALL_APERTURE, run_cli, write_config

UNITS = "etc/systemd/system"
needs_systemd = pytest.mark.skipif(
    not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed"
)


class Manager:
    """What systemd is to a service: a notify socket, a watchdog's period and a journal."""

    def __init__(self, folder):
        name = f"dmactl-test-{uuid4().hex}"
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(f"\0{name}")
        self.journal = folder / "journal"
        self.config = write_config(folder, {"aperture": SMALL_APERTURE})
        with self.journal.open("w") as journal:
            stream = os.fstat(journal.fileno())
            variables = {
                "NOTIFY_SOCKET": f"@{name}",
                "WATCHDOG_USEC": "400000",
                "JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}",
            }
            command = [sys.executable, "-m", "dmactl", "serve", "--config", self.config]
            self.process = subprocess.Popen(
                command, env=os.environ | variables, stdout=subprocess.DEVNULL, stderr=journal
            )

    def expect(self, key):
        deadline_s = time.monotonic() + 240
        while True:
            assert time.monotonic() < deadline_s, f"no {key} came"
            has_ended = self.process.poll() is not None
            if not select.select([self.socket], [], [], 0.1)[0]:
                assert not has_ended, self.journal.read_text()
                continue
            message = dict(
                line.split("=", 1) for line in self.socket.recv(9000).decode().split("\n")
            )
            if key in message:
                return message

    def forget(self):
        """Return how many messages were waiting."""
        count = 0
        while select.select([self.socket], [], [], 0)[0]:
            count += bool(self.socket.recv(9000))
        return count


@pytest.fixture
def manager(tmp_path):
    started = Manager(tmp_path)
    with started.socket, started.process:
        yield started
        started.process.kill()


def test_readiness_watchdog_reload_and_stopping_reach_systemd(manager):
    assert int(manager.expect("EXTEND_TIMEOUT_USEC")["EXTEND_TIMEOUT_USEC"]) > 0
    endpoint = manager.expect("READY")["STATUS"].removeprefix("serving ")
    with Client(endpoint) as client, client.lease("ana\n<3>forged\x1b[0m"):
        assert client.status()["generation"] == 0
    for _ in range(3):
        assert manager.expect("WATCHDOG") == {"WATCHDOG": "1"}

    manager.config.write_text('"a\\nSTOPPING=1" = 1')
    asked_us = time.monotonic_ns() // 1000
    manager.process.send_signal(signal.SIGHUP)
    assert asked_us <= int(manager.expect("RELOADING")["MONOTONIC_USEC"]) <= time.monotonic() * 1e6
    ready = manager.expect("READY")
    assert ready.keys() == {"READY", "STATUS"}
    assert ready["STATUS"].startswith("reload refused")

    # However long each takes, the watchdog is fed between one large request and the next.
    zeros = b",".join([b"0"] * (Limits().values // 8))
    body = b'{"jsonrpc":"2.0","id":1,"method":"apply","params":{"states":[%s,NaN]}}' % zeros
    with plain_socket(zmq.DEALER, endpoint, None) as link:
        for _ in range(8):
            link.send(body)
        assert b"finite" in link.recv()
        manager.forget()
        pings = sum(link.recv() and manager.forget() for _ in range(7))
    assert pings >= 2

    manager.process.terminate()
    assert manager.expect("STOPPING")["STOPPING"] == "1"
    assert manager.process.wait(60) == 0
    lines = manager.journal.read_text().splitlines()
    assert "<6>the antenna is leased to ana\\n<3>forged\\x1b[0m" in lines
    assert [line[:17] for line in lines if not line.startswith("<6>")] == ["<3>reload refused"]


def test_a_notify_socket_may_be_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("notify")
        Notifier().ready("serving")
        assert listener.recv(100, socket.MSG_DONTWAIT) == b"READY=1\nSTATUS=serving"
    assert "NOTIFY_SOCKET" not in os.environ


def test_text_in_a_traceback_or_a_long_message_cannot_start_a_line():
    error = ValueError("a\n<3>forged")
    record = logging.makeLogRecord(
        {"msg": "x" * 60_000, "levelno": logging.ERROR, "exc_info": (ValueError, error, None)}
    )
    first, *rest = LineFormatter(for_journal=True).format(record).splitlines()
    assert len(first) < 3000
    assert rest == ["<3>| ValueError: a", "<3>| <3>forged"]


@pytest.fixture
def staged(tmp_path):
    installation.install(tmp_path, None)
    return tmp_path


@needs_systemd
@pytest.mark.parametrize("name", ["dmactl.service", "dmactl@.service"])
def test_systemd_accepts_the_units_and_finds_them_hardened(staged, name):
    def analyze(*arguments):
        command = ["systemd-analyze", *arguments, staged / UNITS / name]
        return subprocess.run(command, capture_output=True, text=True, timeout=120)

    verified = analyze("verify", "--man=no")
    assert verified.returncode == 0
    assert "dmactl" not in verified.stderr
    security = analyze("security", "--offline=true", "--threshold=25")
    assert security.returncode == 0, security.stdout


@needs_systemd
def test_systemd_makes_the_user_from_our_file(staged):
    command = ["systemd-sysusers", f"--root={staged}", "--dry-run"]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "Creating user 'dmactl'" in said
    assert "dialout" in said


def test_the_template_differs_from_the_unit_only_in_its_names():
    single, template = ((ROOT / "systemd" / f"dmactl{at}.service").read_text() for at in ("", "@"))
    assert re.sub(r"-%i| \(%i\)", "", template).replace("%i", "dmactl") == single
    unit = configparser.RawConfigParser(strict=False)
    unit.read_string(single)
    hide_hardware = {"privatedevices", "deviceallow", "protectclock", "privatenetwork"}
    assert not {*hide_hardware, "memorydenywriteexecute"} & unit["Service"].keys()


def test_each_antenna_gets_its_own_ports_and_state_and_keeps_its_edits(staged):
    edited = staged / "etc/dmactl/dmactl.toml"
    edited.write_text(edited.read_text() + "# mine\n")
    result = run_cli("systemd", "install", "--root", staged, "--antenna", "roof")
    assert "enable --now dmactl@roof" in result.stdout
    installation.install(staged, None)
    assert edited.read_text().endswith("# mine\n")
    roof = load_config(staged / "etc/dmactl/roof.toml").service
    assert (roof.commands, roof.events) == ("tcp://127.0.0.1:5572", "tcp://127.0.0.1:5573")
    assert roof.state_dir == Path("/var/lib/dmactl-roof")
    with pytest.raises(InvalidError, match="--antenna"):
        installation.install(staged, "../roof")


def test_modem_manager_is_kept_off_the_configured_ports(staged):
    (staged / "etc/dmactl/roof.toml").write_text(
        '[[backend.boards]]\naddress = "/dev/serial/by-id/usb-FTDI_FT231X-if00-port0"\n'
        "[[backend.boards]]\naddress = '/dev/x\", RUN+=\"y'\n"
        '[analyser.switch]\naddress = "ASRL/dev/ttyUSB3::INSTR"\n'
    )
    installation.install(staged, "roof")
    rules = (staged / "etc/udev/rules.d/99-dmactl-ports.rules").read_text().splitlines()[1:]
    assert [rule.split(", ")[1:3] for rule in rules] == [
        ['SYMLINK=="serial/by-id/usb-FTDI_FT231X-if00-port0"', 'ENV{ID_MM_DEVICE_IGNORE}="1"'],
        ['KERNEL=="ttyUSB3"', 'ENV{ID_MM_DEVICE_IGNORE}="1"'],
    ]


def test_an_install_in_a_home_folder_stays_visible_to_the_service():
    venv = Path("/home/ana/my 100%/.venv")
    text = installation.unit(
        "dmactl.service", f"{venv}/bin/python", [venv, venv / "a", Path("/usr")]
    )
    assert 'ExecStart="/home/ana/my 100%%/.venv/bin/python" -P -m dmactl serve' in text
    assert re.findall("BindReadOnlyPaths=(.*)", text) == ['"/home/ana/my 100%%/.venv"']


@pytest.mark.slow
def test_a_wheel_installs_the_units_too(tmp_path):
    builders = pytest.importorskip("hatchling.builders.wheel", reason="hatchling is not installed")
    (wheel,) = builders.WheelBuilder(str(ROOT)).build(
        directory=str(tmp_path), versions=["standard"]
    )
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    assert run_cli("systemd", "install", "--root", tmp_path, cwd=tmp_path / "site").returncode == 0
    unit = (tmp_path / UNITS / "dmactl.service").read_text()
    assert f'ExecStart="{sys.executable}"' in unit
    assert (tmp_path / "site/dmactl/systemd/dmactl.service").exists()
