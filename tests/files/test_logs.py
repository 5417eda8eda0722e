"""Logs for `learn`, laid out as people write them, all give the same numbers."""

import numpy as np
import pytest
from scipy.io import savemat

from dmactl import Aperture
from dmactl.errors import InvalidError
from dmactl.files.logs import read_log

ONE_FEED = Aperture(strips=2, elements_per_strip=2, feeds=1)
TWO_FEEDS = Aperture(strips=2, elements_per_strip=2)
STATES = np.array([[0, 1, 1, 0], [1, 1, 0, 1], [0, 0, 0, 1]]).reshape(3, 2, 2)
POWERS = np.array([[-50.5, -61], [np.nan, -62], [-53, -63.25]])
GAINS = np.arange(24).reshape(3, 2, 2, 2) * (1 - 0.5j)  # [pattern][tone][receiver][feed]
NAMES = ["desk", "door"]
READINGS = "pattern,desk_dbm,door_dbm\n1,-50.5,-61\n2,,-62\n3,-53,-63.25\n"


def written(tmp_path, text, name="log.csv"):
    (path := tmp_path / name).write_text(text, encoding="utf-8")
    return path


def assert_holds_the_powers(log):
    assert log.names == NAMES
    assert np.array_equal(log.states, STATES)
    assert np.array_equal(log.power_dbm, POWERS, equal_nan=True)


@pytest.mark.parametrize(
    "text",
    [
        "states,desk_dbm,door_dbm\n0110,-50.5,-61\n1101,NaN,-62\n0001,-53,-63.25\n",
        "Run\nbits;desk (dBm);door (dBm)\n[0 1 1 0];-50,5;-61\n1 1 0 1;-inf;-62\n00 01;-53;-63,25",
        "config,rssi_dbm_desk,rssi_dbm_door\n0x6,-50.5,-61\n!0xD,n/a,-62\n0x1,-53,-63.25\n",
        "e1,e2,e3,e4,desk dBm,door dBm\n0,1,1,0,-50.5,-61\n1,1,0,1,,-62\n0,0,0,1,-53,-63.25\n",
        "pattern,states,receiver,RSSI\na,0110,desk,-50.5\nb,1101,door,-62\nc,0001,desk,-53\n"
        "a,,door,-61\nc,,door,-63.25\n",
    ],
)
def test_long_and_wide_sheets_of_powers(tmp_path, text):
    log = read_log(written(tmp_path, text), ONE_FEED)
    assert_holds_the_powers(log)
    assert "1 reading of 6 missing" in log.notices[-1]


@pytest.mark.parametrize("layout", ["long", "numbered", "in order", "npz"])
def test_patterns_may_be_in_a_file_of_their_own(tmp_path, layout):
    rows = [f"{p + 1},{s},{e},{state}" for (p, s, e), state in np.ndenumerate(STATES)]
    texts = {
        "long": "\n".join(["pattern,strip,element,state", *rows]),
        "numbered": "pattern,states\n3,0001\n2.0,1101\n001,0110\n9,1111",
        "in order": "state_0,state_1,state_2,state_3\n0,1,1,0\n1,1,0,1\n0,0,0,1",
    }
    if layout == "npz":
        np.savez(patterns := tmp_path / "patterns.npz", states=STATES)
    else:
        patterns = written(tmp_path, texts[layout], "patterns.csv")
    log = read_log(written(tmp_path, READINGS), ONE_FEED, patterns=patterns)
    assert_holds_the_powers(log)
    assert any("patterns not used: '9'" in each for each in log.notices) == (layout == "numbered")


@pytest.mark.parametrize("layout", ["long", "by feed", "by receiver", "polar", "text"])
def test_complex_sheets_with_tones(tmp_path, layout):
    header, cells = {
        "long": ("receiver,feed,re,im", lambda g, r, f: [NAMES[r], f, g[r, f].real, g[r, f].imag]),
        "by feed": (
            "receiver,re_1,im_1,re_2,im_2",
            lambda g, r, f: f and [NAMES[r], *g[r].view(float)],
        ),
        "by receiver": (
            "feed,desk_re,desk_im,door_re,door_im",
            lambda g, r, f: not r and [f + 1, *g[:, f].copy().view(float)],
        ),
        "polar": (
            "rx,feed,magnitude_db,phase_deg",
            lambda g, r, f: [
                NAMES[r],
                f,
                20 * np.log10(abs(g[r, f]) + 1e-30),
                np.angle(g[r, f], deg=True),
            ],
        ),
        "text": (
            "user,feed,received",
            lambda g, r, f: [NAMES[r], f, str(g[r, f]).replace("j", "i")],
        ),
    }[layout]
    lines = [f"states,offset_hz,{header}"]
    for pattern, tone, receiver, feed in np.ndindex(GAINS.shape):
        if row := cells(GAINS[pattern, tone], receiver, feed):
            states = "".join(map(str, STATES[pattern].ravel()))
            lines.append(",".join(map(str, [states, tone * 2e6 - 1e6, *row])))
    log = read_log(written(tmp_path, "\n".join(lines)), TWO_FEEDS)
    assert (log.names, log.offsets_hz, log.notices) == (NAMES, [-1e6, 1e6], [])
    assert log.received == pytest.approx(GAINS)


def test_repeats_and_precoders_are_kept_and_other_columns_are_named(tmp_path):
    text = (
        "time,states,tx_dbm,power_dbm,precoder_re_0,precoder_im_0,precoder_re_1,precoder_im_1\n"
        "1,0110,9,-50,1,0,0,1\n2,0110,9,-51,1,0,0,1\n3,0110,9,-70,1,0,0,-1\n"
    )
    log = read_log(written(tmp_path, text), TWO_FEEDS, ["desk"])
    assert log.power_dbm.tolist() == [[-50], [-51], [-70]]
    assert log.precoders.tolist() == [[1, 1j], [1, 1j], [1, -1j]]
    assert "columns not used: 'time', 'tx_dbm'" in log.notices[0]


def test_names_pick_among_a_files_receivers(tmp_path):
    np.savez(path := tmp_path / "log.npz", states=STATES, power_dbm=POWERS, names=NAMES, note=1)
    log = read_log(path, ONE_FEED, ["door"])
    assert log.arguments().keys() == {"names", "states", "power_dbm"}
    assert log.power_dbm.ravel().tolist() == [-61, -62, -63.25]
    assert [each.partition(": ")[2] for each in log.notices] == [
        "variables not used: 'note'",
        "receivers not used: 'desk'",
    ]


@pytest.mark.parametrize("pattern_last", [False, True])
def test_matlab_files_with_the_pattern_first_or_last(tmp_path, pattern_last):
    def arranged(array):
        return np.moveaxis(array, 0, -1) if pattern_last else array

    names, path = np.array(NAMES, dtype=object), tmp_path / "log.mat"
    savemat(
        path,
        {"log": {"states": arranged(STATES * 1.0), "power_dbm": arranged(POWERS), "names": names}},
    )
    assert_holds_the_powers(log := read_log(path, ONE_FEED))
    assert len(log.notices) == 2 * pattern_last
    flat, one = arranged(STATES.reshape(3, 4) > 0), arranged(GAINS[:, :, :1])
    savemat(path, {"States": flat, "received": one, "offsets_hz": [0, 5], "shared_clock": False})
    log = read_log(path, TWO_FEEDS, ["desk"])
    assert (log.offsets_hz, log.shared_clock) == ([0, 5], False)
    assert np.array_equal(log.states, STATES) and np.array_equal(log.received, GAINS[:, :, :1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("states,power_dbm\n110,-50\n", "line 2: states '110' must be 4 whole numbers"),
        ("states,power_dbm\n0110,loud\n", "line 2: power_dbm 'loud' is not a number"),
        ("states,power_dbm\n0110,-50\n,-51\n", "line 3: the states are missing"),
        ("states,power_dbm\n", "holds no readings"),
        ("states,power\n0110,-50\n", "no readings found.*'power'"),
        ("e0,e1,e2,power_dbm\n0,1,1,-50\n", "state_3 is missing"),
        ("e0,e1,e2,e3,power_dbm\n0,1,0.5,0,-50\n", "line 2: state_2 must be a state"),
        ("pattern,states,dbm\n1,0110,-50\n1,0111,-50\n", "line 3: .* other states on line 2"),
        ("pattern,power_dbm\n1,-50\n", "give the patterns once"),
        ("states,power_dbm,re,im\n0110,-50,1,0\n", "given twice"),
        ("states,re,im\n0110,1,0\n", "with 2 feeds, gains need a column feed"),
        ("states,feed,re,im\n0110,3,1,0\n", "line 2: feed must be 0 to 1"),
        ("states,power_dbm\n0110,-50\n", "1 receiver without a name"),
    ],
)
def test_a_sheet_that_cannot_be_read_names_its_line_and_cause(tmp_path, text, message):
    with pytest.raises(InvalidError, match=message):
        read_log(written(tmp_path, text), TWO_FEEDS)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"power_dbm": POWERS}, "needs states; it holds 'power_dbm'"),
        ({"states": STATES}, "exactly one of received and power_dbm"),
        ({"states": STATES, "power_dbm": POWERS[:2]}, r"must be \[pattern\]\[receiver\], here \[3"),
        ({"states": STATES, "received": POWERS}, "must be complex"),
        ({"states": STATES - 0.5, "power_dbm": POWERS}, "whole numbers"),
        ({"states": np.array([{}]), "power_dbm": POWERS}, "made of Python objects"),
    ],
)
def test_arrays_that_cannot_be_read_name_their_cause(tmp_path, variables, message):
    np.savez(path := tmp_path / "log.npz", **variables)
    with pytest.raises(InvalidError, match=message):
        read_log(path, ONE_FEED, NAMES)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "log.csv").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(InvalidError, match="limit of 512 MB"):
        read_log(tmp_path / "log.csv", Aperture())
