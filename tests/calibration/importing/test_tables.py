import numpy as np
import pytest
from scipy.io import savemat

from dmactl_calibration.importing import Dac
from dmactl_fileio.sheets import write_sheet
from tests.calibration.importing.support import element, imported, unscaled

BIAS_V = np.array([0.0, 1, 2, 4, 9])
CURVE = element(BIAS_V)
DB, DEGREES = 20 * np.log10(np.abs(CURVE)), np.angle(CURVE, deg=True)
GAINS = np.array([[1, 0.9j, -0.8], [0.7, -0.6j, 0.5]])
EACH = GAINS[..., None] * CURVE


def save(path, columns):
    if path.suffix == ".mat":
        savemat(path, columns)
    else:
        write_sheet(path, list(columns), list(zip(*columns.values(), strict=True))[::-1])
    return path


def from_text(tmp_path, text, **options):
    (tmp_path / "a.csv").write_text(text.replace("|", "\n"))
    return imported(tmp_path / "a.csv", **options)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".mat"])
@pytest.mark.parametrize(
    "columns",
    [
        {"bias_v": BIAS_V, "re": CURVE.real, "im": CURVE.imag},
        {"Imag(S21)": CURVE.imag, "S21 Real": CURVE.real, "Voltage [mV]": 1000 * BIAS_V},
        {"V": BIAS_V, "S21 (dB)": DB, "Phase (deg)": DEGREES},
        {"Vtune": BIAS_V, "Insertion loss (dB)": -DB, "S21 phase (°)": DEGREES - 360},
        {"bias": BIAS_V, "mag_lin": np.abs(CURVE), "angle_rad": np.angle(CURVE)},
        {"bias": BIAS_V, "magnitude": np.abs(CURVE), "phase": DEGREES},
        {"bias": BIAS_V, "magnitude": DB - 3, "phase": DEGREES},
    ],
)
def test_every_form_of_a_curve_gives_the_same_table(tmp_path, columns, suffix):
    table, _ = imported(save(tmp_path / f"a{suffix}", columns))
    np.testing.assert_allclose(table.response, CURVE)
    assert table.bias_v.tolist() == BIAS_V.tolist()


def test_phase_alone_is_unwrapped_before_it_is_resampled(tmp_path):
    text = "phase_deg,code|100,0|-160,10|-60,20|40,30|140,40"
    table, warned = from_text(tmp_path, text, dac=Dac(41, (0, 4)))
    np.testing.assert_allclose(table.response, np.exp(1j * np.radians(100 + 10 * np.arange(41))))
    assert "equally strong" in warned and "jumps" not in warned
    assert "line 3: phase jumps by 170°" in from_text(tmp_path, "code,deg|0,0|3,170", dac=Dac(4))[1]


def test_headings_can_be_explained(tmp_path):
    text = "Vc,phase,T|0,0,20|1,3,21"
    table, warned = from_text(tmp_path, text, columns={"vc": "bias_v", "Phase": "phase_rad"})
    np.testing.assert_allclose(table.response, np.exp([0, 3j]))
    assert "ignored 'T'" in warned


def test_units_under_the_header_count(tmp_path):
    table, _ = from_text(tmp_path, "Bias,Magnitude,Phase|mV,dB,rad|0,0,0|500,-20,1")
    np.testing.assert_allclose(table.response, [1, 0.1 * np.exp(1j)])
    assert table.bias_v.tolist() == [0, 0.5]


def test_a_frequency_column_is_interpolated(tmp_path):
    text = "Freq (GHz),state,phase_deg|1,0,0|1,1,170|2,0,40|2,1,-150"
    table, _ = from_text(tmp_path, text, frequency_hz=1.5e9)
    np.testing.assert_allclose(np.angle(table.response, deg=True), [20, -170])
    assert from_text(tmp_path, "f_MHz,state,deg|900,0,0|900,1,9")[0].frequency_hz == 9e8


def long_form(first=0):
    strip, place, state = np.indices(EACH.shape).reshape(3, -1)
    places = {"strip": strip + first, "element": place + first, "bias_v": BIAS_V[state]}
    return places | {"re": EACH.real.ravel(), "im": EACH.imag.ravel()}


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("a.csv", long_form()),
        ("a.csv", long_form(first=1)),
        ("a.mat", long_form(first=1)),
        ("a.mat", {"response": EACH, "bias_v": BIAS_V}),
        ("a.mat", {"cal": {"S21": np.moveaxis(EACH, -1, 0), "V": BIAS_V[:, None], "by": "me"}}),
        ("a.mat", {"re": EACH.real, "im": EACH.imag, "V": np.broadcast_to(BIAS_V, EACH.shape)}),
    ],
)
def test_each_element_keeps_its_own_curve(tmp_path, name, columns):
    table, warned = imported(save(tmp_path / name, columns))
    np.testing.assert_allclose(table.response, EACH)
    assert table.bias_v.tolist() == BIAS_V.tolist()
    assert "--remove-guide" in warned


def test_matlab_axes_are_found_by_their_lengths(tmp_path):
    one_strip = save(tmp_path / "a.mat", {"S21": EACH[0].T, "V": BIAS_V})
    np.testing.assert_allclose(imported(one_strip)[0].response, EACH[:1])
    swept = save(tmp_path / "b.mat", {"S21": EACH[0], "V": BIAS_V, "f_GHz": [1, 2, 3]})
    np.testing.assert_allclose(unscaled(imported(swept, frequency_hz=2e9)[0]), EACH[0, 1])


def test_elements_measured_at_different_biases_need_resampling(tmp_path):
    text = "element,bias_v,deg|0,0,0|0,2,20|1,0,0|1,1,30|1,3,90"
    with pytest.raises(ValueError, match=r"line 4: this element has 3 readings.*resample"):
        from_text(tmp_path, text)
    table, _ = from_text(tmp_path, text, dac=Dac(3, (0, 2)))
    np.testing.assert_allclose(np.angle(table.response, deg=True), [[[0, 10, 20], [0, 30, 60]]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bias_v,re,im", "line 1: no rows"),
        ("bias_v,phase|0,0|1,3", "line 1: the phase could be in degrees or radians"),
        ("bias_v,mag,deg|0,0.5,0|1,3,9", "line 3: magnitude is 3; it could be linear or in dB"),
        ("bias_v,mag_lin,deg|0,-3,0|1,-4,9", "line 2: magnitude_linear is -3"),
        ("bias_v,mag_db|0,0|1,-3", "line 1: no response"),
        ("bias_v,re,deg|0,0,0|1,1,1", "line 1: re and im must both"),
        ("Vc,re,im|0,1,0|1,0,1", "line 1: no column gives the state.*'Vc'"),
        ("bias_v,re,im|0,1,0|1,1", "line 3: im is empty"),
        ("bias_v,deg|0,0|1,5|0,2", "line 4: bias_v 0 was already given by .*line 2"),
        ("state,deg|1,0|2,5", "line 2: state 1 comes where 0 should"),
        ("code,deg|0,0|1.5,5", "line 3: code 1.5 must be a whole number"),
        ("strip,element,code,deg|0,0,0,0|0,1,0,0|1,1,0,0", "nothing for strip 1, element 0"),
        ("strip,element,code,deg|0,0,0,0|,,1,0", "line 3: strip is empty"),
        ("f_hz,code,deg|1e9,0,0|2e9,0,0", "choose with --frequency-hz"),
        ("code,re,im|0,0,0|1,0,0", "every response is zero"),
        ("code,re,im|0,1,0", "one state"),
    ],
)
def test_a_doubtful_sheet_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"a.csv.*{message}"):
        from_text(tmp_path, text)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"x": CURVE}, "Not recognised: x"),
        ({"S21": DB, "V": BIAS_V}, "S21 is not complex"),
        ({"S21": CURVE, "V": BIAS_V[:3]}, "fits no axis"),
        ({"S21": np.outer(CURVE, CURVE), "V": BIAS_V}, "more than one axis"),
        ({"S21": EACH[0]}, "which axis is the state"),
        ({"deg": [0, np.nan], "V": [0, 1]}, r"deg\(2\) is not a finite"),
    ],
)
def test_a_doubtful_matlab_file_is_refused(tmp_path, variables, message):
    with pytest.raises(ValueError, match=f"a.mat.*{message}"):
        imported(save(tmp_path / "a.mat", variables))


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"# Created by Octave 8.4.0\n", "save -v7"), (b"", "damaged")],
)
def test_an_unreadable_matlab_file_says_why(tmp_path, content, message):
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        imported(tmp_path / "a.mat")
