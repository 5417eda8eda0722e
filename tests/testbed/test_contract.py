"""What every driver must do, seen from the daemon's socket and from the emulated pins."""

import numpy as np
import pytest

from dmactl.errors import HardwareError
from dmactl.testbed.emulation import Emulation
from tests.support import wait_until
from tests.testbed.benches import BOARDS, SILENT, SWITCHES, config_of, native

POSITIONS_M = [[0.3, 0.1, 1.0], [-0.4, -0.3, 0.9]]
USERS = [{"position_m": at, "sinr_db": 20.0, "noise_dbm": -75.0} for at in POSITIONS_M]


def measured_sinr_db(antenna, precoders):
    paths = np.array([antenna.layout.paths_to(position) for position in POSITIONS_M])
    power_mw = np.abs(antenna.receive(paths, precoders)) ** 2
    wanted_mw = np.diag(power_mw)
    return 10 * np.log10(wanted_mw / (power_mw.sum(axis=1) - wanted_mw + 10**-7.5))


@pytest.mark.parametrize("name", BOARDS)
def test_a_driver_applies_what_is_reported_and_survives_mishaps(name, tmp_path, start_daemon):
    delivery = "unconfirmed" if name in SILENT else "acknowledged"
    config = config_of(name, states=2 if name in SWITCHES else 256)
    with Emulation(config, tmp_path / "bench") as emulation:
        client = start_daemon(**emulation.keys).client
        port, board = emulation.ports["board0"], emulation.boards["board0"]

        def holds(states):
            expected = states.ravel() * BOARDS[name].get("volts_per_code", 1)
            with port.lock:
                return np.allclose(board.outputs[:24], expected, rtol=0, atol=1e-6)

        def has_recovered():
            return client.status()["delivery"] == delivery and holds(solution.states)

        solution = client.reconfigure(USERS)
        assert solution.delivery == delivery
        assert len(np.unique(solution.states)) > 1
        if name in SILENT:  # Nothing tells the daemon when a loaded machine has run the emulator.
            wait_until(lambda: holds(solution.states))
        assert holds(solution.states)
        assert measured_sinr_db(emulation.antenna, solution.precoders) == pytest.approx(
            [20, 20], abs=0.01
        )

        port.unplug()
        board.reboot()
        with pytest.raises(HardwareError, match="board0 is in an unknown state") as refusal:
            client.apply(np.ones((4, 6), dtype=int))
        assert refusal.value.data["boards"] == {"board0": "unknown"}
        status = client.status()
        assert (status["generation"], status["delivery"]) == (solution.generation, "unknown")
        assert not status["links"][0]["healthy"]
        port.plug()
        wait_until(has_recovered)

        reconnections = client.status()["links"][0]["reconnections"]
        port.reboot()
        wait_until(lambda: client.status()["links"][0]["reconnections"] > reconnections)
        wait_until(has_recovered)


def test_the_daemon_starts_degraded_and_goes_safe_when_a_board_appears(tmp_path, start_daemon):
    with Emulation(config_of(native("left"), native("right")), tmp_path / "bench") as emulation:
        emulation.ports["right"].unplug()
        client = start_daemon(**emulation.keys).client
        status = client.status()
        assert [link["healthy"] for link in status["links"]] == [True, False]
        assert "does not exist" in status["links"][1]["detail"]
        assert (status["delivery"], status["emulated"]) == ("unknown", True)
        assert "uncalibrated" in status["warnings"][0]
        with pytest.raises(HardwareError, match="left holds the previous pattern"):
            client.apply(np.ones((4, 6), dtype=int))
        assert (emulation.boards["left"].outputs == 128).all()
        emulation.ports["right"].plug()
        wait_until(lambda: client.status()["delivery"] == "acknowledged")
        assert (emulation.antenna.codes == 128).all()
