"""Results folders: resuming, refusing, and opening those of earlier releases."""

import json
import shutil
import tracemalloc
from itertools import islice

import pytest

from dmactl import CalibrationTable
from dmactl.errors import BusyError, InvalidError
from dmactl.study.folder import Folder
from dmactl.study.report import write_report
from dmactl.study.results import Results
from tests.study.support import read_csv, run, small
from tests.support import FIXTURES


def rows(path):
    return list(Results(Folder(path)).trial_rows())


def edit_header(path, **keys):
    header = json.loads((path / "settings.json").read_text())
    (path / "settings.json").write_text(json.dumps(header | keys))


def test_resumes_after_a_line_cut_short(tmp_path):
    everything = run(tmp_path, small())
    whole, journal = rows(tmp_path), tmp_path / "journal.jsonl"
    lines = journal.read_bytes().splitlines(keepends=True)
    journal.write_bytes(lines[3] + lines[0] + lines[1][:50])
    assert run(tmp_path, small()) == [everything[index] for index in (1, 2, 4, 5)]
    assert rows(tmp_path) == whole
    assert run(tmp_path, small()) == []


def test_results_do_not_depend_on_the_other_methods_or_values(tmp_path):
    run(tmp_path / "all", small())
    run(tmp_path / "one", small(methods=["direct"], values=[2]))
    wanted = [
        row for row in rows(tmp_path / "all") if (row["method"], row["users"]) == ("direct", 2)
    ]
    assert rows(tmp_path / "one") == wanted


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"trials": 2},
        {"values": [1]},
        {"methods": ["direct"]},
        {"quantize": False},
        {"table": CalibrationTable.ideal(16)},
    ],
)
def test_other_settings_are_refused_and_nothing_changes(tmp_path, change):
    run(tmp_path, small())
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InvalidError, match=rf"other settings \({next(iter(change))} is"):
        run(tmp_path, small(**change), extend=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_more_trials_need_extend_and_equal_a_longer_run(tmp_path):
    run(tmp_path / "short", small())
    with pytest.raises(InvalidError, match="give --extend"):
        run(tmp_path / "short", small(trials=4))
    assert run(tmp_path / "short", small(trials=4), extend=True) == [(1, 3), (2, 3)]
    run(tmp_path / "long", small(trials=4))
    assert rows(tmp_path / "short") == rows(tmp_path / "long")


def test_another_version_may_redraw_but_not_add(tmp_path):
    run(tmp_path, small())
    edit_header(tmp_path, dmactl_version="0.0.1")
    assert run(tmp_path, small()) == []
    with pytest.raises(InvalidError, match=r"by dmactl 0\.0\.1"):
        run(tmp_path, small(trials=4), extend=True)
    edit_header(tmp_path, format_version=3)
    with pytest.raises(InvalidError, match="upgrade dmactl"):
        run(tmp_path, small())


def test_a_folder_in_use_or_with_strange_results_is_refused(tmp_path):
    with Folder(tmp_path / "busy").claimed(small()), pytest.raises(BusyError):
        run(tmp_path / "busy", small())
    (tmp_path / "trials.csv").write_text("mine")
    with pytest.raises(InvalidError, match="holds other results"):
        run(tmp_path, small())


def test_a_damaged_line_is_named_and_can_be_deleted_in_any_editor(tmp_path):
    run(tmp_path, small())
    journal = tmp_path / "journal.jsonl"
    lines = journal.read_text().splitlines(keepends=True)
    for damage in ("\0\0\0\n", "[]\n", lines[2].replace("digital", "arlch")):
        journal.write_text("".join([*lines[:2], damage, *lines[3:]]))
        with pytest.raises(InvalidError, match="line 3: damaged"):
            run(tmp_path, small())
    journal.write_text("".join([*lines[:2], "\n", *lines[3:]]), "utf-8-sig", newline="\r\n")
    assert run(tmp_path, small()) == [(1, 1)]


def test_trials_still_to_do_take_no_memory(tmp_path):
    settings = small(trials=10**6)
    tracemalloc.start()
    left, trials = Folder(tmp_path).missing(settings)
    assert (left, len(list(islice(trials, 10)))) == (2 * 10**6, 10)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 1e6


def test_format_1_opens_and_its_infeasible_trials_are_shown(tmp_path):
    shutil.copytree(FIXTURES / "study_v1", tmp_path, dirs_exist_ok=True)
    report = write_report(Folder(tmp_path))
    assert "users: 2 of 8 solves infeasible; trials.csv says why" in report.remarks
    trials = read_csv(tmp_path / "trials.csv")
    unsolved = [row for row in trials if row["status"] == "infeasible"]
    assert {(row["users"], row["method"], row["radiated_power_mw"]) for row in unsolved} == {
        ("5", "direct", "")
    }
    summary = read_csv(tmp_path / "summary.csv")
    assert [row["infeasible"] for row in summary] == ["0", "0", "2", "0"]
    direct_mw, digital_mw = (
        [float(trials[i]["radiated_power_mw"]) for i in at] for at in ((0, 2), (1, 3))
    )
    assert float(summary[0]["mean_radiated_mw"]) == pytest.approx(sum(direct_mw) / 2)
    ratios = read_csv(tmp_path / "ratios.csv")
    assert [row["pairs"] for row in ratios] == ["2", "2", "0", "0"]
    assert float(ratios[0]["ratio_of_means"]) == pytest.approx(sum(direct_mw) / sum(digital_mw))
