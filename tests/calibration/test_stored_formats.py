"""Tables and readings that users have stored. The fixtures must open in every release."""

import io
import json
from dataclasses import replace

import numpy as np
import pytest

from dmactl.testbed.fitting import fit_readings
from dmactl_calibration import CalibrationTable, TableError
from dmactl_calibration.readings import ReadingsFile, readings_from_bytes
from tests.support import FIXTURES

TABLE = FIXTURES / "table_v1.npz"
READINGS = (FIXTURES / "readings_v1.jsonl").read_bytes()


def test_a_version_1_table_opens_with_its_coupled_model():
    table = CalibrationTable.load(TABLE)
    states = np.zeros((1, 2), dtype=int)
    first, second = 1j, 0.5  # polarisabilities: response / gain
    loop = 1 - 0.1 * 0.2 * first * second
    moments = np.array([first * (1 - 0.1 * second), second * (1 - 0.2 * first)]) / loop
    np.testing.assert_allclose(table.weights(states), [2 * np.array([1, 1j]) * moments])
    assert table.codes_for(states).tolist() == [[3, 3]]
    assert (table.frequency_hz, table.notes["fit_error_db"]) == (28e9, -40)
    assert table.identifier == "7efe2f9c3870"


def test_the_coupled_model_is_saved_and_is_part_of_the_identifier():
    table = CalibrationTable.load(TABLE)
    assert CalibrationTable.from_bytes(table.to_bytes()).identifier == table.identifier
    changes = ({"scale": 3}, {"gain": [[1, 1]]}, {"matrix": np.zeros((2, 2))})
    models = [None, table.coupling, *(replace(table.coupling, **change) for change in changes)]
    assert len({replace(table, coupling=model).identifier for model in models}) == 5


@pytest.mark.parametrize(
    "change",
    [
        {"coupling_gain": np.zeros((1, 2))},
        {"coupling_matrix": np.zeros((3, 3))},
        {"coupling_matrix": np.full((2, 2), np.nan)},
        {"coupling_scale": np.array([1, 2])},
        {"coupling_scale": None},
        {"notes": [1]},
        {"frequency_hz": "high"},
        {"aperture": {"strips": "one"}},
        {"version": 2},
    ],
)
def test_a_damaged_table_is_refused(change):
    with np.load(TABLE) as archive:
        arrays = dict(archive)
    header = json.loads(str(arrays["header"]))
    (arrays if change.keys() <= arrays.keys() else header).update(change)
    arrays["header"] = np.array(json.dumps(header))
    buffer = io.BytesIO()
    np.savez(buffer, **{name: value for name, value in arrays.items() if value is not None})
    with pytest.raises(TableError, match=r"coupled model|damaged|upgrade"):
        CalibrationTable.from_bytes(buffer.getvalue())


def test_version_1_readings_open_and_fit():
    readings = readings_from_bytes(READINGS)
    assert readings.taken.all() and readings.plan.states.shape == (32, 2, 4)
    assert readings.probes_m == [[0.1, 0, 1]] and readings.shared_clock
    assert fit_readings(readings).notes["fit_error_db"] < -30


def test_version_2_readings_open_and_fit():
    readings = readings_from_bytes((FIXTURES / "readings_v2.jsonl").read_bytes())
    assert readings.taken.all() and readings.taken.shape == (48, 1)
    assert readings.plan.states.shape == (48, 2, 3)
    assert fit_readings(readings).notes["fit_error_db"] < -30


@pytest.mark.parametrize("version", [1, 2])
def test_readings_are_written_in_the_oldest_version_that_holds_them(tmp_path, version):
    stored = (FIXTURES / f"readings_v{version}.jsonl").read_bytes()
    readings = readings_from_bytes(stored)
    file = ReadingsFile.create(tmp_path / "again.jsonl", readings)
    for pattern, gains in enumerate(readings.gains):
        file.record(pattern, list(range(readings.feeds)), gains, readings.time_s[pattern, 0])

    def entries(content):
        return [json.loads(line) | {"table": None} for line in content.splitlines()]

    assert entries(file.path.read_bytes()) == entries(stored)


@pytest.mark.parametrize(("cut", "left"), [(1, 64), (2, 62), (40, 62)])
def test_a_line_torn_by_a_crash_is_dropped_and_the_file_goes_on(tmp_path, cut, left):
    path = tmp_path / "torn.jsonl"
    path.write_bytes(READINGS[:-cut])
    file = ReadingsFile(path)
    assert file.readings.taken.sum() == left
    file.record(31, [0, 1], np.array([[1 + 2j, 3j]]), 5.0)
    again = readings_from_bytes(path.read_bytes())
    assert again.gains[31].tolist() == [[1 + 2j, 3j]]
    assert (again.gains[:31] == readings_from_bytes(READINGS).gains[:31]).all()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"pattern":3,', b'"pattern":-3,', "line 37"),
        (b'"pattern":3,', b'"pattern":99,', "line 37"),
        (b'"pattern":3,', b'"pattern":true,', "line 37"),
        (b'"pattern":3,', b'"pattern"', "line 37"),
        (b'"role":"check"', b'"role":"chuck"', "unknown role"),
        (b'"states":[[', b'"states":[[99', "state that the table lacks"),
        (b'"version":1', b'"version":3', "upgrade"),
        (b'{"format"', b'PK{"format"', "not a file of dmactl readings"),
    ],
)
def test_damaged_readings_are_refused(old, new, message):
    with pytest.raises(TableError, match=message):
        readings_from_bytes(READINGS.replace(old, new, 1))
