import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmactl_fileio.notices import FileWarning
from dmactl_fileio.sheets import SheetError, read_sheet, write_sheet
from dmactl_fileio.sheets.grids import read_grid
from tests.fileio.support import workbook

COLUMNS = {"name": ["user"], "bias_v": ["voltage"], "code": []}
CLEAN = "name,bias_v,code\nZoé,-1.5,3\nb,2.125,1024\n"
EXPECTED = [("Zoé", -1.5, 3), ("b", 2.125, 1024)]


def read(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_sheet(path, COLUMNS)


def values(sheet):
    return [(row.text("name"), row.number("bias_v"), row.integer("code")) for row in sheet.rows]


SAVED_AS = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "german": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted commas": 'name,bias_v,code\nZoé,"-1,5",3\nb,"2,125",1 024\n',
    "titles": 'Voltage\nthe 2" horn, "name\n,,\n' + CLEAN + ",,\n\n# end, at last\n",
    "order and case": " CODE ,Note,Bias (V),User\n3.0,x, −1.5 , Zoé\n1.024E+03,,+2.125,b",
    "units row": CLEAN.replace("bias_v,code\n", "Bias,code\n,[V],-\n"),
    "no units": CLEAN.replace("code\n", "code\n-,,-\n"),
    "units repeated": CLEAN.replace("code\n", "code\n,V,\n"),
    "pasted": f"```csv\n{CLEAN}```\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "joined": "name,bias_v,code\nZoé,-1.5,3\n\ufeffname,bias_v,code\nb,2.125,1024\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, form):
    sheet = read(tmp_path, SAVED_AS[form])
    assert values(sheet) == EXPECTED
    assert sheet.numbers("bias_v").tolist() == [-1.5, 2.125]


def test_columns_lines_and_empty_cells_are_reported(tmp_path):
    sheet = read(tmp_path, 'title\n\nvoltage,Note,name\n1,"two\nlines",#3\n\n,x\n')
    assert (sheet.columns, sheet.unknown_columns) == (("bias_v", "name"), ("Note",))
    assert [row.line for row in sheet.rows] == [4, 7]
    assert values(sheet) == [("#3", 1, None), (None, None, None)]
    assert np.isnan(sheet.numbers("bias_v")).tolist() == [False, True]
    assert str(sheet.rows[-1].error("why")) == f"{tmp_path / 'table.csv'}, line 7: why"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        ("1,2\n3,4\n", "no header.*bias_v"),
        ("name,bias_v\na,12,3456\n", "line 2: 3 cells.*decimal commas"),
        ("name;bias_v\na;1,234\n", "line 2.*1.234 or 1234"),
        ("name;code\na;1.000\n", "line 2.*1.000 or 1000"),
        ("name;bias_v\na;0,5\nb;1.234\n", "line 3.*1.234 or 1234"),
        ('name,bias_v\na,0.5\nb,"1,234"\n', "line 3.*1.234 or 1234"),
        ("bias_v,voltage\n1,2\n", "line 1.*both give bias_v"),
        ("name,bias_v\n,mV\na,1\n", "line 2: bias_v 'mV'"),
        ("name,code\na,1\nTotal,1\n", "line 3: a row of totals"),
        ("name,code\na,1\n\nname,code,bias_v\nb,2,3\n", "line 4: 3 cells"),
        ("name,code\na,1.5\n", "line 2.*whole number"),
        ("name,code\na,9007199254740993\n", "line 2.*too large"),
        ('code,name\n1,"a\n2,b\n', "line 2.*quotation"),
        ("name,code\nАнтенна,1\n".encode("cp1251"), "line 2.*UTF-8"),
        (b"\xd0\xcf\x11\xe0", "xlsx"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_doubt_is_refused_with_the_line_and_cause(tmp_path, content, message):
    with pytest.raises(SheetError, match=f"table.csv.*{message}"):
        values(read(tmp_path, content))


@pytest.mark.parametrize("cell", ["nan", "inf", "1e999", "1_0", "5 mV", "10²", "1.2.3", "#N/A"])
def test_a_whole_column_is_read_as_strictly_as_one_cell(tmp_path, cell):
    with pytest.raises(SheetError, match="line 3: bias_v"):
        read(tmp_path, f"name,bias_v\na,0.5\nb,{cell}\n").numbers("bias_v")


def test_the_worksheet_with_the_table_is_found(tmp_path):
    rows = [["Run 4"], [], [None, "Name", "Bias [V]", "code"], *[[None, *row] for row in EXPECTED]]
    sheet = read_sheet(workbook(tmp_path / "a.xlsx", notes=[["name"]], data=rows), COLUMNS)
    assert values(sheet) == EXPECTED
    assert sheet.rows[0].line == 4
    with pytest.raises(SheetError, match="'monday' and 'tuesday'"):
        read_sheet(workbook(tmp_path / "b.xlsx", monday=rows, tuesday=rows), COLUMNS)


def test_a_formula_without_a_result_is_not_an_empty_cell(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[["name", "bias_v"], ["a", "=1+1"]])
    with pytest.raises(SheetError, match=r"line 2: bias_v '=1\+1'"):
        values(read_sheet(path, COLUMNS))


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    st.lists(
        st.tuples(
            st.text("=+-@#`'\", ;\t\nab1é", min_size=1, max_size=6) | st.just("Total"),
            st.floats(allow_nan=False, allow_infinity=False),
            st.none() | st.integers(-(2**52), 2**52),
        ),
        max_size=8,
    ),
    st.sampled_from([".csv", ".tsv", ".xlsx"]),
)
def test_what_is_written_reads_back_exactly(tmp_path_factory, rows, suffix):
    path = tmp_path_factory.mktemp("sheet") / f"table{suffix}"
    write_sheet(path, list(COLUMNS), rows)
    assert values(read_sheet(path, COLUMNS)) == rows


def test_text_is_never_written_as_a_formula(tmp_path):
    write_sheet(tmp_path / "a.csv", ["name", "bias_v"], [["=1+1", np.float64(-0.1)]])
    assert list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))[1] == ["'=1+1", "-0.1"]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("old")
    with pytest.raises(SheetError, match="finite"):
        write_sheet(path, ["bias_v"], [[1.0], [float("nan")]])
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_grid_under_the_header_that_pandas_writes_draws_a_warning(tmp_path):
    (path := tmp_path / "a.csv").write_text("0,1,2\n7,8,9\n4,5,6\n")
    with pytest.warns(FileWarning, match="line 1: 0, 1, 2"):
        assert read_grid(path).shape == (3, 3)
