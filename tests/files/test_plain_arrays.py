"""Codebooks, channels and received matrices as bare arrays."""

import re

import numpy as np
import pytest
from scipy.io import savemat

from dmactl.cli.users import gather_users
from dmactl.errors import InvalidError
from dmactl.files.beams import Layout, read_beams
from dmactl.files.measurements import read_received
from dmactl.files.plain_arrays import Choice
from dmactl.files.users import ChannelLayout
from dmactl.testbed.backends.wiring_file import read_wires
from dmactl_calibration import CalibrationTable
from dmactl_fileio.notices import FileWarning

pytestmark = pytest.mark.filterwarnings("ignore::dmactl_fileio.notices.FileWarning")
APERTURE = {"strips": 2, "elements_per_strip": 4}


def complexes(*shape):
    return (1 + 2j) * np.arange(1, 1 + np.prod(shape)).reshape(shape)


def users_in(path, **choice):
    return gather_users(
        [], path, {"sinr_db": 10}, ChannelLayout(lambda: APERTURE, Choice(**choice))
    )


def test_channels_are_found_by_the_lengths_of_their_axes(tmp_path):
    channels = complexes(3, 2, 4)
    for saved in (channels, channels.transpose(2, 1, 0), channels.reshape(3, 8).T):
        savemat(tmp_path / "a.mat", {"G": saved, "sinr_db": [1, 2, 3], "note": "x"})
        with pytest.warns(FileWarning, match="not used: 'note'"):
            users = users_in(tmp_path / "a.mat")
        np.testing.assert_array_equal([user.channel for user in users], channels)
        assert [user.sinr_db for user in users] == [1, 2, 3]
    np.savez(tmp_path / "a.npz", H=complexes(5, 2, 4), offsets_hz=np.arange(5) * 1e6)
    assert users_in(tmp_path / "a.npz")[0].channel.shape == (5, 2, 4)


def test_equal_lengths_need_the_order_and_each_one_offered_works(tmp_path):
    np.save(tmp_path / "a.npy", channels := complexes(2, 2, 4))
    with pytest.raises(InvalidError, match="do not tell") as refusal:
        users_in(tmp_path / "a.npy")
    orders = re.findall(r"--axes (\S+)", str(refusal.value))
    for axes, expected in zip(orders, (channels, channels.swapaxes(0, 1)), strict=True):
        found = [user.channel for user in users_in(tmp_path / "a.npy", axes=axes)]
        np.testing.assert_array_equal(found, expected)


def test_received_matrices_keep_their_generation_and_find_their_tones(tmp_path):
    np.savez(tmp_path / "a.npz", Y=np.moveaxis(received := complexes(5, 2, 2), 0, 2), generation=3)
    found, generation = read_received(tmp_path / "a.npz")
    assert (found == received).all() and generation == 3
    np.save(tmp_path / "a.npy", received[0])
    assert (read_received(tmp_path / "a.npy", Choice(axes="stream,user"))[0] == received[0].T).all()
    np.save(tmp_path / "a.npy", received[:2])
    with pytest.raises(InvalidError, match="--axes tone,user,stream"):
        read_received(tmp_path / "a.npy")
    (tmp_path / "a.csv").write_text("user,stream,received,generation\n0,0,3e-4-1e-4i,7\n")
    assert read_received(tmp_path / "a.csv") == (3e-4 - 1e-4j, 7)


def test_a_received_matrix_is_found_in_a_workspace_and_must_be_complex(tmp_path):
    savemat(tmp_path / "a.mat", {"i": 1j, "H": complexes(2, 8), "Y": complexes(2, 2)})
    assert (read_received(tmp_path / "a.mat")[0] == complexes(2, 2)).all()
    np.save(tmp_path / "dbm.npy", [[-40.0, -60], [-61, -42]])
    with pytest.raises(InvalidError, match="2 × 2 real"):
        read_received(tmp_path / "dbm.npy")
    (tmp_path / "a.json").write_text('{"received": {"re": [[1]], "im": [[0]]}, "gen": 3}')
    with pytest.warns(FileWarning, match="keys not used: 'gen'"):
        read_received(tmp_path / "a.json")


@pytest.mark.parametrize("header", ["", "# measured today", "H_1,H_2"])
def test_complex_matrices_are_read_as_matlab_writes_them_to_text(tmp_path, header):
    def written(matrix):
        rows = [",".join(f"{z.real:g}{z.imag:+g}i" for z in row) for row in matrix]
        (tmp_path / "a.csv").write_text("\n".join([header, *rows]))
        return tmp_path / "a.csv"

    assert (read_received(written(complexes(2, 2)))[0] == complexes(2, 2)).all()
    users = users_in(written(complexes(2, 8).T))
    np.testing.assert_array_equal([user.channel for user in users], complexes(2, 2, 4))


def test_the_name_of_a_codebook_gives_its_unit_and_phases_are_no_volts(tmp_path):
    def beams_in(values=None, **arrays):
        np.savez(tmp_path / "a.npz", **arrays)
        status = {"aperture": APERTURE, "table": {"has_bias": True}}
        return read_beams(tmp_path / "a.npz", Layout(lambda: status, Choice(), values))

    np.testing.assert_array_equal(beams_in(Vb_mV=np.full((2, 4), 1500))[0].bias_v, 1.5)
    for name in ("phases", "bias_mA"):
        with pytest.raises(InvalidError, match="holds no codes, states or volts"):
            beams_in(**{name: np.full((2, 4), 1.5)})
    np.testing.assert_array_equal(beams_in("codes", phases=np.ones((2, 4)))[0].codes, 1)
    with pytest.raises(InvalidError, match="is in A, not in volts"):
        beams_in("volts", bias_mA=np.ones((2, 4)))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("gain,offset\n,,,dB,V", "line 2: gain is in dB"),
        ("gain,offset\n,,,,(mV)", "line 2: offset_v is in .mV.; give it in volts"),
        ("gain,offset (-V)", "minus sign"),
    ],
)
def test_the_units_and_signs_of_a_wiring_file_are_not_passed_over(tmp_path, columns, message):
    (tmp_path / "w.csv").write_text(f"strip,element,output,{columns}\n0,0,0,3,300\n")
    with pytest.raises(ValueError, match=message):
        read_wires(tmp_path / "w.csv")


def test_a_codebook_in_volts_or_codes_becomes_beams(tmp_path, start_daemon):
    table = CalibrationTable(np.exp([0, 1j, 2j]), codes=[0, 2, 4], bias_v=[0, 1, 2])
    table.save(tmp_path / "table.npz")
    client = start_daemon(
        aperture=APERTURE, calibration={"table": str(tmp_path / "table.npz")}
    ).client
    states, path = np.arange(24).reshape(3, 2, 4) % 3, tmp_path / "book.npy"

    def stored(patterns, **options):
        np.save(path, patterns)
        names = [beam["name"] for beam in client.import_beams(path, replace=True, **options)]
        assert names == ["book/0", "book/1", "book/2"]
        return [client.apply_beam(name).states for name in names]

    with pytest.warns(FileWarning, match="up to 0.2 V away"):
        np.testing.assert_array_equal(stored(0.9 * states.transpose(1, 2, 0)), states)
    with pytest.raises(InvalidError, match="--values codes or --values volts"):
        stored(2 * states)
    np.testing.assert_array_equal(stored(2 * states, values="codes"), states)
    with pytest.raises(InvalidError, match="is 4 V, but the table in force covers 0 to 2 V"):
        stored(2 * states, values="volts")
    np.savetxt(tmp_path / "one.txt", states[0].ravel())
    client.import_beams(tmp_path / "one.txt", values="volts")
    np.testing.assert_array_equal(client.apply_beam("one/0").states, states[0])


def test_a_wiring_files_unused_numbers_are_a_warning_in_status(tmp_path, start_daemon):
    (tmp_path / "w.csv").write_text("strip,element,output,amplification,note\n0,0,0,3,red\n")
    board = {"driver": "native", "address": str(tmp_path / "no-port"), "outputs": 8}
    backend = {"kind": "hardware", "wiring": str(tmp_path / "w.csv"), "boards": [board]}
    daemon = start_daemon(aperture={"strips": 1, "elements_per_strip": 1}, backend=backend)
    (warning,) = [each for each in daemon.client.status()["warnings"] if "w.csv" in each]
    assert "'amplification'" in warning and "'note'" not in warning
