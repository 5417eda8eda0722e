import pickle

import numpy as np
import pytest

from dmactl_calibration import TableError
from dmactl_calibration.importing.frequency import gated_value_at, value_at
from dmactl_calibration.importing.touchstone import read_touchstone

ROWS = "1 0.1 0 0 0.5 0.2 0 0.3 0\n2 0.1 0 -0.5 0 0.2 0 0.3 0\n"
CLEAN = "! résumé\n# GHz S RI R 50\n" + ROWS
VERSION_2 = "[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 2\n"


def read(tmp_path, content, name="a.s2p"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_touchstone(tmp_path / name)


SAVED_AS = {
    "clean": CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "latin-1": CLEAN.encode("latin-1"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(".", ","),
    "options in any order": "#ri r 50 s\n" + ROWS,
    "comments like a solver's": CLEAN + "! Gamma of the horn\n! Port Impedance unknown\n",
    "noise data": CLEAN + "1 0.7 0.6 69 0.4\n",
    "decibels": "# MHz S DB\n1e3 0 0 -6.020599913 90 0 0 0 0\n2e3 0 0 -6.020599913 180 0 0 0 0",
    "other order": VERSION_2 + "[Two-Port Data Order] 12_21\n[Begin Information]\nby me\n"
    "[End Information]\n[Network Data]\n1 0.1 0 0.2 0\n0 0.5 0.3 0\n"
    "2 0.1 0 0.2 0 -0.5 0 0.3 0\n[End]",
    "half a matrix": VERSION_2 + "[Two-Port Data Order] 21_12\n[Matrix Format] Lower\n"
    "[Network Data]\n1 0.1 0 0 0.5 0.3 0\n2 0.1 0 -0.5 0 0.3 0\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_sweep_reads_the_same_however_it_was_saved(tmp_path, form):
    sweep = read(tmp_path, SAVED_AS[form])
    assert sweep.frequency_hz.tolist() == [1e9, 2e9]
    np.testing.assert_allclose(sweep.trace("s21"), [0.5j, -0.5], atol=1e-9)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ROWS, "line 1: no option line"),
        ("# GHz S RI\n", "line 1: no data"),
        (CLEAN[:-8], "line 4: .*cut short"),
        ("# GHz S RI\n1 0.1 0\n2 0.1 0\n3 0.1 0\n", "line 2: .*number of ports"),
        (CLEAN + ROWS, "line 5: the frequency does not rise"),
        (CLEAN.replace("-0.5", "nan"), "line 4: 'nan' is not a number"),
        (CLEAN.replace("-0.5", "-0,5"), "line 4: commas and points"),
        (CLEAN.replace(" S ", " Z "), "line 2: holds Z parameters"),
        (CLEAN.replace("GHz", "THz"), "line 2: 'thz'"),
        (CLEAN + "# Hz S MA\n", "line 5: a second option line"),
        (VERSION_2 + "[Number of Frequencies] 3\n" + ROWS, "line 4: announces 3"),
        (VERSION_2 + "[Mixed-Mode Order] D1,2 C1,2\n" + ROWS, "line 4: mixed-mode"),
        (VERSION_2 + "[Reference] 50\n[Network Data]\n" + ROWS, "line 4: .*for each port"),
        (pickle.dumps({"s": 1}), "line 1"),
    ],
)
def test_a_damaged_sweep_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(TableError, match=f"a.s2p, {message}"):
        read(tmp_path, content)


def delayed(hz, delay_s):
    return np.exp(-2j * np.pi * hz * delay_s)


def test_interpolation_follows_a_cable_and_never_extrapolates():
    swept_hz = np.linspace(1e9, 2e9, 11)
    trace = delayed(swept_hz, 3e-9)
    for hz in (1e9, 1.234e9, 2e9):
        assert value_at(swept_hz, trace, hz, "a") == pytest.approx(delayed(hz, 3e-9))
    for hz in (0.9999e9, 2.0001e9):
        with pytest.raises(TableError, match="covers 1 to 2 GHz"):
            value_at(swept_hz, trace, hz, "a")


def test_a_gate_keeps_one_echo_and_rejects_a_far_stronger_one():
    swept_hz, hz = np.linspace(8e9, 12e9, 401), 10.123e9
    trace = 0.1j * delayed(swept_hz, 5.7e-9) + delayed(swept_hz, 1.1e-9)
    gated = gated_value_at(swept_hz, trace, hz, (4e-9, 8e-9), "a")
    assert gated == pytest.approx(0.1j * delayed(hz, 5.7e-9), rel=0.01)
    for hz, gate_s, message in [
        (8.1e9, (4e-9, 8e-9), "on each side"),
        (10e9, (8e-9, 4e-9), "stop after"),
        (10e9, (0, 200e-9), "repeats every 100 ns"),
    ]:
        with pytest.raises(TableError, match=message):
            gated_value_at(swept_hz, trace, hz, gate_s, "a")
