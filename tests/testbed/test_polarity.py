"""A diode that radiates under the other code than was assumed."""

from contextlib import closing

import numpy as np
import pytest

from dmactl.config import Config
from dmactl.config.simulator import SimulatorSettings
from dmactl.model.schema import parse
from dmactl.testbed.emulation import Emulation
from dmactl_calibration.inspection import off_code
from dmactl_calibration.plots import plot_table
from dmactl_calibration.table import CalibrationTable
from tests.testbed.benches import sections

ANALYSER = {"driver": "keysight-pna", "address": "TCPIP::pna.example::5025::SOCKET"}
PROBE_M = [0.0, 0.0, 1.0]


@pytest.fixture
def diodes(tmp_path):
    """Their code 0 is off."""
    keys = sections("open-source-ris", shape=(2, 16))
    keys["calibration"] = {"element": "diode", "off_code": 0}
    keys["analyser"] = ANALYSER | {"probes": [{"position_m": PROBE_M}]}
    simulator = SimulatorSettings(profile="realistic")
    with closing(Emulation(parse(Config, keys), tmp_path / "bench", simulator)) as emulation:
        yield emulation


@pytest.mark.parametrize(("stated", "polarity"), [(0, "as stated"), (1, "reversed")])
def test_the_fit_finds_the_off_code_and_safe_then_uses_it(diodes, start_daemon, stated, polarity):
    keys = diodes.keys | {"calibration": {"element": "diode", "off_code": stated}}
    keys["backend"]["emulated"] = False  # to the daemon, this is the real bench
    client = start_daemon(**keys).client
    client.safe()
    assert (diodes.antenna.codes == stated).all()

    client.measure_calibration()
    table = client.fit_calibration()
    assert (table.notes["polarity"], off_code(table)) == (polarity, 0)
    warnings = " ".join(client.load_table(table)["warnings"])
    assert (diodes.antenna.codes == 0).all()
    assert ("would fall back" in warnings) == (polarity == "reversed")
    assert "fitted to a simulated antenna" in warnings


@pytest.mark.parametrize("shape", [(), (3, 4)])
@pytest.mark.parametrize("response", [[1j, 0], [0.1, 1j], [1, -1]])
def test_two_states_leave_no_panel_empty(shape, response):
    figure = plot_table(CalibrationTable(np.broadcast_to(response, (*shape, 2)).astype(complex)))
    for axes in figure.axes[:3]:
        marked = [line.get_ydata() for line in axes.lines if line.get_marker() != "None"]
        assert np.isfinite(np.concatenate(marked)).any(), axes.get_title()
