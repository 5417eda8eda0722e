"""Public measurements, which are kept outside the project."""

import csv

import numpy as np
import pytest

from dmactl_calibration import CalibrationTable, TableError
from dmactl_calibration.importing import Dac, TableWarning
from dmactl_calibration.importing.touchstone import read_touchstone
from dmactl_calibration.resampling import interpolate_response
from tests.calibration.importing.support import imported, unscaled
from tests.support import SHARED, run_cli, users_at

DATA = SHARED / "data"
SHIFTER, SURFACE, TOUCHSTONE = (
    DATA / "phase-shifter-5g8",
    DATA / "lc-ris-60ghz",
    DATA / "touchstone",
)
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="needs the measured files in ../shared")


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_phase_shifter_matches_its_published_values():
    table, _ = imported(SHIFTER, frequency_hz=5797.95e6)
    rows = rows_of(SHIFTER / "derived_s21_5797.95MHz.csv")
    assert table.bias_v.tolist() == [float(row["bias_v"]) for row in rows]
    expected = [complex(float(row["s21_re"]), float(row["s21_im"])) for row in rows]
    np.testing.assert_allclose(unscaled(table), expected, atol=1e-8)


def test_each_inner_voltage_is_predicted_from_the_others():
    table, _ = imported(SHIFTER, frequency_hz=5.8e9)
    bias_v, response = table.bias_v, table.response
    ratios = [
        interpolate_response(np.delete(bias_v, n), np.delete(response, n), bias_v[[n]])
        / response[n]
        for n in range(1, len(bias_v) - 1)
    ]
    assert len(ratios) == 28
    assert np.abs(np.angle(ratios, deg=True)).max() < 3.5
    assert np.abs(20 * np.log10(np.abs(ratios))).max() < 0.3


def test_the_phase_shifter_serves_users(tmp_path, start_daemon):
    path = tmp_path / "table.npz"
    options = ["--frequency-hz", "5.8e9", "--bias-range", "0:22", "--levels", 256, "--output", path]
    result = run_cli("calibration", "import", SHIFTER, *options)
    assert (result.returncode, result.stderr) == (0, "")
    table = CalibrationTable.load(path)
    guide = {"attenuation_per_m": 0, "propagation_rad_per_m": 0}
    aperture = {"strips": 4, "elements_per_strip": 8, "frequency_hz": 5.8e9} | guide
    client = start_daemon(aperture=aperture, calibration={"table": str(path)}).client
    for method in ("direct", "arlch"):
        solution = client.reconfigure(users_at(-20, 25, range_m=3.0), method=method)
        assert solution.table == table.identifier
        np.testing.assert_allclose(solution.weights, table.response[solution.states])
        np.testing.assert_allclose(solution.sinr_db, 20, atol=0.01)


def test_every_touchstone_file_reads_as_expected_or_is_refused():
    rows = rows_of(TOUCHSTONE / "expected.csv")
    with pytest.warns(TableWarning) as caught:
        sweeps = [read_touchstone(TOUCHSTONE / row["file"]) for row in rows]
    (warned,) = (str(each.message) for each in caught)
    assert "helic_example_6ports_V2.ts, line 2" in warned and "RI format" in warned
    for row, sweep in zip(rows, sweeps, strict=True):
        assert sweep.s.shape[:2] == (int(row["points"]), int(row["ports"])), row["file"]
        ends_hz = [float(row["f_first_hz"]), float(row["f_last_hz"])]
        assert sweep.frequency_hz[[0, -1]] == pytest.approx(ends_hz), row["file"]
        for name in ("s11", "s21", "s12")[: 1 if sweep.ports == 1 else 3]:
            expected = complex(float(row[f"{name}_re"]), float(row[f"{name}_im"]))
            assert sweep.trace(name)[-1] == pytest.approx(expected, rel=1e-7), row["file"]
    with pytest.raises(TableError, match=r"ex_12\.ts, line 3: holds H parameters"):
        read_touchstone(TOUCHSTONE / "ex_12.ts")
    sweep_files = [
        path for path in TOUCHSTONE.iterdir() if path.suffix not in (".md", ".txt", ".csv")
    ]
    assert len(sweep_files) == len(rows) + 1


def test_the_liquid_crystal_curve_imports():
    dac = Dac(11, (0, 10), drop_unmeasured=True)
    table, _ = imported(SURFACE / "phase_vs_voltage.csv", frequency_hz=60e9, dac=dac)
    assert np.abs(table.response) == pytest.approx(1)
    phase_deg = np.angle(table.response, deg=True) % 360
    assert phase_deg[[1, 2, 3, 5]] == pytest.approx([62, 227, 302, 339], abs=0.6)
    assert imported(SURFACE / "phase_vs_voltage.csv")[0].state_count == 1950


def test_background_and_gate_recover_the_steered_lobe(tmp_path):
    name = "az=42_el=0.s2p"
    beam, other = (SURFACE / f"steeringangle_{angle}" / name for angle in (46, 0))
    (tmp_path / "manifest.csv").write_text(f"file,state\n{beam},0\n{other},1")
    references = [SURFACE / f"steeringangle_{angle}" / name for angle in (0, 180)]
    (row,) = (r for r in rows_of(SURFACE / "derived_s21_59.996GHz.csv") if r["az_deg"] == "42")
    # The published gate has no taper, so the gated values agree less closely.
    for column, gate_s, within_db in [
        ("background_removed_db", None, 0.01),
        ("background_removed_gated_db", (4.5e-9, 7.5e-9), 0.5),
    ]:
        table, _ = imported(tmp_path, frequency_hz=59.996e9, background=references, gate_s=gate_s)
        level_db = 20 * np.log10(np.abs(unscaled(table)[0]))
        assert level_db == pytest.approx(float(row[column]), abs=within_db)
