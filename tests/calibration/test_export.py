import csv
import json
from dataclasses import asdict

import numpy as np
import pytest

from dmactl_calibration import CalibrationTable, TableError
from dmactl_calibration.coupling import Coupling
from dmactl_calibration.export import details_path, export_table
from dmactl_calibration.network import Network
from tests.calibration.importing.support import imported
from tests.support import FIXTURES

RANDOM = np.random.default_rng(3)


def random_complex(*shape):
    return RANDOM.normal(size=shape) + 1j * RANDOM.normal(size=shape)


TABLES = {
    "ideal": CalibrationTable.ideal(8),
    "signed zeros": CalibrationTable([complex(-0.0, 1), complex(0.5, -0.0)], bias_v=[1.234, -0.0]),
    "falling codes": CalibrationTable([1, 0.5j, -1], codes=[9, 4, 4], origin='=cmd|"é"\n'),
    "codes for each": CalibrationTable(
        random_complex(1, 2, 3), codes=np.tile([0, 1, 2], (1, 2, 1))
    ),
    "whole aperture": CalibrationTable(
        random_complex(2, 1, 3),
        network=Network([[0, 0.1j], [0.1j, 0]], random_complex(2, 1), random_complex(2), [1]),
    ),
    "fitted": CalibrationTable(
        random_complex(2, 3, 4),
        codes=[0, 10, 20, 30],
        bias_v=RANDOM.uniform(0, 5, (2, 3, 4)),
        frequency_hz=28e9,
        aperture={"strips": 2, "elements_per_strip": 3},
        origin="fitted",
        created="2026-01-02T03:04:05+00:00",
        notes={"fit_error_db": -41.5, "dead_elements": [[0, 1]]},
        coupling=Coupling(0.01 * random_complex(3, 3), random_complex(2, 3), 0.3),
    ),
}


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("name", TABLES)
def test_an_export_imports_back_without_loss(tmp_path, name, suffix):
    table = TABLES[name]
    export_table(table, tmp_path / f"t{suffix}")
    back, warned = imported(tmp_path / f"t{suffix}")
    assert back.identifier == table.identifier
    np.testing.assert_equal(asdict(back), asdict(table))
    states = np.ones(table.response.shape[:-1], dtype=int)
    np.testing.assert_array_equal(back.weights(states), table.weights(states))
    assert not warned


def test_the_fitted_cases_exercise_every_field_of_a_table():
    fields = asdict(TABLES["fitted"]) | {"network": TABLES["whole aperture"].network}
    assert all(value is not None for value in [*fields.values(), *fields["coupling"].values()])


def test_the_sheet_is_plain_csv_and_imports_alone(tmp_path):
    table, path = (
        CalibrationTable([1j, 0.3 - 0.1j], codes=[7, 2], bias_v=[0.1, 3]),
        tmp_path / "t.csv",
    )
    export_table(table, path)
    assert list(csv.reader(path.read_text().splitlines())) == [
        ["strip", "element", "state", "code", "bias_v", "re", "im"],
        ["", "", "0", "7", "0.1", "0.0", "1.0"],
        ["", "", "1", "2", "3.0", "0.3", "-0.1"],
    ]
    details_path(path).unlink()
    assert imported(path)[0].identifier == table.identifier


@pytest.fixture
def exported(tmp_path):
    export_table(TABLES["fitted"], tmp_path / "t.csv")
    return tmp_path / "t.csv"


def test_an_edited_export_no_longer_claims_its_fit_error(exported):
    exported.write_text(exported.read_text().replace(",30,", ",31,"))
    table, warned = imported(exported)
    assert table.codes.tolist() == [0, 10, 20, 31]
    assert table.coupling is not None and table.notes == {"dead_elements": [[0, 1]]}
    assert "differs from the one exported" in warned


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 3}, "upgrade dmactl"), ({"notes": 3}, "notes"), ({"axes": {}}, "is missing")],
)
def test_unusable_details_are_refused(exported, change, message):
    path = details_path(exported)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(TableError, match=f"t.csv.json.*{message}"):
        imported(exported)


def test_an_export_is_not_relabelled_with_another_frequency(exported):
    with pytest.raises(TableError, match="made for 28 GHz"):
        imported(exported, frequency_hz=10e9)


def test_a_stored_export_of_version_1_opens():
    table, warned = imported(FIXTURES / "table_export_v1.csv")
    assert table.response.tolist() == [[[1j, 0.5 + 0.5j], [0.8j, -0.4 + 0.4j]]]
    assert table.coupling.matrix.tolist() == [[0, 0.05j], [0.04, 0]]
    assert (table.frequency_hz, table.notes["fit_error_db"], warned) == (28e9, -40.0, "")


def test_a_version_2_export_imports_with_its_network():
    table, warned = imported(FIXTURES / "table_export_v2.csv")
    stored = CalibrationTable.load(FIXTURES / "table_v2.npz")
    assert (table.identifier, warned) == (stored.identifier, "") and table.network is not None
