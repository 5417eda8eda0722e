"""What stands above, beside and behind a heading can change its meaning."""

import shlex

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from tests.calibration.importing.support import imported, unscaled

RIGHT = 10 ** (np.array([-1, -6]) / 20) * np.exp(1j * np.radians([150, 20]))
TWO_TRACES = "0,-15,0,-1,150|5,-16,40,-6,20"


def sheet(folder, text, name="a.csv"):
    (folder / name).write_text(text.replace("|", "\n").replace("!", "|"), encoding="utf-8")
    return folder / name


@pytest.mark.parametrize(
    "text",
    [
        f"Bias (V),S11 (dB),Phase (deg),S21 (dB),Phase (deg)|{TWO_TRACES}",
        f",S11,,S21,|Bias (V),Mag (dB),Phase (deg),Mag (dB),Phase (deg)|{TWO_TRACES}",
        f",S11,S11,S21,S21|Bias,Mag,Phase,Mag,Phase|V,dB,deg,dB,deg|{TWO_TRACES}",
        "Bias (V),S11 (dB),Phase (deg)|0,-1,150|5,-6,20",
        "mV,dB,deg|Bias,Mag,Phase|0,-1,150|5000,-6,20",
        "mV,,|Bias,Mag (dB),Phase (deg)|0,-1,150|5000,-6,20",
        "Bias,Magnitude,Phase|0 V,-1 dB,150 deg|5 V,-6 dB,20 deg",
        "Board,S21|Bias (V),Mag (dB),Phase (deg)|0,-1,150|5,-6,20",
        ",0V,,5V,|Freq (GHz),Mag (dB),Phase (deg),Mag (dB),Phase (deg)|10,-1,150,-6,20",
    ],
)
def test_each_part_goes_with_its_own_trace_and_unit(tmp_path, text):
    table, _ = imported(sheet(tmp_path, text), frequency_hz=10e9)
    assert table.bias_v.tolist() == [0, 5]
    np.testing.assert_allclose(unscaled(table), RIGHT)


def test_a_trace_that_the_labels_rule_out_is_refused(tmp_path):
    source = sheet(tmp_path, ",S11,|Bias (V),Mag (dB),Phase (deg)|0,-1,150|5,-6,20")
    with pytest.raises(ValueError, match="has no S21, but 'S11'"):
        imported(source, parameter="S21")


def test_a_heading_that_comes_twice_is_refused_until_one_is_chosen(tmp_path):
    source = sheet(tmp_path, "Bias (V),Phase (deg),Mag (dB),Phase (deg)|0,3,-1,150|5,9,-6,20")
    with pytest.raises(ValueError, match="both give phase_deg"):
        imported(source)
    for columns in ({"Phase (deg) 2": "phase_deg"}, {"Phase (deg)": "ignore"}):
        np.testing.assert_allclose(unscaled(imported(source, columns=columns)[0]), RIGHT)


@pytest.mark.parametrize(
    ("name", "text", "warning"),
    [
        ("a.csv", "V,S21 (dB),S11 (dB),Phase (deg)|0,-1,-9,150|5,-6,-9,20", "follows 'S11 (dB)'"),
        ("a.csv", "# bias in mV|bias,phase_deg|0,150|50,20", "--column bias=bias_mv"),
        ("a.csv", "# Frequency: 5.8 GHz|bias_v,phase_deg|0,150|5,20", "says 5.8 GHz"),
        ("cell_5p8GHz.csv", "bias_v,phase_deg|0,150|5,20", "says 5.8 GHz"),
        ("a.csv", "Bias (V),!S21!²,Phase (deg)|0,0.8,150|5,0.2,20", "ignored '|S21|²'"),
    ],
)
def test_a_doubt_is_told(tmp_path, name, text, warning):
    assert warning in imported(sheet(tmp_path, text, name), frequency_hz=10e9)[1]


def test_titles_that_agree_raise_no_doubt(tmp_path):
    text = "# 10 GHz, steps of 50 mV, IF 1 MHz|bias,code,re,im|0,0,1,0|5,1,0,1"
    assert not imported(sheet(tmp_path, text), frequency_hz=10e9)[1]


@pytest.mark.parametrize(
    ("headings", "meaning"),
    [
        ("Code (hex),phase_deg", "code"),
        ("Bias (x0.1 V),phase_deg", "bias_v"),
        ("Phase lag (deg),bias_v", "phase_deg"),
    ],
)
def test_no_remedy_takes_a_qualified_column_as_it_stands(tmp_path, headings, meaning):
    source = sheet(tmp_path, f"{headings}|20,30|80,90")
    with pytest.raises(ValueError) as refusal:
        imported(source)
    assert "--column" not in str(refusal.value)
    assert "as they stand" in imported(source, columns={headings.split(",")[0]: meaning})[1]


def test_an_enas_pair_of_columns_is_offered_as_a_pair(tmp_path):
    for name, row in (("0V.csv", "1,0"), ("5V.csv", "0,1")):
        sheet(tmp_path, f"Frequency, Formatted Data, Formatted Data|9e9,{row}|1e10,{row}", name)
    with pytest.raises(ValueError) as refusal:
        imported(tmp_path, frequency_hz=10e9)
    words = shlex.split(str(refusal.value).partition("; give ")[2].partition(", or")[0])
    table, _ = imported(
        tmp_path, frequency_hz=10e9, columns=dict(w.split("=") for w in words[1::2])
    )
    np.testing.assert_allclose(table.response, [1, 1j])


@pytest.mark.parametrize(("shown", "bias_v"), [('0" mV"', 5), ('0.0,"mV"', 5000), ('0" V"', 5000)])
def test_a_unit_in_a_cells_format_counts_unless_the_format_scales_it(tmp_path, shown, bias_v):
    book = openpyxl.Workbook()
    for row in (["bias", "phase_deg"], [0, 150], [5000, 20]):
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = shown
    book.save(tmp_path / "a.xlsx")
    assert imported(tmp_path / "a.xlsx")[0].bias_v.tolist() == [0, bias_v]


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_a_unit_in_a_variable_of_its_own_counts(tmp_path, suffix):
    variables, path = {"bias": [0, 5000], "bias_unit": "mV", "S21": RIGHT}, tmp_path / f"a{suffix}"
    savemat(path, variables) if suffix == ".mat" else np.savez(path, **variables)
    assert imported(path)[0].bias_v.tolist() == [0, 5]
