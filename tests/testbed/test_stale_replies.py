"""Voltage sources behind old replies, with other makers' spellings, and their own settings."""

import logging

import numpy as np
import pytest

from dmactl.errors import HardwareError
from tests.support import wait_until
from tests.testbed.benches import BOARDS

CODES = np.zeros((4, 6), dtype=np.int64)
ERRORS_ONLY = BOARDS["scpi"] | {"read_voltage": "", "address": "/dev/example"}


@pytest.mark.parametrize("stale", [b"1.2340\n", b'0,"No error"\n' * 3])
def test_a_stale_line_is_no_identity_and_confirms_no_refused_voltage(bench, stale):
    emulation, backend = bench(ERRORS_ONLY)
    port, source = emulation.ports["board0"], emulation.boards["board0"]
    port.faults.at_open = stale
    source.keys = source.keys | {"output_range_v": [0, 6]}
    backend.open()
    assert backend.links()[0]["identity"] == "dmactl,emulated source,1,1"
    assert backend.write(CODES, np.full((4, 6), 5.0)) == "acknowledged"
    answer = source.answer  # The stale line now comes in the middle of the exchange.
    source.answer = lambda line: answer(line) or (stale if line == "VOLT 7.0000" else None)
    with pytest.raises(HardwareError):
        backend.write(CODES, np.where(np.arange(24).reshape(4, 6) == 23, 7.0, 5.0))
    assert backend.write(CODES, np.zeros((4, 6))) == "acknowledged"
    assert not source.outputs.any()


@pytest.mark.parametrize("reading", ["VP1 {volts:.3f}", "{volts:.3f}V", "V1 {volts:.3f} V"])
def test_other_makers_spellings_are_understood(bench, reading):
    emulation, backend = bench("scpi")
    vars(emulation.boards["board0"]).update(no_error="0  No Error", reading=reading)
    backend.open()
    assert backend.write(CODES, np.full((4, 6), 5.0)) == "acknowledged"


def test_basel_gets_its_update_mode_back_even_after_a_reconnection(bench):
    emulation, backend = bench(BOARDS["basel"] | {"channels": 12}, shape=(2, 6), poll_s=3600)
    port, dac = emulation.ports["board0"], emulation.boards["board0"]
    backend.open()
    backend.write(CODES[:2], np.full((2, 6), 1.0))
    port.unplug()
    port.plug()
    backend.write(CODES[:2], np.full((2, 6), 2.0))
    assert dac.holding["L"]
    backend.close()
    assert not dac.holding["L"]
    assert dac.outputs == pytest.approx(2.0, abs=1e-5)


def test_the_log_has_one_line_when_a_board_goes_and_one_when_it_returns(bench, caplog):
    emulation, backend = bench("qdac2")
    backend.open()
    backend.write(CODES, np.ones((4, 6)))
    with caplog.at_level(logging.INFO, "dmactl_drivers"):
        emulation.ports["board0"].unplug()
        wait_until(lambda: "refused the connection" in backend.links()[0]["detail"])
        emulation.ports["board0"].plug()
        wait_until(lambda: backend.links()[0]["healthy"])
    assert [record.levelname for record in caplog.records] == ["WARNING", "INFO"]
