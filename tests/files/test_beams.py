"""Beams with tones, leaks and learnt users, as files."""

import numpy as np
import pytest

from dmactl.files.beams import read_beams, write_beams
from tests.support import FIXTURES


@pytest.mark.parametrize("stored", [".csv", ".mat"])
@pytest.mark.parametrize("written", [".csv", ".mat", ".xlsx"])
def test_version_two_opens_and_is_written_again(stored, written, tmp_path):
    write_beams(tmp_path / f"again{written}", read_beams(FIXTURES / f"beams_v2{stored}"))
    (beam,) = read_beams(tmp_path / f"again{written}")
    assert (beam.aperture.feeds, beam.offsets_hz, beam.users[0].learnt) == (2, [-1e6, 1e6], "desk")
    assert beam.tone_precoders == pytest.approx(np.arange(8).reshape(2, 2, 2) * (1 + 0.5j))
    assert beam.users[1].channel == pytest.approx(np.arange(16).reshape(2, 4, 2) * 1e-3j)
    assert beam.users[1].leak == pytest.approx(np.arange(4).reshape(2, 2) * 1e-4)
    assert beam.users[1].offsets_hz == beam.offsets_hz
