"""A one-bit antenna whose strips all hang on one feed, on the realistic simulator."""

import numpy as np
import pytest

from dmactl import Solution, plots
from tests.support import run_cli

PLACE = {"range_m": 0.8, "theta_deg": 20}


@pytest.mark.slow
def test_it_is_calibrated_served_and_swept(start_daemon, tmp_path):
    daemon = start_daemon(
        aperture={"strips": 8, "elements_per_strip": 12, "feeds": 1},
        calibration={"ideal_states": 2},
        backend={"profile": "realistic"},
    )
    client = daemon.client
    status = run_cli("status", "--connect", daemon.endpoint).stdout
    assert "8 strips of 12 elements on 1 RF chain" in status

    def miss_db():
        assert client.reconfigure(PLACE | {"sinr_db": 20}).precoders.shape == (1, 1)
        return abs(client.measure(pilots=10**6).measured_sinr_db[0] - 20)

    before_db = miss_db()
    client.measure_calibration()
    client.load_table(client.fit_calibration())
    assert miss_db() < 0.3 < before_db

    solution = client.current()
    solution.save(tmp_path / "one.mat")
    loaded = Solution.load(tmp_path / "one.mat")
    assert loaded.aperture.feeds == 1
    curve = plots.far_field(loaded).axes[0].lines[0]
    angles_deg, eirp_dbm = curve.get_data()
    assert np.interp(20, angles_deg, eirp_dbm) > eirp_dbm.max() - 6

    client.build_codebook("scan", range_m=[0.8], theta_deg=list(range(-40, 41, 10)), sinr_db=20)
    place_m = [0.8 * np.sin(np.radians(20)), 0, 0.8 * np.cos(np.radians(20))]
    assert client.sweep_beams("scan/", position_m=place_m).users[0]["theta_deg"] == 20

    for name in ("beams.csv", "beams.mat"):
        client.export_beams(tmp_path / name)
        client.import_beams(tmp_path / name, replace=True)
        assert client.apply_beam("scan/0").precoders.shape == (1, 1)
    assert client.apply(solution.states, solution.precoders).radiated_power_mw == pytest.approx(
        solution.radiated_power_mw
    )
