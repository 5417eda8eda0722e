"""Wiring files, and the boards' entries in the configuration."""

import numpy as np
import pytest

from dmactl.config import load_config
from dmactl.errors import InvalidError
from dmactl.testbed.backends.hardware import HardwareBackend
from tests.support import FIXTURES
from tests.testbed.benches import BOARDS, SCPI, config_of, native

TWO = native("left", 4, full_scale_v=5.0), BOARDS["qdac2"] | {"name": "right"}
HEADER = "strip,element,board,output\n"
GOOD = ["0,0,left,3", "0,1,right,24", "1,0,right,1", "1,1,left,0"]


def test_the_stored_wiring_file_sends_each_element_to_its_output(bench):
    emulation, backend = bench(*TWO, shape=(2, 2), wiring=str(FIXTURES / "wiring.csv"))
    backend.open()
    backend.write(np.zeros((2, 2), dtype=int), np.array([[2.5, 7.0], [3.0, 1.25]]))
    assert emulation.boards["left"].outputs.tolist() == [64, 0, 0, 128]
    assert emulation.boards["right"].outputs.tolist() == [3.0] + [0] * 22 + [4.0]


def test_a_file_as_a_european_spreadsheet_saves_it(bench, tmp_path):
    text = "Wiring, rev. B\n\nChannel;Notes;Element;Strip;Gain\n2;x;0;0;2,5\n1;;1;0;\n7;;;;\n"
    (tmp_path / "w.csv").write_text(text, encoding="utf-16", newline="\r\n")
    emulation, backend = bench("qdac2", shape=(1, 2), wiring=str(tmp_path / "w.csv"))
    backend.open()
    backend.write(np.zeros((1, 2), dtype=int), np.array([[5.0, 1.0]]))
    assert emulation.boards["board0"].outputs[:3].tolist() == [1, 2, 0]


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("0,0,left,0", "line 5: strip 0, element 0 is already wired in line 2"),
        ("1,1,LEFT,3", "line 5: output 3 of left is already used in line 2"),
        ("1,1,left,4", "line 5: left has no output 4; its outputs are 0 to 3"),
        ("1,1,right,0", "line 5: right has no output 0; its outputs are 1 to 24"),
        ("1,1,middle,0", "line 5: there is no board 'middle'; the boards are left, right"),
        ("1,1,,0", "line 5: the board is not named"),
        ("1,2,left,0", "line 5: there is no strip 1, element 2"),
        ("1,-1,left,0", "line 5: there is no strip 1, element -1"),
        ("1,1,left,", "line 5: output is empty"),
        (",1,left,0", "line 5: strip is empty"),
        ("1,1,left,0.5", "line 5: output '0.5' must be a whole number"),
        ("", "strip 1, element 1 has no row"),
    ],
)
def test_a_bad_row_is_refused_by_its_line(tmp_path, last, message):
    (tmp_path / "w.csv").write_text(HEADER + "\n".join([*GOOD[:3], last]))
    with pytest.raises(InvalidError) as refusal:
        HardwareBackend(config_of(*TWO, shape=(2, 2), wiring=str(tmp_path / "w.csv")))
    assert message in str(refusal.value)
    assert "w.csv" in str(refusal.value)


@pytest.mark.parametrize("column", ["gian", "Gain (dB)", "offset_mv"])
def test_an_amplifier_column_is_never_passed_over(tmp_path, column):
    (tmp_path / "w.csv").write_text(f"strip,element,output,{column}\n0,0,1,2\n")
    with pytest.raises(InvalidError, match="is not understood"):
        HardwareBackend(config_of("qdac2", shape=(1, 1), wiring=str(tmp_path / "w.csv")))


def test_boards_and_elements_must_match_in_number():
    with pytest.raises(InvalidError, match="24 elements, but the boards have only 12"):
        HardwareBackend(config_of(native("a")))
    with pytest.raises(InvalidError, match="no element is wired to b"):
        HardwareBackend(config_of(native("a", 24), native("b")))


@pytest.mark.parametrize(
    "entry", ['driver = "open-source-ris"', 'driver = "duke-dma"\nfirmware = "a"\nchips = 32']
)
def test_the_shortest_entries_cover_the_default_antenna(tmp_path, entry):
    path = tmp_path / "dmactl.toml"
    path.write_text(
        f'[backend]\nkind = "hardware"\n[[backend.boards]]\n{entry}\n'
        'address = "/dev/serial/by-id/usb-FTDI_example"\n'
    )
    (connection,) = HardwareBackend(load_config(path)).antenna.connections
    assert connection.outputs.wiring.elements.tolist() == list(range(256))


@pytest.mark.parametrize(
    ("boards", "message"),
    [
        ([BOARDS["duke-a"] | {"chip": 3}], "backend.boards[0].chip: unknown key"),
        ([BOARDS["qdac2"] | {"firmware": "a"}], "backend.boards[0].firmware: unknown key"),
        ([{"driver": "duke-dma", "address": "x"}], "backend.boards[0].firmware: is required"),
        ([BOARDS["duke-a"] | {"chips": 43}], "at most 42 chips"),
        ([BOARDS["duke-a"] | {"chips": True}], "backend.boards[0].chips: must be"),
        ([{"driver": "duke", "address": "x"}], "no driver 'duke'; use one of: basel"),
        ([native("a", gain=0)], "gain: must not be zero"),
        ([native("../a")], "backend.boards[0].name"),
        ([native("a"), native("A")], "two boards have the same name"),
        (["native", "duke-a"], "two boards have the address"),
        ([SCPI | {"set_voltage": "V {volts.real}"}], "has the field {volts.real}"),
        ([SCPI | {"set_voltage": "V{channel} {volts:d}"}], "set_voltage"),
        ([SCPI | {"set_voltage": "V {volts}"}], "needs {volts}, and {channel}"),
        ([SCPI | {"set_voltage": "V{channel} {volts:.1f}"}], "add digits"),
        ([SCPI | {"setup": "A\nB"}], "must be one line"),
        ([SCPI | {"output_range_v": [5, 0]}], "[lowest, highest]"),
    ],
)
def test_a_bad_entry_names_its_key(boards, message):
    with pytest.raises(InvalidError) as refusal:
        config_of(*boards)
    assert message in str(refusal.value)
