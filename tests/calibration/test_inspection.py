import numpy as np
import pytest

from dmactl.testbed.fitting import fit_warnings
from dmactl_calibration import CalibrationTable
from dmactl_calibration.inspection import summarise
from dmactl_calibration.network import Network
from dmactl_calibration.plots import plot_table

LORENTZIAN = 1j / (1 - 1j * np.linspace(-3, 3, 13))


@pytest.fixture
def faulty():
    response = np.exp(1j * np.arange(6).reshape(2, 3, 1)) * LORENTZIAN
    response[0, 1], response[1, 2] = 0, 0.01
    notes = {"fit_error_db": -38.0, "dead_elements": [[0, 1]], "stuck_elements": [[1, 2]]}
    return CalibrationTable(response, bias_v=np.arange(13), origin="$a_b_c$", notes=notes)


def test_figures_match_the_closed_form_and_leave_out_faulty_elements(faulty):
    summary = summarise(faulty)
    span_deg = 2 * np.degrees(np.arctan(3))
    assert list(summary["phase_span_deg"].values()) == pytest.approx([span_deg] * 3)
    assert summary["loss_db"] == pytest.approx([0, 10], abs=1e-9)
    assert {name: summary[name] for name in faulty.notes} == faulty.notes


def test_a_table_of_the_whole_aperture_shows_its_coupling():
    exchange = [[0, 0.5j, 0.05], [0.5j, 0, 0.25], [0.05, 0.25, 0]]
    network = Network(exchange, np.ones((3, 1)), np.ones(3), np.ones(3))
    table = CalibrationTable([[[0.04, 0], [1, 0], [0.16, 0]]], network=network)
    assert (summarise(table)["coupled"], summarise(table)["model"]) == (True, "aperture")
    axes = {each.get_title(): each for each in plot_table(table).axes}
    shown = axes["Coupling to strip 0, element 1 (dB)"].images[0].get_array()
    np.testing.assert_allclose(shown.filled(np.nan), [[-20, np.nan, -20]])


def test_an_off_state_has_no_phase_and_no_finite_loss():
    summary = summarise(CalibrationTable.ideal(4))
    assert summary["phase_span_deg"]["median"] == pytest.approx(90)
    assert summary["loss_db"] == pytest.approx([0, 3.0103], abs=1e-4)
    assert summary["has_off_state"] and summary["dead_elements"] is None


def test_the_plot_puts_lorentzian_elements_on_the_circle_and_marks_faults(faulty):
    axes = {each.get_title(): each for each in plot_table(faulty).axes}
    *curves, _circle = axes["Locus and Lorentzian circle (dashed)"].lines
    assert len(curves) == 4
    for curve in curves:
        np.testing.assert_allclose(curve.get_xydata() @ [1, 1j], LORENTZIAN, atol=1e-9)
    assert axes["Amplitude"].lines[0].get_ydata()[[0, 6]] == pytest.approx([-10, 0], abs=1e-9)
    marks = axes["Phase span (°)"].collections
    assert {each.get_label(): each.get_offsets().tolist() for each in marks} == {
        "dead": [[1, 0]],
        "stuck": [[2, 1]],
    }


def test_a_poor_fit_does_not_blame_a_probes_position():
    notes = {"probes_agree": False, "probe_offsets_m": [0.002, 0.003]}
    good, poor = (
        " ".join(fit_warnings(CalibrationTable([1j], notes=notes | {"fit_error_db": error_db})))
        for error_db in (-39.0, -18.0)
    )
    assert "5.0 mm" in good and "echoes" not in good
    assert "echoes" in poor and " mm" not in poor
