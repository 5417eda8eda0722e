"""The study of coupling."""

import shutil

import numpy as np
import pytest

from dmactl import Aperture, CalibrationTable
from dmactl.errors import InvalidError
from dmactl.model.antenna import AntennaModel
from dmactl.study.coupling import coupled_table
from dmactl.study.folder import Folder
from dmactl.study.report import write_report
from dmactl_simulator import Element, Layout
from dmactl_simulator.coupled import CoupledAntenna, CoupledImperfections
from tests.study.support import read_csv, run, small
from tests.support import FIXTURES, SMALL_APERTURE


def test_its_model_is_the_simulators_antenna_whatever_the_tables_gain():
    aperture, table = Aperture(**SMALL_APERTURE, feeds=2), CalibrationTable.ideal(16)
    spreads = [name for name in vars(CoupledImperfections()) if "spread" in name]
    flaws = CoupledImperfections(air_coupling=0.6, end_reflection=0, **dict.fromkeys(spreads, 0))
    antenna = CoupledAntenna(Layout(**aperture.model_dump()), Element.ideal(16), flaws)
    antenna.set_codes(np.random.default_rng(0).integers(16, size=aperture.shape))
    model = AntennaModel(
        aperture, coupled_table(aperture, CalibrationTable(0.3j * table.response), 0.6)
    )
    paths = aperture.channel([[0.2, 0.1, 1]])
    assert model.moments(antenna.codes).gains(paths) == pytest.approx(antenna.strip_gains(paths))


def test_ignoring_coupling_costs_more_as_elements_grow_efficient(tmp_path):
    run(tmp_path, small("coupling", methods=["direct"], values=[0, 90], users=2, trials=6))
    assert "ignoring: SINR (dB)" in write_report(Folder(tmp_path)).headers
    lossy, efficient = read_csv(tmp_path / "summary.csv")
    sinr_db = [float(row["mean_ignoring_worst_sinr_db"]) for row in (lossy, efficient)]
    assert 30 > sinr_db[0] > sinr_db[1] + 3
    assert float(efficient["geomean_ignoring_over_knowing"]) > 1.1
    trials = read_csv(tmp_path / "trials.csv")
    assert [float(row["worst_sinr_db"]) for row in trials] == pytest.approx([30] * 12)


def test_a_method_without_states_is_refused():
    with pytest.raises(InvalidError, match="digital has no states"):
        small("coupling", values=[0])


def test_a_folder_of_version_two_opens(tmp_path):
    shutil.copytree(FIXTURES / "study_v2", tmp_path, dirs_exist_ok=True)
    folder = Folder(tmp_path)
    assert (folder.settings().study, folder.settings().aperture.feeds) == ("coupling", 2)
    (record,) = folder.records()
    assert record["outcomes"]["direct"]["ignoring_worst_sinr_db"] < 30
