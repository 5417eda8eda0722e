"""How a sweep varies the antenna."""

import numpy as np
import pytest

from dmactl import Aperture, CalibrationTable
from dmactl.errors import InvalidError
from dmactl.study.antennas import antenna_at
from dmactl.study.settings import settings_for
from tests.study.support import TABLE

# An open arc whose strongest state, 8, is near one end.
MEASURED = CalibrationTable(0.5j * (1 + np.exp(0.3j * (np.arange(10) - 8))), codes=np.arange(10))


def test_spacing_gives_the_papers_arrays():
    values = settings_for("spacing", TABLE).values
    shapes = [antenna_at(Aperture(), TABLE, "spacing_wavelengths", at)[0].shape for at in values]
    assert shapes == [(16, 48), (16, 32), (16, 16), (16, 8)]


def test_spacing_refuses_a_table_of_single_elements():
    table = CalibrationTable(np.tile(MEASURED.response, (16, 16, 1)))
    with pytest.raises(InvalidError, match="a curve for each element"):
        antenna_at(Aperture(), table, "spacing_wavelengths", 0.25)


def test_half_the_ideal_range_is_the_upper_half_of_the_circle():
    response = antenna_at(Aperture(), TABLE, "tuning_range_percent", 50)[1].response
    phase_deg = np.degrees(np.angle(response))
    assert (phase_deg.min(), phase_deg.max()) == pytest.approx((45, 135), abs=1)


def test_a_measured_curve_is_cut_or_thinned_but_never_wrapped():
    cut = antenna_at(Aperture(), MEASURED, "tuning_range_percent", 60)[1]
    np.testing.assert_array_equal(cut.response, MEASURED.response[4:])
    thinned = antenna_at(Aperture(), MEASURED, "states", 4)[1]
    np.testing.assert_array_equal(thinned.response, MEASURED.response[::3])


def test_states_stop_at_what_was_measured():
    assert settings_for("states", MEASURED, Aperture()).values == (2, 4, 8, 10)
    with pytest.raises(InvalidError, match="has 10 states"):
        antenna_at(Aperture(), MEASURED, "states", 16)
