"""The guide's own code, installed as another package would be, and the check that it ends in."""

import importlib
import re
import sys
import tomllib

import pytest

from dmactl.errors import InvalidError
from dmactl.testing import check_driver
from dmactl_drivers.connection import Connection
from dmactl_drivers.links import Link
from tests.support import ROOT
from tests.testbed.benches import BOARDS, config_of

PATIENT = {"timeout_s": 20, "connect_timeout_s": 20}


@pytest.fixture
def guide(tmp_path, monkeypatch):
    text = (ROOT / "docs" / "adding-a-driver.md").read_text()
    for name, code in re.findall(r"^`([\w.]+)`:\n\n```\w+\n(.*?)```", text, re.M | re.S):
        (tmp_path / name).write_text(code)
    groups = tomllib.loads((tmp_path / "pyproject.toml").read_text())["project"]["entry-points"]
    installed = tmp_path / "biasbox-1.0.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Name: biasbox\nVersion: 1.0\n")
    (installed / "entry_points.txt").write_text(
        "".join(f"[{group}]\nbiasbox = {names['biasbox']}\n" for group, names in groups.items())
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    for module in ("biasbox", "biasbox_emulator", "test_biasbox"):
        sys.modules.pop(module, None)


def test_the_guides_test_passes_and_fails_for_a_driver_that_lies(guide, monkeypatch):
    guides_test = importlib.import_module("test_biasbox").test_biasbox
    guides_test()
    monkeypatch.setattr("biasbox.BiasBox.write", lambda board, values: None)
    with pytest.raises(AssertionError, match="not the pattern that was reported"):
        guides_test()


def test_another_packages_keys_are_checked_like_ours(guide):
    with pytest.raises(InvalidError, match=r"boards\[0\].output: unknown key"):
        config_of({"driver": "biasbox", "address": "x", "outputs": 24, "output": 1})


def test_a_driver_that_cannot_be_imported_is_named(guide):
    (guide / "biasbox.py").write_text("import a_module_that_is_absent")
    with pytest.raises(InvalidError, match=r"biasbox:BiasBox.*a_module_that_is_absent"):
        config_of({"driver": "biasbox", "address": "x"})


@pytest.mark.parametrize(
    "board",
    [
        BOARDS["qdac2"] | {"address": "ASRL/dev/example::INSTR"},
        BOARDS["basel"] | {"address": "/dev/example", "channels": 12, "synchronous": False},
        BOARDS["scpi"] | {"address": "/dev/example", "line_end": "\r", "first_channel": 0},
        BOARDS["scpi"] | {"read_voltage": ""},
        BOARDS["native"] | {"address": "TCPIP::127.0.0.1::9::SOCKET", "bits": 12},
    ],
    ids=["qdac2 on USB", "basel on RS-232", "scpi on RS-232", "scpi, errors only", "native on TCP"],
)
def test_our_drivers_pass_it_on_their_other_links(board):
    check_driver(board | PATIENT, idle_s=0)


@pytest.mark.parametrize(
    "name", [name for name in BOARDS if name not in ("basel", "scpi", "qdac2")]
)
@pytest.mark.slow
def test_the_others_pass_it_too(name):
    waits_a_second = name in ("duke-b", "duke-c", "duke-shift-register")
    check_driver(BOARDS[name] | PATIENT, idle_s=1.2 * waits_a_second)


def test_it_fails_a_driver_that_believes_old_replies_or_is_scrambled_by_a_reset(monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(Connection, "_in_step", lambda _, board: board)
        with pytest.raises(AssertionError, match="an old reply was taken"):
            check_driver(BOARDS["template"] | PATIENT | {"read_query": ""})
    monkeypatch.setattr(Link, "stay_open_for", lambda *_: None)
    with pytest.raises(AssertionError, match="again after 0 s moved an output"):
        check_driver(BOARDS["duke-shift-register"] | PATIENT)
