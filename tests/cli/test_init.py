"""`dmactl init` and `dmactl check`: describing an antenna, and the doubts that they raise."""

import math
import os
import pty
import subprocess
import sys

import pytest
import tomli_w
from typer.testing import CliRunner

from dmactl.cli import build_app
from dmactl.config import load_config
from tests.support import run_cli

X_BAND = "--strips 8 --elements-per-strip 32 --frequency-hz 10e9"
GUIDED = f"{X_BAND} --guide-index 1.5"
WAVELENGTH_M = 299_792_458 / 10e9


def init(folder, flags):
    return run_cli("init", *flags.split(), cwd=folder)


def checked(folder, text):
    (folder / "dmactl.toml").write_text(text)
    done = run_cli("check", "--no-probe", cwd=folder)
    assert done.returncode == 0, done.stderr
    return " ".join(done.stdout.split())


def test_the_flags_become_the_antenna(tmp_path):
    done = init(tmp_path, f"{GUIDED} --feeds 2 --element-spacing-m 0.006 --element varactor")
    aperture = load_config(tmp_path / "dmactl.toml").aperture
    assert (aperture.shape, aperture.feeds, aperture.frequency_hz) == ((8, 32), 2, 10e9)
    assert aperture.propagation_rad_per_m == pytest.approx(1.5 * 2 * math.pi / WAVELENGTH_M)
    assert aperture.strip_spacing_m == pytest.approx(WAVELENGTH_M / 2)
    printed = " ".join(done.stdout.split())
    assert "0.2 wavelengths along a strip, and 0.5 between" in printed
    assert "guide index 1.5," in printed and "warning" not in printed


@pytest.mark.parametrize(
    ("flags", "boards"),
    [
        ("--element varactor --board native", 1),
        ("--element varactor --board duke-dma", 1),
        ("--element varactor --board qdac2 --max-bias-v 9", 11),
        ("--element varactor --board basel-lnhr-dac2 --max-bias-v 9", 11),
        ("--element diode --board duke-dma", 1),
        ("--element diode --board open-source-ris", 1),
        ("--element diode --board template --set board.encoding=hex", 1),
    ],
)
def test_each_board_is_sized_for_the_antenna(tmp_path, flags, boards):
    assert init(tmp_path, f"{GUIDED} {flags}").returncode == 0
    written = load_config(tmp_path / "dmactl.toml").backend.boards
    assert len(written) == boards
    assert sum(board.output_count for board in written) >= 256
    done = run_cli("check", cwd=tmp_path)
    assert done.returncode == 0 and "address is not set" in " ".join(done.stdout.split())


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (X_BAND, "give --guide-index"),
        (f"{GUIDED} --propagation-rad-per-m 300", "not both"),
        (f"{GUIDED} --feeds 3", "feeds"),
        (f"{GUIDED} --element varactor --board qdac2", "Give --max-bias-v"),
        (f"{GUIDED} --element varactor --board native --max-bias-v 9", "board.full_scale_v=VOLTS"),
        (f"{GUIDED} --element varactor --board open-source-ris", "one-bit outputs"),
        ("--off-code 0", "Give --element diode"),
        ("--board template", "--set board.encoding"),
        ("--board ours", "there is no driver"),
        ("--set solver.metod=arlch", "did you mean method"),
        ("--board native --probe 1,0", "give --analyser"),
    ],
)
def test_what_cannot_work_is_refused_and_not_written(tmp_path, flags, words):
    done = init(tmp_path, flags)
    assert done.returncode == 1 and words in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_answers_give_what_flags_give(tmp_path):
    answers = "8\n32\n\n10e9\n10\n0\n1.5\n\n\npin\ndiode\n0\nopen-source-ris\n\nlibrevna\n\n"
    asked = CliRunner().invoke(build_app(), ["init", str(tmp_path / "a.toml"), "--ask"], answers)
    assert asked.exit_code == 0, asked.output
    flags = "--feeds 8 --element diode --off-code 0 --board open-source-ris --analyser librevna"
    init(tmp_path, f"b.toml {GUIDED} {flags}")
    assert load_config(tmp_path / "a.toml") == load_config(tmp_path / "b.toml")


def test_a_terminal_is_offered_the_questions(tmp_path):
    ours, theirs = pty.openpty()
    os.write(ours, b"n\n")
    command = [sys.executable, "-m", "dmactl", "init"]
    subprocess.run(command, stdin=theirs, stdout=theirs, cwd=tmp_path, check=True, timeout=60)
    assert b"Describe your own antenna?" in os.read(ours, 65536)
    os.close(ours)
    os.close(theirs)
    assert load_config(tmp_path / "dmactl.toml").aperture == load_config().aperture


@pytest.mark.parametrize(
    ("keys", "doubt"),
    [
        ({"frequency_hz": 10e9}, "is the paper's, for its guide at 28 GHz"),
        ({"frequency_hz": 26e9}, "is the paper's"),
        ({"frequency_hz": 10e9, "propagation_rad_per_m": 1.5}, "is implausible"),
        ({"propagation_rad_per_m": 9000}, "is implausible"),
        ({"element_spacing_m": 5}, "is it in metres"),
        ({"frequency_hz": 10e9, "propagation_rad_per_m": 314}, None),
        ({"propagation_rad_per_m": 0, "attenuation_per_m": 0}, None),
        ({}, None),
    ],
)
def test_check_doubts_a_guide_that_does_not_suit_the_frequency(tmp_path, keys, doubt):
    papers = {"attenuation_per_m": 0.6, "propagation_rad_per_m": 827.67}
    printed = checked(tmp_path, tomli_w.dumps({"aperture": papers | keys}))
    assert doubt in printed if doubt else "warning" not in printed


def test_the_frequency_changed_after_init_is_doubted(tmp_path):
    init(tmp_path, "")
    text = (tmp_path / "dmactl.toml").read_text().replace("= 28e9", "= 10e9")
    assert "At 10 GHz it means a guide index of 3.95" in checked(tmp_path, text)


@pytest.mark.parametrize(
    ("keys", "polarity", "safe"),
    [
        ("ideal_states = 2", "code 1 is off, assumed", 1),
        ("ideal_states = 2\noff_code = 0", "code 0 is off, as you stated", 0),
        ('element = "diode"\noff_code = 1', "code 1 is off, as you stated", 1),
    ],
)
def test_check_shows_which_code_is_taken_to_be_off(tmp_path, keys, polarity, safe):
    board = 'boards = [{driver = "open-source-ris", address = "/dev/example"}]'
    printed = checked(tmp_path, f'[calibration]\n{keys}\n[backend]\nkind = "hardware"\n{board}')
    assert polarity in printed and f"safe pattern code {safe}" in printed
    assert ("switches them all on" in printed) == ("assumed" in polarity)
