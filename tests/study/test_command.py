"""`dmactl study`, as a user types it."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from dmactl import CalibrationTable, Solver
from dmactl.cli import build_app
from dmactl.config import load_config
from dmactl.errors import InvalidError
from dmactl.study.catalogue import STUDIES
from tests.study.support import read_csv
from tests.support import SMALL_APERTURE, write_config

OWN_TABLE = CalibrationTable(0.4 * (1 + np.exp(0.4j * np.arange(-5, 5))))
BRIEFLY = "--quick --trials 2 --methods direct,digital --workers 1"


def study(words, output, *more):
    arguments = ["study", *words.split(), "--output", str(output), *map(str, more)]
    return CliRunner().invoke(build_app(), arguments, catch_exceptions=False)


@pytest.fixture
def config(tmp_path):
    OWN_TABLE.save(tmp_path / "mine.npz")
    sections = {"aperture": SMALL_APERTURE, "calibration": {"table": "mine.npz"}}
    return write_config(tmp_path, sections)


@pytest.mark.slow
def test_paper_on_ones_own_antenna_draws_every_figure(config, tmp_path):
    output = tmp_path / "results"
    assert study(f"paper {BRIEFLY}", output, "--config", config).exit_code == 0

    assert {path.stem for path in output.glob("*/*.png")} == {
        *STUDIES.keys() - {"coupling"},
        "received",
        "adaptive-radius",
    }
    for picture in output.glob("*/*.png"):
        assert picture.read_bytes().startswith(b"\x89PNG")
        assert picture.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    header = json.loads((output / "map" / "settings.json").read_text())
    assert header["settings"]["table"] == OWN_TABLE.identifier
    before = (output / "drive" / "summary.csv").read_bytes()
    (output / "drive" / "summary.csv").unlink()
    assert "2 of 2" in study("redraw", output / "drive").output
    assert (output / "drive" / "summary.csv").read_bytes() == before
    with pytest.raises(InvalidError, match="holds other results"):
        study("users", output)


def test_a_study_on_ones_own_antenna_is_drawn_and_can_be_solved_again(config, tmp_path):
    output = tmp_path / "map"
    assert study(f"map {BRIEFLY}", output, "--config", config).exit_code == 0
    assert (output / "map.png").read_bytes().startswith(b"\x89PNG")

    # A row, with its draw and its seed, is enough to solve that trial again.
    row = read_csv(output / "trials.csv")[2]
    users = [
        {key: float(place[key]) for key in ("range_m", "theta_deg")} | {"sinr_db": 30.0}
        for place in read_csv(output / "draws.csv")
        if place["trial"] == row["trial"]
    ]
    solver = Solver(load_config(config).aperture, OWN_TABLE)
    again = solver.solve(users, seed=int(row["solver_seed"]))
    assert again.radiated_power_mw == pytest.approx(float(row["radiated_power_mw"]))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("angles", "no study named 'angles'; choose from"),
        ("users --methods arlch,magic", r"methods\[1\]"),
        ("users --methods gmlch", "center: is required"),
        ("users --values 1.5", "users takes whole numbers"),
        ("users --values 1:8:0", "is not a number"),
        ("users --values 8:1", "is not a number"),
        ("users --values nan", "is not a number"),
        ("users --values ,", "is empty"),
        ("users --users 3", "give --values instead"),
        ("angle --values 0:100:25", "from -90 to 90, not 100"),
        ("map --methods arlch", "at least two"),
        ("states --no-quantize", "always uses the table's states"),
        ("paper --values 1", "run one study by name"),
        ("redraw", "holds no study"),
        ("users --workers 2 --scheduler tcp://127.0.0.1:1", "not both"),
    ],
)
def test_bad_input_is_explained_and_writes_nothing(tmp_path, words, message):
    with pytest.raises(InvalidError, match=message):
        study(words, tmp_path / "results")
    assert not list(tmp_path.iterdir())
