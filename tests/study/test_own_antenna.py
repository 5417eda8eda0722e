"""`dmactl study --config`: which table it uses, and users that the feeds cannot serve."""

import json

import pytest
from matplotlib.figure import Figure

from dmactl import CalibrationTable
from dmactl.study.folder import Folder
from tests.support import SMALL_APERTURE, run_cli, write_config

BRIEFLY = ["--methods", "direct", "--workers", 1]


@pytest.fixture
def titles(monkeypatch):
    """Those of the figures that are saved."""
    seen, save = [], Figure.savefig

    def record(figure, *arguments, **options):
        seen.append(figure.get_suptitle())
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", record)
    return seen


def table_of(folder):
    return json.loads((folder / "settings.json").read_text())["settings"]["table"]


@pytest.mark.slow
def test_the_loaded_table_is_used_and_a_begun_folder_keeps_its_own(start_daemon, tmp_path, titles):
    daemon, loaded = start_daemon(aperture=SMALL_APERTURE), CalibrationTable.ideal(4)
    study = ["study", "users", "--values", 1, "--config", daemon.config_path, *BRIEFLY]
    assert run_cli(*study, "--trials", 1, "-o", tmp_path / "old").returncode == 0
    daemon.client.load_table(loaded)
    daemon.stop()

    assert loaded.identifier in run_cli(*study, "--trials", 1, "-o", tmp_path / "new").stderr
    assert table_of(tmp_path / "new") == loaded.identifier
    assert f"table {loaded.identifier}" in titles[-1]
    assert run_cli(*study, "--trials", 2, "--extend", "-o", tmp_path / "old").returncode == 0
    assert table_of(tmp_path / "old") == CalibrationTable.ideal(256).identifier


def test_a_bare_study_keeps_the_papers_antenna(tmp_path):
    write_config(tmp_path, {"aperture": SMALL_APERTURE})
    run_cli("study", "angle", "--values", 0, "-o", "out", *BRIEFLY, cwd=tmp_path)
    assert Folder(tmp_path / "out").settings().aperture.shape == (16, 16)


def test_more_users_than_feeds_are_refused_or_left_out_before_any_solve(tmp_path):
    config = write_config(tmp_path, {"aperture": SMALL_APERTURE | {"feeds": 1}})
    flags = ["--config", config, "--trials", 1, "-o", tmp_path / "out", *BRIEFLY]
    refused = run_cli("study", "two-users", *flags)
    assert refused.returncode == 1 and "the antenna has 1 feed" in refused.stderr
    assert not (tmp_path / "out").exists()
    assert "Leaving out users = 2, 3" in run_cli("study", "users", "--values", "1:3", *flags).stderr
    assert Folder(tmp_path / "out").settings().values == (1,)
