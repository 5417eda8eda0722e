"""Tables, volts and limits: what reaches the element, worked out here by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmactl.errors import InvalidError
from dmactl.testbed.backends.hardware import HardwareBackend
from dmactl_calibration import CalibrationTable
from tests.support import wait_until
from tests.testbed.benches import BOARDS, config_of, watch_outputs

UNEVEN_V = [0.0, 0.5, 1.0, 2.5, 4.9]
STATES = np.arange(24).reshape(4, 6) % 5


def table_of(bias_v=None, codes=None, states=None):
    count = states or np.shape(codes if bias_v is None else bias_v)[-1]
    shape = np.broadcast_shapes(*(np.shape(each) for each in (bias_v, codes)), (count,))
    return CalibrationTable(np.exp(1j * np.arange(count)) * np.ones(shape), codes, bias_v)


def apply(bench, tmp_path, table, board, **keys):
    table.save(tmp_path / "table.npz")
    emulation, backend = bench(board, table=tmp_path / "table.npz", **keys)
    assert backend.check_table(table) == []
    backend.open()
    backend.write(table.codes_for(STATES), table.bias_for(STATES))
    assert (emulation.antenna.codes == table.codes_for(STATES)).all()
    return emulation.boards["board0"].outputs[:24].reshape(4, 6)


def test_uneven_volts_without_codes_drive_a_source_through_its_amplifier(bench, tmp_path):
    board = BOARDS["qdac2"] | {"gain": -2.0, "offset_v": 1.0}
    outputs_v = apply(bench, tmp_path, table_of(UNEVEN_V), board)
    assert outputs_v == pytest.approx(np.array([0.5, 0.25, 0, -0.75, -1.95])[STATES], abs=1e-6)


def test_uneven_volts_without_codes_become_the_nearest_codes_of_a_dac(bench, tmp_path):
    codes = apply(bench, tmp_path, table_of(UNEVEN_V), "duke-a")
    assert (codes == np.array([0, 26, 51, 128, 251])[STATES]).all()


def test_each_element_may_have_its_own_volts(bench, tmp_path):
    lift_v = 0.1 * np.arange(24).reshape(4, 6)
    outputs_v = apply(bench, tmp_path, table_of(lift_v[..., None] + UNEVEN_V), "scpi")
    assert outputs_v == pytest.approx(lift_v + np.array(UNEVEN_V)[STATES], abs=1e-4)


def test_codes_from_a_script_that_divides_by_255_are_sent_as_they_are(bench, tmp_path):
    codes = np.array([0, 5, 130, 250, 255])
    sent = apply(bench, tmp_path, table_of(5 * codes / 255, codes), "duke-b", bias_limits_v=[0, 5])
    assert (sent == codes[STATES]).all()


NATIVE_5V = BOARDS["native"] | {"full_scale_v": 5.0}
QDAC = {key: value for key, value in BOARDS["qdac2"].items() if key != "volts_per_code"}


@pytest.mark.parametrize(
    ("board", "keys", "table", "message"),
    [
        ("open-source-ris", {}, table_of(states=256), "ideal_states = 2"),
        ("open-source-ris", {}, table_of([3.3, 0.0]), "state 0 has the higher bias"),
        ("native", {}, table_of(codes=[0, 256]), "needs code 256, but the board takes 0 to 255"),
        ("native", {}, table_of(UNEVEN_V), "set its full_scale_v"),
        ("duke-a", {}, table_of([0, 22.0]), "--bias-range 0:4.98047 --levels 256"),
        ("duke-a", {}, table_of([0, 2.5], [0, 1]), "should get 2.5 V, but code 1 gives 0.0195"),
        (NATIVE_5V | {"bits": 2}, {}, table_of([0, 0.7]), "should get 0.7 V"),
        ("duke-a", {"bias_limits_v": [0, 4]}, table_of(states=256), "in state 205, strip 0"),
        ("qdac2", {}, table_of([1, -0.01]), "would get -0.01 V, outside bias_limits_v"),
        ("qdac2", {"bias_limits_v": [0, 22]}, table_of([0, 22.0]), "gives -10 to 10 V"),
        (QDAC, {}, table_of(states=256), "has no bias_v"),
        (BOARDS["qdac2"] | {"gain": -1.0}, {}, table_of(states=2), "would get -0.03 V"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(board, keys, table, message):
    with pytest.raises(InvalidError, match="does not fit") as refusal:
        HardwareBackend(config_of(board, **keys)).check_table(table)
    assert message in str(refusal.value)


def test_volts_that_cannot_be_checked_give_a_warning():
    backend = HardwareBackend(config_of("native"))
    assert "cannot be checked" in backend.check_table(table_of([0, 2.5], [0, 9]))[0]


@pytest.mark.parametrize(
    ("board", "keys", "message"),
    [
        ("basel", {"bias_limits_v": None}, "set bias_limits_v"),
        (NATIVE_5V | {"offset_v": -2.5}, {}, "set bias_limits_v"),
        ("native", {"bias_limits_v": [0, 5]}, "set full_scale_v"),
        (NATIVE_5V, {"max_step_v": 0.01}, "less than one code"),
        (NATIVE_5V | {"unused_code": 256}, {}, "must be below 256"),
    ],
)
def test_limits_that_cannot_be_kept_are_refused(board, keys, message):
    with pytest.raises(InvalidError, match=message):
        HardwareBackend(config_of(board, **keys))


@pytest.mark.parametrize("bad_v", [-0.001, 10.5, np.nan])
def test_one_bad_voltage_stops_every_byte_to_every_board(bench, bad_v):
    small = NATIVE_5V | {"outputs": 12}
    _, backend = bench(small, "qdac2", poll_s=3600)
    backend.open()
    links = [connection.link for connection in backend.antenna.connections]
    before = [link.bytes_sent for link in links]
    bias_v = np.ones((4, 6))
    bias_v[3, 5] = bad_v
    with pytest.raises(InvalidError, match="strip 3, element 5 on board1"):
        backend.write(np.full((4, 6), 51), bias_v)
    assert [link.bytes_sent for link in links] == before


def test_unwired_outputs_rest_at_zero_volts_or_are_left_alone(bench):
    bipolar = NATIVE_5V | {"outputs": 30, "full_scale_v": 20.0, "offset_v": -10.0}
    emulation, backend = bench(bipolar, bias_limits_v=[0, 10])
    backend.open()
    backend.write(np.full((4, 6), 200), None)
    assert emulation.boards["board0"].outputs[24:].tolist() == [128] * 6


@pytest.mark.parametrize("name", ["qdac2", "basel", "scpi"])
def test_a_sources_other_channels_are_not_touched(bench, name):
    emulation, backend = bench(BOARDS[name], shape=(2, 3))
    board = emulation.boards["board0"]
    for line in {
        "qdac2": ["sour9:volt -1.5"],
        "basel": ["9 6CCCCC", "9 on"],
        "scpi": ["INST:NSEL 9", "VOLT -1.5", "OUTP9 ON"],
    }[name]:
        board.answer(line)
    backend.open()
    backend.write(np.full((2, 3), 100), None)
    assert board.outputs == pytest.approx([3] * 6 + [0, 0, -1.5] + [0] * 15, abs=1e-5)


@pytest.mark.parametrize("name", ["qdac2", "duke-b", "native"])
def test_no_step_is_larger_than_allowed(bench, name):
    volts = 1 if name == "qdac2" else 5 / 256
    emulation, backend = bench(NATIVE_5V if name == "native" else name, max_step_v=0.7)
    board = emulation.boards["board0"]
    if name == "qdac2":  # It can say where an earlier user left it.
        board.drive(1.9)
    seen = watch_outputs(board)
    seen.append(board.outputs)
    backend.open()
    for codes in (STATES * 60, 240 - STATES * 60):
        backend.write(codes, None)
        assert (emulation.antenna.codes == codes).all()
    assert 0.5 < np.abs(np.diff(seen, axis=0)).max() * volts <= 0.7 + 1e-5


def test_a_ramp_from_outside_the_limits_enters_at_their_edge(bench):
    emulation, backend = bench("qdac2", bias_limits_v=[2, 10], max_step_v=1.0)
    backend.open()
    seen = watch_outputs(emulation.boards["board0"])
    backend.write(STATES, np.full((4, 6), 4.0))
    assert list(dict.fromkeys(outputs[0] for outputs in seen)) == [2, 3, 4]


def test_switches_are_never_ramped(bench):
    emulation, backend = bench("duke-shift-register", states=2, max_step_v=0.1)
    backend.open()
    seen = watch_outputs(emulation.boards["board0"])
    backend.write(STATES % 2, None)
    assert wait_until(lambda: seen)[0].tolist() == (STATES % 2).ravel().tolist()


@given(st.integers(0, 255), st.integers(0, 255), st.floats(0.02, 6))
def test_a_ramp_of_codes_keeps_its_step_whatever_the_rounding(start, end, max_step_v):
    antenna = HardwareBackend(config_of(NATIVE_5V, max_step_v=max_step_v)).antenna
    ends = np.full(24, float(start)), np.full(24, float(end))
    path = np.array([ends[0], *antenna.connections[0].outputs.ramp(*ends), ends[1]])
    assert (path == path.round()).all()
    assert np.abs(np.diff(path, axis=0)).max() * 5 / 256 <= max_step_v + 1e-9


def test_the_answer_waits_for_settling(bench, monkeypatch):
    emulation, backend = bench("native", settle_s=12.5, poll_s=3600)
    backend.open()
    slept = []
    monkeypatch.setattr("time.sleep", lambda s: slept.append((s, emulation.antenna.codes.max())))
    backend.write(STATES, None)
    assert slept == [(12.5, 4)]
