"""Small files that would unpack to something vast."""

import datetime
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from dmactl.files.solutions import load_solution
from dmactl_calibration import CalibrationTable
from dmactl_fileio.arrays import open_variables
from dmactl_fileio.sheets import SheetError, read_sheet
from tests.fileio.support import save_matlab73, workbook

MANY = np.zeros(6_000_000, np.uint8)


def workbook_ending_in(folder, rows):
    plain = workbook(folder / "plain.xlsx", data=[["code"], [7]])
    with (
        zipfile.ZipFile(plain) as old,
        zipfile.ZipFile(folder / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            end = b"</row></sheetData>"
            new.writestr(name, old.read(name).replace(end, b"</row>" + rows + b"</sheetData>"))
    return folder / "a.xlsx"


def test_empty_cells_far_away_cost_nothing(tmp_path):
    path = workbook_ending_in(tmp_path, b'<row r="900000000"><c r="XFD900000000" s="0"/></row>')
    assert read_sheet(path, ["code"]).numbers("code").tolist() == [7]


@pytest.mark.parametrize(
    ("row", "count"),
    [(b"<row><c><v>1</v></c></row>", 200_000), (b'<row><c r="XFD1"><v>1</v></c></row>', 400)],
)
def test_a_workbook_that_expands_too_far_is_refused(tmp_path, row, count):
    with pytest.raises(SheetError, match="more than the limit"):
        read_sheet(workbook_ending_in(tmp_path, row * count), ["code"])


def test_a_date_is_no_number(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[["code"], [datetime.date(2024, 5, 1)]])
    with pytest.raises(SheetError, match="2024-05-01"):
        read_sheet(path, ["code"]).numbers("code")


@pytest.mark.parametrize("kind", ["v7.mat", "v73.mat", "a.npz"])
def test_a_vast_variable_is_refused_only_if_it_is_read(tmp_path, kind):
    path, variables = tmp_path / kind, {"big": MANY, "small": np.arange(3)}
    if kind == "v7.mat":
        scipy.io.savemat(path, variables, do_compression=True)
    elif kind == "v73.mat":
        save_matlab73(path, variables | {"big": (10**6, 10**6)})
    else:
        np.savez_compressed(path, **variables)
    with open_variables(path, ValueError) as (big, small):
        with pytest.raises(ValueError, match=r"big is too large.* limit of 3,000,000"):
            big.read()
        assert small.read().tolist() == [0, 1, 2]


def test_a_vast_struct_is_not_opened(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"big": MANY}}, do_compression=True)
    with open_variables(tmp_path / "a.mat", ValueError) as (run,):
        assert "size limit" in run.name


def test_tables_and_solutions_have_the_limit(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", response=MANY, states=MANY)
    for load in (CalibrationTable.load, load_solution):
        with pytest.raises(ValueError, match="too large"):
            load(tmp_path / "a.npz")


def test_files_that_matlab_itself_saved_read_alike_in_both_versions():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not folder.is_dir():
        pytest.skip("this SciPy was installed without its test files")
    for name in ("testhdf5_7.4_GLNX86.mat", "testdouble_7.4_GLNX86.mat"):
        with open_variables(folder / name, ValueError) as (variable,):
            np.testing.assert_allclose(variable.read(), np.pi / 4 * np.arange(9))
