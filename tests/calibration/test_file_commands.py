"""`dmactl calibration import`, `export` and `show`."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from dmactl.cli import build_app
from dmactl_calibration import CalibrationTable
from tests.calibration.importing.support import element, write_s2p
from tests.support import run_cli, write_config

APERTURE = {
    "strips": 2,
    "elements_per_strip": 3,
    "frequency_hz": 10e9,
    "element_spacing_m": 0.01,
    "strip_spacing_m": 0.02,
    "attenuation_per_m": 6,
    "propagation_rad_per_m": 300,
}


@pytest.fixture
def calibration(tmp_path, monkeypatch):
    """Runs a command in this process, which saves a start."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "curve.csv").write_text("bias_v,mag_db,phase_deg\n0,-8,0\n1,-11,100\n2,-9,200\n")

    def run(line):
        return CliRunner().invoke(build_app(), f"calibration {line}", catch_exceptions=False)

    return run


def test_import_export_and_show(calibration, tmp_path):
    calibration("import curve.csv --frequency-hz 5.8e9 --bias-range 0:2 --levels 9 --output a.npz")
    calibration("export a.npz --output a.csv")
    again = json.loads(calibration("import a.csv --output b.npz --json").stdout)
    assert (again["identifier"], again["warnings"]) == (
        CalibrationTable.load("a.npz").identifier,
        [],
    )
    shown = calibration("show b.npz --plot b.png").stdout
    for figure in ("5.8 GHz", "200.0°", "up to 3.0 dB", "measured -8.0 dB", "not fitted"):
        assert figure in shown
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")


def test_show_prints_what_the_fit_found(calibration):
    notes = {"fit_error_db": -38.26, "dead_elements": [[0, 1]], "stuck_elements": []}
    CalibrationTable([[[1, 1j], [0, 0]]], notes=notes).save("a.npz")
    shown = " ".join(calibration("show a.npz").stdout.split())
    assert "Fit error -38.3 dB" in shown
    assert "Dead elements 1, at [strip, element] [0, 1] Stuck elements none" in shown


def test_the_guide_and_the_path_to_the_probe_are_removed(calibration, tmp_path):
    probe = np.array([0.05, -0.02, 0.1])
    for strip, place in np.ndindex(2, 3):
        distance = np.linalg.norm(probe - [0.01 * (place - 1), 0.02 * (strip - 0.5), 0])
        air = probe[2] / distance**2 * np.exp(-2j * np.pi * distance * 10e9 / 299_792_458)
        guide = np.exp(-0.01 * place * (6 + 300j))
        for bias_v in (0, 4):
            name = f"strip{strip}_element{place}_{bias_v}V.s2p"
            write_s2p(tmp_path / name, 0.01 * air * guide * element(bias_v))
    write_config(tmp_path, {"aperture": APERTURE})
    calibration("import . -c dmactl.toml --remove-guide --probe-position-m 0.05,-0.02,0.1 -o a.npz")
    table = CalibrationTable.load("a.npz")
    np.testing.assert_allclose(table.response, np.broadcast_to(element([0, 4]), (2, 3, 2)))
    assert table.frequency_hz == 10e9 and APERTURE.items() <= table.aperture.items()
    with pytest.raises(ValueError, match="in front"):
        calibration("import . -c dmactl.toml --probe-position-m 0,0,-1 -o a.npz")
    write_config(tmp_path, {"aperture": APERTURE | {"strips": 3}})
    with pytest.raises(ValueError, match="antenna has 3 of 3"):
        calibration("import . -c dmactl.toml --remove-guide -o a.npz")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--bias-range 0:2", "--levels"),
        ("--bias-range 0-2 --levels 4", "LO:HI"),
        ("--bias-range 1:1 --levels 4", "two different"),
        ("--levels 4", "--bias-range"),
        ("--frequency-hz nan", "above 0 Hz"),
        ("--remove-guide", "--config"),
        ("--gate-ns 1:2", "only to a folder"),
        ("--column bias_v=volts", "cannot mean 'volts'"),
        ("--output curve.csv", "must end in .npz"),
    ],
)
def test_wrong_options_are_explained_and_write_nothing(calibration, tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        calibration(f"import curve.csv --output a.npz {options}")
    assert [path.name for path in tmp_path.iterdir()] == ["curve.csv"]


def test_a_bad_file_gives_one_line_and_keeps_the_old_table(tmp_path):
    (tmp_path / "a.csv").write_text("code,phase_deg\n0,1\n1,x\n")
    (tmp_path / "a.npz").write_text("old")
    result = run_cli("calibration", "import", "a.csv", "--output", "a.npz", cwd=tmp_path)
    assert result.returncode == 1
    assert result.stderr.startswith("error: a.csv, line 3: phase_deg 'x' is not a number")
    assert result.stderr.count("\n") == 1 and (tmp_path / "a.npz").read_text() == "old"
