import numpy as np
import pytest

from dmactl_calibration.importing import Dac
from tests.calibration.importing.support import SWEPT_HZ, element, imported, unscaled, write_s2p

BIAS_V = [0, 0.5, 1.5, 2, 3, 4, 5.5, 7, 10]


@pytest.fixture
def folder(tmp_path):
    for bias_v in BIAS_V:
        write_s2p(tmp_path / f"V{bias_v}.s2p", 0.1 * element(bias_v))
    (tmp_path / "._V0.s2p").write_bytes(b"\0\5\26\7")
    (tmp_path / "notes.txt").write_text("not a sweep")
    return tmp_path


def test_states_follow_the_bias_and_the_strongest_is_one(folder):
    table, warned = imported(folder, frequency_hz=10.01e9)
    assert table.bias_v.tolist() == BIAS_V
    np.testing.assert_allclose(table.response, element(BIAS_V))
    assert (table.frequency_hz, table.aperture) == (10.01e9, None)
    assert table.notes["peak_gain_db"] == pytest.approx(-20)
    assert folder.name in table.origin and table.created
    assert "no codes" in warned


@pytest.mark.parametrize("span", [(0, 10), (10, 0), (1, 4)])
def test_resampling_follows_the_element_between_readings(folder, span):
    table, warned = imported(folder, frequency_hz=10e9, dac=Dac(64, span))
    assert table.codes.tolist() == list(range(64))
    np.testing.assert_allclose(table.bias_v, np.linspace(*span, 64))
    true = element(table.bias_v)
    straight = np.interp(table.bias_v, BIAS_V, element(BIAS_V))
    assert np.abs(10 * unscaled(table) - true).max() < 0.5 * np.abs(straight - true).max()
    assert not warned


def test_levels_beyond_the_data_are_refused_or_dropped_with_their_codes_kept(folder):
    with pytest.raises(ValueError, match=r"0 to 10, .* -4 to 12.*only the 11 levels"):
        imported(folder, frequency_hz=10e9, dac=Dac(17, (-4, 12)))
    table, _ = imported(folder, frequency_hz=10e9, dac=Dac(17, (-4, 12), drop_unmeasured=True))
    assert table.codes.tolist() == list(range(4, 15))
    assert table.bias_v.tolist() == list(range(11))


def test_a_background_and_an_echo_are_removed(tmp_path):
    def path(delay_s):
        return np.exp(-2j * np.pi * SWEPT_HZ * delay_s)

    for bias_v in (0, 4):
        echo = (1 + bias_v) * 0.05 * path(14e-9)
        write_s2p(tmp_path / f"{bias_v}V.s2p", 0.1 * element(bias_v) * path(5e-9) + 0.5 + echo)
    empty = [write_s2p(tmp_path / f"empty{n}.s2p", level) for n, level in enumerate((0.3, 0.7))]
    table, _ = imported(tmp_path, frequency_hz=10e9, background=empty)
    np.testing.assert_allclose(unscaled(table), 0.1 * element([0, 4]) + [0.05, 0.25])
    table, _ = imported(tmp_path, frequency_hz=10e9, background=empty, gate_s=(2e-9, 8e-9))
    np.testing.assert_allclose(unscaled(table), 0.1 * element([0, 4]), rtol=0.01)


def test_a_manifest_overrides_the_names(folder):
    (folder / "Manifest.csv").write_text(
        "Run 2\nCode;File;Bias (mV)\n9;v4.S2P;250\n3;.\\V0.s2p;0\n"
    )
    table, warned = imported(folder, frequency_hz=10e9)
    assert (table.codes.tolist(), table.bias_v.tolist()) == ([3, 9], [0, 0.25])
    np.testing.assert_allclose(table.response, element([0, 4]))
    assert "left out 7 files" in warned


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("V0.s2p,0\nV9.s2p,1", "line 3: there is no file 'V9.s2p'"),
        ("V0.s2p,0\nV0.s2p,1", "line 3: .*already listed on line 2"),
        ("V0.s2p,0\nV2.s2p,", "line 3: bias_v is empty"),
        ("V0.s2p,0\nV2.s2p,0", "line 3: bias_v 0 was already given by .*line 2"),
    ],
)
def test_a_wrong_manifest_names_its_line(folder, rows, message):
    (folder / "list.csv").write_text(f"file,bias_v\n{rows}")
    with pytest.raises(ValueError, match=message):
        imported(folder, frequency_hz=10e9, manifest=folder / "list.csv")


def test_the_parameter_is_chosen(folder):
    assert unscaled(imported(folder, frequency_hz=10e9, parameter="s11")[0]) == pytest.approx(0.25)
    for parameter, message in [("S12", "not measured"), ("S31", "has no S31"), ("x", "not an S-")]:
        with pytest.raises(ValueError, match=message):
            imported(folder, frequency_hz=10e9, parameter=parameter)


@pytest.mark.parametrize(
    ("name", "differences", "message"),
    [
        ("V4.0.s2p", {}, "bias_v 4 was already given"),
        ("V8.s2p", {"ohm": 75}, "reference impedance"),
        ("V8.s2p", {"swept_hz": SWEPT_HZ[:5]}, "V8.s2p: covers 9 to 9.2 GHz"),
    ],
)
def test_a_file_that_does_not_belong_is_named(folder, name, differences, message):
    write_s2p(folder / name, 0.1, **differences)
    with pytest.raises(ValueError, match=message):
        imported(folder, frequency_hz=10e9)


def test_a_background_on_another_grid_is_refused(folder):
    empty = write_s2p(folder / "empty.s2p", 0.1, SWEPT_HZ + 1e6)
    with pytest.raises(ValueError, match="same frequencies"):
        imported(folder, frequency_hz=10e9, background=[empty])
